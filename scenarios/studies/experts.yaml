# Four seasonal RVMs in the game, against each alone and against one RVM on the whole year.
version: 1
scenario: quick
set:
  loads.history_days: 365
  methods:
    - {name: rvm-open, label: seasonal}
    - {name: rvm-open, label: single, experts: single}
    - {name: rvm-open, label: winter, experts: winter}
    - {name: rvm-open, label: spring, experts: spring}
    - {name: rvm-open, label: summer, experts: summer}
    - {name: rvm-open, label: autumn, experts: autumn}
vary:
  test: [[2017-01-16, 2017-01-22], [2017-07-10, 2017-07-16]]
seeds: 3
show: [pseudo_wape_pct, current_error_pct, train_seconds]
