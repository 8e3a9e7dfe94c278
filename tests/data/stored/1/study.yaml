version: 1
scenario: scenario.yaml
set: {methods: [mle]}
vary: {meters.penetration: [0, 1]}
seeds: 2
target: {metric: current_error_pct, value: 1}
