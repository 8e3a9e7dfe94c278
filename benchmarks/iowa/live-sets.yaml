# joint against rvm-closed on five other random sets of live meters.
version: 1
scenario: ../../../shared/scenarios/iowa240.yaml
set:
  meters.penetration: 0.35
  methods: [rvm-closed, joint]
seeds: [1, 2, 3, 4, 5]
