version: 1
seed: 1
feeder: lane.dss
network: full
loads: {history_days: 14, scale: 0.9}
test: [[2017-03-06, 2017-03-07]]
meters: {live: [near], others: late, delay_hours: 12, flow: [Line.head], accuracy: {power: 0.02}}
faults: [{kind: spike, period: test, share: 0.05, size: 10}]
methods: [allocation, mle, linear, ann, {name: rvm-closed, game: regret}, joint]
