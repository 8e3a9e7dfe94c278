# What a meter is worth: violations and curtailment under control, against the share of live meters.
version: 1
scenario: solar-control
set:
  methods: [allocation, joint]
vary:
  meters.penetration: [0.05, 0.15, 0.35, 0.7]
seeds: 3
show: [outside_customer_hours, removed_pct, curtailed_kwh, operations, voltage_error_pct]
