# How much history, and how many meters, does calibration need? With `bills`, only the live meters have a history.
version: 1
scenario: utility
set:
  methods: [joint]
  meters.others: bills
vary:
  loads.history_days: [7, 28, 90]
  meters.penetration: [0.25, 0.5, 0.9]
  calibrate: [false, true]
seeds: 2
show: [voltage_error_pct, current_error_pct, voltage_coverage_90_pct]
