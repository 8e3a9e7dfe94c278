# The closed loop against the open one, by the number of flow meters.
version: 1
scenario: scenario.yaml
set:
  methods: [rvm-open, rvm-closed]
vary:
  meters.flow: [0, 1, 6, 12]
