"""Faults in the model that the estimator is given, while the truth stays right."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.network import Network
from estimator.network.primary import primary_network
from estimator.network.topology import Topology
from testbed.scenario.fault_targets import aimed_names
from testbed.scenario.resolve import Experiment
from testbed.world.meter_faults import keyed, some_of
from testbed.world.random_streams import stream

IMPEDANCE_FACTOR = 1.2

Change = tuple[str, str, str, float, float]
"""The element, the quantity, the fault's kind, the right value and the wrong one."""


def known_network(experiment: Experiment) -> tuple[Network, list[pd.DataFrame]]:
    """The network as the estimator has it, and a list of what is wrong with it."""
    true = network = experiment.feeder.network
    seed = experiment.scenario.seed
    log: list[Change] = []
    for fault, key in keyed(experiment.scenario.faults):
        if fault.kind in ("impedance", "phase"):
            share = (1.0 if fault.share is None else fault.share) * fault.meter_share
            names = some_of(aimed_names(fault, true, experiment.grid_meters), share, seed, key)
            if fault.kind == "impedance":
                network = _scale_lines(network, names, fault.size or IMPEDANCE_FACTOR, log)
            else:
                network = _move_phases(network, Topology(true), names, seed, log)
    if experiment.scenario.network == "primary":
        network = primary_network(network)
    frame = pd.DataFrame(log, columns=["element", "quantity", "kind", "clean", "value"]).assign(phase=0)
    return network, [frame] if log else []


def _scale_lines(network: Network, names: list[str], factor: float, log: list[Change]) -> Network:
    elements = list(network.elements)
    for index in (network.element_index[name] for name in names):
        line, size = elements[index], elements[index].nodes.shape[1]
        series = np.kron([[1, -1], [-1, 1]], -line.admittance[:size, size:])
        elements[index] = replace(line, admittance=line.admittance + (1 / factor - 1) * series)
        log.append((line.name, "impedance_factor", "impedance", 1.0, factor))
    return replace(network, elements=tuple(elements))


def _move_phases(network: Network, true: Topology, names: list[str], seed: int, log: list[Change]) -> Network:
    """Hang each customer on another phase. A single-phase transformer moves with all that it feeds."""
    elements, customers = list(network.elements), list(network.customers)
    services = [true.service_transformers(k) for k in range(len(customers))]
    moved: set[int] = set()
    for k in (network.customer_names.index(name) for name in names):
        if k in moved:
            continue
        own, *others = true.phase_choices(k)
        wrong = others[stream(seed, "phase", customers[k].name).integers(len(others))]
        live = np.append(network.energised, False)
        if len(services[k]) == 1 and live[elements[services[k][0]].nodes[0]].sum() == 1:
            nodes = elements[services[k][0]].nodes.copy()
            nodes[0, live[nodes[0]]] = wrong
            elements[services[k][0]] = replace(elements[services[k][0]], nodes=nodes)
            together = [other for other, service in enumerate(services) if service == services[k]]
        else:
            customers[k] = replace(
                customers[k], ports=np.where(live[customers[k].ports], wrong, customers[k].ports)
            )
            together = [k]
        moved.update(together)
        log += [
            (customers[j].name, "phase", "phase", network.phase(own), network.phase(wrong)) for j in together
        ]
    return replace(network, elements=tuple(elements), customers=tuple(customers))
