# What do better meters buy? Each value is a ± share of the reading.
version: 1
scenario: quick
set:
  methods: [linear, joint]
vary:
  meters.accuracy.power: [0.002, 0.01, 0.03, 0.1]
  meters.accuracy.voltage: [0.0005, 0.005]
seeds: 3
