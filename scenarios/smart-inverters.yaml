# Rooftop PV on about a quarter of the homes, and a battery at every second of those, in spring.
# The inverters follow a volt-var curve, and each battery stores its home's surplus.
version: 1
seed: 0
feeder: feeder220-der
test: [[2017-05-01, 2017-05-14]]
methods: [linear, joint]
