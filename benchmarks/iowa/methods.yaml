# Every method, under each kind of knowledge of the customers that are not live.
version: 1
scenario: scenario.yaml
set:
  methods: [allocation, mle, linear, ann, rvm-open, rvm-closed, joint]
vary:
  meters.others: [history, late, voltage, bills]
