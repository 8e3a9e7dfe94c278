"""Faults in the model that the estimator is given, while the truth stays right."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.network import Network
from estimator.network.edits import reconnected, rescaled
from estimator.network.primary import primary_network
from estimator.network.topology import Topology
from testbed.scenario.fault_keys import MODEL_FAULTS, Fault
from testbed.scenario.fault_targets import aimed_names, connections_by_name
from testbed.scenario.resolve import Experiment
from testbed.world.meter_faults import keyed, some_of
from testbed.world.random_streams import stream

SIZES = {"impedance": 1.2, "random_impedance": 0.25, "fixed_tap": 0.025}

Change = tuple[str, str, str, float, float]
"""The element, the quantity, the fault's kind, the right value and the wrong one."""


def known_network(experiment: Experiment) -> tuple[Network, list[pd.DataFrame]]:
    """The network as the estimator has it, and a list of what is wrong with it."""
    true = network = experiment.feeder.network
    seed = experiment.scenario.seed
    log: list[Change] = []
    for fault, key in keyed(experiment.scenario.faults):
        if fault.kind not in MODEL_FAULTS:
            continue
        share = (1.0 if fault.share is None else fault.share) * fault.meter_share
        names = some_of(aimed_names(fault, true, experiment.grid_meters), share, seed, key)
        draws = {name: stream(seed, "model", key, name) for name in names}
        if fault.kind == "phase":
            network = _move_phases(network, Topology(true), names, seed, log)
        elif fault.kind in ("lateral_phase", "pairing"):
            network = _reconnect(network, fault, draws, log)
        else:
            network = _rescale(network, fault, draws, log)
    if experiment.scenario.network == "primary":
        network = primary_network(network)
    frame = pd.DataFrame(log, columns=["element", "quantity", "kind", "clean", "value"]).assign(phase=0)
    return network, [frame] if log else []


def _rescale(
    network: Network, fault: Fault, draws: dict[str, np.random.Generator], log: list[Change]
) -> Network:
    size, factors = SIZES[fault.kind] if fault.size is None else fault.size, {}
    for name, rng in draws.items():
        if fault.kind == "fixed_tap":  # the true tap is a step from the model's
            factor = 1 / (1 + size * rng.choice([-1, 1]))
        else:
            factor = size if fault.kind == "impedance" else rng.lognormal(0, size)
        factors[network.element_index[name]] = factor
        log.append(
            (name, "tap_factor" if fault.kind == "fixed_tap" else "impedance_factor", fault.kind, 1.0, factor)
        )
    return rescaled(network, {}, factors) if fault.kind == "fixed_tap" else rescaled(network, factors, {})


def _reconnect(
    network: Network, fault: Fault, draws: dict[str, np.random.Generator], log: list[Change]
) -> Network:
    """Another phase at random, or one of the two nearest other transformers."""
    connections, moves = connections_by_name(fault, network), []
    for name in filter(connections.__contains__, draws):
        choices = connections[name].choices
        moves.append((connections[name], choice := 1 + int(draws[name].integers(min(len(choices) - 1, 2)))))
        phases = (network.phase(choices[0][0]), network.phase(choices[choice][0]))
        log.append(
            (name, "pairing", "pairing", 0, 1)
            if fault.kind == "pairing"
            else (name, "phase", fault.kind, *phases)
        )
    return reconnected(network, moves)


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
