"""The truth of the test period, as the tables of a results folder."""

import pandas as pd

from testbed.results.state_tables import Tables, state_tables
from testbed.scenario.resolve import Experiment
from testbed.world.simulation import Simulation


def truth_tables(experiment: Experiment, simulation: Simulation) -> Tables:
    truth, test, network = simulation.truth, experiment.test, experiment.feeder.network
    time, demand = experiment.time[test], truth.demand
    tables = state_tables(network, time, demand.kw[test], demand.kvar[test], truth.voltage_v, truth.current_a)
    if experiment.scenario.switching:
        tables |= {"events": truth.events, "dead": pd.DataFrame(truth.voltage_v == 0, time, network.nodes)}
    return tables | {
        "filled": pd.DataFrame(demand.filled[test], time, network.customer_names),
        "faults": simulation.faults,
    }
