# How many flow meters, and where? A number is placed by the testbed; each list is three meters of our choice.
version: 1
scenario: quick
set:
  methods: [rvm-open, rvm-closed, joint]
vary:
  meters.flow:
    - 0
    - 1
    - 3
    - 6
    - 12
    - [head, t2, t3]         # together, near the substation
    - [head, t7, t11]        # spread along the trunk
    - [l6_1, l7_1, l14_1]    # at the heads of large laterals
seeds: 3
