# A meter system on a very bad fortnight: every kind of fault at once.
version: 1
seed: 0
feeder: feeder220
test: [[2017-07-10, 2017-07-23]]
meters:
  penetration: 0.35
  flow: [Line.head, Line.t7, Line.b9_1]
faults:
  # The history
  - {kind: noise, period: train, share: 0.1, size: 0.5}
  - {kind: spike, period: train, share: 0.03, size: 3}
  - {kind: zero, period: train, share: 0.02}
  - {kind: outage, period: train, share: 0.05}
  # Live values
  - {kind: spike, share: 0.02, size: 10}
  - {kind: zero, share: 0.01}
  - {kind: stuck, share: 0.04, window: [2017-07-13, 2017-07-23]}
  - {kind: drift, share: 0.03, size: 4}
  - {kind: multiplier, share: 0.03, size: 10}
  - {kind: sign, share: 0.03}
  - {kind: clock, share: 0.03, size: 3}
  - {kind: multiplier, meters: [Line.b9_1], size: 2, window: [2017-07-18, 2017-07-23]}
  # Outages
  - {kind: dropout, share: 0.02}
  - {kind: outage, share: 0.1}
  - {kind: outage, lateral: Line.b3_1, window: [2017-07-15, 2017-07-15]}
  - {kind: outage, meters: [Line.t7], window: [2017-07-11, 2017-07-12]}
  - {kind: outage, meters: [pmu], window: [2017-07-16, 2017-07-17]}
  # The estimator's model
  - {kind: impedance, share: 0.3, size: 1.15}
  - {kind: phase, share: 0.01}
  - {kind: stale_tap, window: [2017-07-13, 2017-07-14]}
  - {kind: missing_tap, window: [2017-07-21, 2017-07-22]}
methods:
  - linear
  - rvm-closed
  - {name: rvm-closed, label: rvm-robust, robust: true}
  - joint
