# What is each kind of sensor worth? Every combination, at the head of a feeder whose model is right.
version: 1
scenario: utility
set:
  faults: []
  calibrate: false
  loads.history_days: 42
  meters.scada: []
  meters.voltage: []
  meters.gain.pmu: 0.003
  methods: [joint]
vary:
  meters.total: [0, 1]
  meters.current: [0, 1]
  meters.pmu: [[], [source]]
  meters.kvar: [three-phase, all]
seeds: 2
show: [current_error_pct, voltage_error_pct]
