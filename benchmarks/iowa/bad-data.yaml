# The paper's noise in the training readings.
version: 1
scenario: scenario.yaml
set:
  methods: [mle, linear, ann, rvm-closed]
  faults: [{kind: noise, period: train, share: 0, size: 0.5}]
vary:
  faults.0.share: [0, 0.5]
