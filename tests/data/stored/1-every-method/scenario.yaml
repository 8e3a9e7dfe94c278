version: 1
seed: 2
feeder: hamlet.dss
loads: {history_days: 40}
test: [[2017-03-31, 2017-04-02]]
meters: {live: [shop, home1], flow: [Line.head, Line.tail]}
faults: [{kind: multiplier, meters: [shop], size: 4}, {kind: spike, meters: [line.tail], share: 0.1}]
methods: [mle, {name: rvm-closed, cycles: 2}, joint]
