# joint against its rivals on five other random sets of live meters.
version: 1
scenario: scenario.yaml
set:
  meters.penetration: 0.35
  methods: [allocation, rvm-closed, joint]
vary:
  meters.others: [history, bills]
seeds: [1, 2, 3, 4, 5]
