"""Where and when a fault strikes."""

import numpy as np
import pandas as pd

from estimator.arrays import Bools
from estimator.errors import InputError, suggest
from estimator.measurements.sensors import METER_TYPES
from estimator.network import Element, Network
from estimator.network.edits import Connection, pairing_connections, phase_connections
from estimator.network.topology import PRIMARY_V, Topology
from testbed.scenario.fault_keys import Fault
from testbed.scenario.grid_meters import GridMeters

SWITCH_A = 3e7
"""A line that would carry more than this at its full voltage is a switch."""


def aimed_names(fault: Fault, network: Network, grid_meters: GridMeters) -> list[str]:
    """The meters or elements that a fault may strike."""
    groups: dict[str, list[str]] = {}
    if fault.kind == "impedance":
        valid = [element.name for element in network.elements if element.kind == "line" and element.closed]
    elif fault.kind == "random_impedance":
        lines = [
            e.name for e in network.elements if e.kind == "line" and e.closed and _has_length(network, e)
        ]
        primary = {e.name for e in network.elements if network.base_v[e.nodes.max()] > PRIMARY_V}
        groups = {
            "primary": [n for n in lines if n in primary],
            "services": [n for n in lines if n not in primary],
        }
        groups["transformers"] = _service_transformers(network)
        valid = [name for own in groups.values() for name in own]
    elif fault.kind == "fixed_tap":
        valid = _service_transformers(network)
    elif fault.kind in ("lateral_phase", "pairing"):
        valid = list(connections_by_name(fault, network))
    elif fault.kind in ("stale_tap", "missing_tap"):
        valid = [network.elements[c.element].name for c in network.controls if c.quantity == "tap"]
    elif fault.kind == "phase":
        topology = Topology(network)
        valid = [name for k, name in enumerate(network.customer_names) if topology.phase_choices(k)]
    else:
        places = {place: METER_TYPES[key].on_branch for key, own in grid_meters.items() for place in own}
        flows = [place for place, on_branch in places.items() if on_branch]
        groups = {"smart": network.customer_names, "flow": flows, "pmu": list(grid_meters["pmu"])}
        valid = [*network.customer_names, *places]
    names, mistakes, known = [], [], set(valid)
    for name in fault.meters or ():
        if name not in groups and name not in known:
            mistakes.append(
                f"a fault of kind {fault.kind} cannot strike '{name}'. {suggest(name, [*groups, *valid])}"
            )
        names += groups.get(name, [name])
    if fault.lateral and fault.lateral not in network.element_index:
        mistakes.append(
            f"the feeder has no line '{fault.lateral}'. {suggest(fault.lateral, network.element_index)}"
        )
    elif fault.lateral:
        below = Topology(network).downstream(network.element_index[fault.lateral])
        names += [name for name in np.array(network.customer_names)[below].tolist() if name in known]
    elif not fault.meters:
        names = groups.get("smart", valid)
    if mistakes or not names:
        raise InputError(
            *mistakes or [f"this feeder has nothing for a fault of kind {fault.kind} to strike. Remove it."]
        )
    return list(dict.fromkeys(names))


def connections_by_name(fault: Fault, network: Network) -> dict[str, Connection]:
    """The primary laterals and transformers that could be on another phase, or the drops that could move."""
    if fault.kind == "pairing":
        found = pairing_connections(Topology(network))
    else:
        found = [c for c in phase_connections(Topology(network)) if c.element is not None]
    return {
        network.customer_names[c.customer or 0] if c.element is None else network.elements[c.element].name: c
        for c in found
    }


def _service_transformers(network: Network) -> list[str]:
    topology = Topology(network)
    services = (topology.service_transformers(customer) for customer in range(len(network.customers)))
    return [network.elements[index].name for index in sorted({own[0] for own in services if len(own) == 1})]


def _has_length(network: Network, line: Element) -> bool:
    """A switch has none to be wrong about."""
    return bool(np.abs(line.admittance).max() * network.base_v[line.nodes.max()] < SWITCH_A)


def aimed_steps(fault: Fault, time: pd.DatetimeIndex, test: Bools) -> Bools:
    steps = {"train": ~test, "test": test, "both": np.ones_like(test)}[fault.period]
    if fault.window:
        day = time.tz_localize(None).to_numpy().astype("datetime64[D]")
        steps = steps & (day >= np.datetime64(fault.window[0])) & (day <= np.datetime64(fault.window[1]))
    return steps


def check_fault(
    fault: Fault,
    network: Network,
    grid_meters: GridMeters,
    timeline: tuple[pd.DatetimeIndex, Bools, object] | None,
) -> None:
    aimed_names(fault, network, grid_meters)
    if timeline and not aimed_steps(fault, *timeline[:2]).any():
        raise InputError(
            f"its window holds no step of the period '{fault.period}'. Move the window, or change `period`."
        )
