# Every method on the bundled synthetic feeder, in about a minute.
version: 1
seed: 0
feeder: feeder220
loads:
  history_days: 150
test: [[2017-07-10, 2017-07-16]]
meters:
  penetration: 0.35
  flow: 3
methods: [allocation, mle, linear, ann, rvm-open, rvm-closed, joint]
