# Heavy rooftop PV in spring, which the regulator and the inverters' volt-var curves cannot keep within limits.
# A controller acts on each method's estimate, and on the truth as a bound.
version: 1
seed: 0
feeder: feeder220-solar
loads: {history_days: 45}
test: [[2017-05-01, 2017-05-07]]
control:
  controller: volt-var
  delay_minutes: 5
  probability: 0.95
methods: [allocation, linear, joint]
