# The scenario behind the manual's Iowa figures. It tests from the 25th of each month, so that one year
# can train all four seasons.
version: 1
feeder: ../../../shared/data/iowa240/Master.dss
loads: {kw: ../../../shared/data/iowa240/loads_kw.csv}
test: [
  [2017-01-25, 2017-01-31], [2017-02-25, 2017-02-28], [2017-03-25, 2017-03-31], [2017-04-25, 2017-04-30],
  [2017-05-25, 2017-05-31], [2017-06-25, 2017-06-30], [2017-07-25, 2017-07-31], [2017-08-25, 2017-08-31],
  [2017-09-25, 2017-09-30], [2017-10-25, 2017-10-31], [2017-11-25, 2017-11-30], [2017-12-25, 2017-12-31]]
meters:
  flow: [Line.CB_101, Line.CB_201, Line.CB_301]
  live: [
    load_1003, load_1004, load_1005, load_1006, load_1007, load_1008, load_1013, load_1016, load_1017,
    load_2011, load_2015, load_2017, load_2020, load_2031, load_2040, load_2046, load_2050, load_3002,
    load_3011, load_3013, load_3014, load_3016, load_3017, load_3020, load_3026, load_3027, load_3029,
    load_3031, load_3033, load_3036, load_3037, load_3039, load_3050, load_3056, load_3061, load_3063,
    load_3064, load_3065, load_3066, load_3070, load_3073, load_3077, load_3085, load_3086, load_3089,
    load_3090, load_3093, load_3094, load_3096, load_3097, load_3099, load_3106, load_3108, load_3109,
    load_3116, load_3117, load_3123, load_3131, load_3134, load_3135, load_3141, load_3144, load_3147,
    load_3148, load_3149, load_3153, load_3154]
