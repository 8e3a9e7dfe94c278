"""Where and when a fault strikes."""

import numpy as np
import pandas as pd

from estimator.arrays import Bools
from estimator.errors import InputError, suggest
from estimator.measurements.sensors import METER_TYPES
from estimator.network import Network
from estimator.network.topology import Topology
from testbed.scenario.fault_keys import Fault
from testbed.scenario.grid_meters import GridMeters


def aimed_names(fault: Fault, network: Network, grid_meters: GridMeters) -> list[str]:
    """The meters or elements that a fault may strike."""
    groups: dict[str, list[str]] = {}
    if fault.kind == "impedance":
        valid = [element.name for element in network.elements if element.kind == "line" and element.closed]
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
