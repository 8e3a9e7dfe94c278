version: 1
seed: 2
feeder: hamlet.dss
loads: {history_days: 40}
test: [[2017-03-31, 2017-04-02]]
source: {wander: 0.01}
meters:
  live: [shop, home1]
  others: voltage
  pmu: []
  flow: [Line.tail]
  scada: [Line.head]
  voltage: [sourcebus]
  gain: {power: 0.01, voltage: 0.005, current: 0.01, bus_voltage: 0.005}
switching: [{at: 2017-04-02 10:00, open: Line.tail, hours: 4}]
