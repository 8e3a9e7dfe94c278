# One fault at a time.
version: 1
scenario: scenario.yaml
set:
  methods:
    - rvm-closed
    - {name: rvm-closed, label: undefended, defence: false}
    - {name: rvm-closed, label: robust, robust: true}
vary:
  faults:
    - []
    - [{kind: spike, period: train, share: 0.1, size: 3}]
    - [{kind: spike, share: 0.02, size: 10}]
    - [{kind: outage, share: 0.3}]
    - [{kind: multiplier, meters: [Line.CB_301], size: 2}]
