# Planned switching, then a storm. The breaker and the recloser report their state; nothing else does.
version: 1
seed: 0
feeder: feeder220-ties
loads: {history_days: 90}
test: [[2017-07-24, 2017-07-30]]
meters:
  penetration: 0.35
  flow: [Line.head, Line.b3_1, Line.t10]
  switches: [breakers, reclosers]
switching:
  # In the history: a blown fuse, and a day's transfer.
  - {at: 2017-06-02 17:00, open: Line.l6_1, hours: 5}
  - {at: 2017-06-20 08:00, close: Line.tie_b3_b9, open: Line.b9_1, hours: 24, reported: true}
  # Planned work, made before it is broken: an hour in parallel at each end.
  - {at: 2017-07-25 08:00, close: Line.tie_b3_b9, hours: 10, reported: true}
  - {at: 2017-07-25 09:00, open: Line.b9_1, hours: 8, reported: true}
  # The storm blows a fuse, and then a tree on the trunk trips the recloser.
  - {at: 2017-07-27 15:00, open: Line.l14_1, hours: 4}
  - {at: 2017-07-27 20:00, open: Line.t7, hours: 12}
  # A crew isolates the fault, and feeds all that is beyond it through the tie.
  - {at: 2017-07-27 23:00, open: Line.t9, close: Line.tie_b3_b9, hours: 9}
  # The repairs: another fuse, and a lateral that is fed from its neighbour.
  - {at: 2017-07-28 18:00, open: Line.l2_1, hours: 6}
  - {at: 2017-07-29 09:00, open: Line.l10_1, close: Line.tie_l10_l12, hours: 8, reported: true}
methods: [allocation, linear, joint]
