version: 1
scenario: scenario.yaml
set: {methods: [mle]}
vary: {meters.accuracy.voltage: [0.002, 0.02]}
seeds: 2
