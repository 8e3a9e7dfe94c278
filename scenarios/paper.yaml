# The paper's experiment: 220 customers, 35% with smart meters, three flow meters, ±1%, three years of
# training and a summer of testing. The paper's feeder and data are not public; ours are synthetic.
version: 1
seed: 0
feeder: feeder220
loads:
  history_days: 1096
test: [[2017-06-01, 2017-08-31]]
meters:
  penetration: 0.35
  flow: 3
  accuracy: {power: 0.01, voltage: 0.002, pmu: 0.0001}
methods: [mle, linear, ann, rvm-open, rvm-closed]
