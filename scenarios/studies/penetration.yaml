# How many customers need a live smart meter?
version: 1
scenario: quick
set:
  methods: [mle, linear, rvm-closed, joint]
vary:
  meters.penetration: [0, 0.1, 0.35, 0.6, 0.85, 1]
seeds: 3
target: {metric: current_error_pct, value: 1.25}
