"""Switch a capacitor on the estimated voltages. Run it with ``python examples/capacitor_control.py``."""

import testbed


class CapacitorOnEstimate:
    def __init__(self, site):
        self.low_pu = site.limits_pu[0]

    def step(self, state):
        lowest_pu = (state.customer_voltage_pu - 2 * state.customer_voltage_pu_std).min()
        if lowest_pu < self.low_pu + 0.01:
            return {("capacitor.bank", "state"): 1}
        if lowest_pu > self.low_pu + 0.025:
            return {("capacitor.bank", "state"): None}  # back to its own control
        return {}


if __name__ == "__main__":
    scenario = {"feeder": "feeder220", "loads": {"history_days": 7}, "test": ["2017-07-24", "2017-07-25"]}
    scenario |= {"methods": ["mle"], "control": {"limits_pu": [0.995, 1.05]}}
    results = testbed.run(scenario, controller=CapacitorOnEstimate, workers=1)
    print(results.control["scores"][["control_on", "outside_customer_hours", "operations"]])
