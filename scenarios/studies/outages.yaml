# A share of the live meter-hours is lost, in bursts. The cases of a seed share their trained models.
version: 1
scenario: quick
set:
  methods: [mle, linear, rvm-closed, joint]
  faults: [{kind: outage, period: test, share: 0}]
vary:
  faults.0.share: [0, 0.1, 0.3, 0.5, 0.8]
seeds: 3
show: [current_error_pct, load_wape_pct, coverage_90_pct]
