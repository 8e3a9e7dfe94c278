# The paper's figure: a share of the training readings gets noise whose σ is half the reading.
version: 1
scenario: quick
set:
  methods: [mle, linear, ann, rvm-closed]
  faults: [{kind: noise, period: train, share: 0, size: 0.5}]
vary:
  faults.0.share: [0, 0.1, 0.3, 0.5]
seeds: 3
show: [pseudo_mape_pct, pseudo_wape_pct, current_error_pct]
