# Rooftop PV on about a quarter of the homes, in spring. Each PV system is an injection with its own profile.
version: 1
seed: 0
feeder: feeder220-pv
test: [[2017-05-01, 2017-05-14]]
methods: [linear, rvm-closed, joint]
