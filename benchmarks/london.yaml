# Real single homes, with their real gaps, dealt out to the customers of feeder220.
version: 1
feeder: feeder220
loads: {kw: ../../shared/data/london/loads_kw.csv, assign: random}
methods: [allocation, mle, linear, ann, rvm-open, rvm-closed, joint]
