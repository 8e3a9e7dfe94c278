# The paper's claims. rvm-leak is a leak, not a method: it is fed each customer's own reading.
version: 1
scenario: scenario.yaml
set:
  methods:
    - rvm-open
    - rvm-closed
    - rvm-leak
    - {name: rvm-closed, label: paper-rules, game: regret, weights: uniform, variance: independent}
    - {name: rvm-closed, label: winter, experts: winter}
    - {name: rvm-closed, label: spring, experts: spring}
    - {name: rvm-closed, label: summer, experts: summer}
    - {name: rvm-closed, label: autumn, experts: autumn}
    - {name: rvm-closed, label: single, experts: single}
show: [pseudo_mape_pct, pseudo_precision_per_kw2, current_error_pct]
