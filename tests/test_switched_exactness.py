"""With reported states and exact readings, the estimate is OpenDSS's solution in every configuration."""

import networkx as nx
import numpy as np
import pytest

import testbed
from estimator.network.topology import Topology
from feeders.feeder import load_feeder
from feeders.switching import Supply
from tests.support.random_feeders import write_random_feeder

DAY = "2017-07-24"


def random_switching(network, rng):
    """For each tie: a parallel, a transfer and a parallel again. Then two outages that overlap."""
    topology, supply, entries = Topology(network), Supply(network), []

    def add(verb, line, hour, hours):
        entries.append({"at": f"{DAY} {hour:02}:00", verb: line, "hours": hours, "reported": True})

    for number, tie in enumerate(e for e in network.elements if e.name.startswith("line.tie")):
        add("close", tie.name, 1 + 4 * number, 3)
        loop = nx.shortest_path(topology.graph, *topology.buses(network.element_index[tie.name]))
        on_loop = [
            network.elements[topology.graph.edges[pair]["elements"][0]] for pair in nx.utils.pairwise(loop)
        ]
        for line in rng.permutation([e.name for e in on_loop if e.kind == "line"]).tolist():
            dead = supply.dead(frozenset({tie.name, line}))
            if not (dead.floating | dead.nodes).any():  # the tie has all the phases that it needs
                add("open", line, 2 + 4 * number, 1)
                break
    lines = [e.name for e in network.elements if e.kind == "line" and e.closed]
    for number, line in enumerate(rng.choice(lines, 2, replace=False).tolist()):
        add("open", line, 15 + number, 2)
    return entries


def phasors(tables):
    return (tables["voltage_pu"] * np.exp(1j * np.radians(tables["voltage_deg"]))).to_numpy()


def run_switched(folder, seed):
    master = write_random_feeder(folder, seed, ties=3)
    switching = random_switching(load_feeder(master).network, np.random.default_rng(seed))
    meters = {"penetration": 1, "accuracy": {"power": 0, "voltage": 0, "pmu": 0}}
    scenario = {"feeder": master, "loads": {"history_days": 2}, "test": [DAY, DAY], "methods": ["joint"]}
    return testbed.run(scenario | {"meters": meters, "switching": switching}, workers=1)


@pytest.mark.parametrize("seed", range(6))
def test_transfers_parallels_and_outages_on_random_feeders(tmp_path, seed):
    results = run_switched(tmp_path, seed)
    found, truth = results.methods["joint"], results.truth
    assert {"outage", "transfer"} <= set(truth["events"]["effect"])
    assert np.abs(phasors(found) - phasors(truth)).max() < 1e-6
    assert found["dead"].equals(truth["dead"])
    assert not results.metrics[["events_missed", "events_false", "event_delay_steps"]].any(axis=None)
