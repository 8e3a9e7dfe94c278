"""Where and when a fault strikes."""

import numpy as np
import pandas as pd

from estimator.arrays import Bools
from estimator.errors import InputError, suggest
from estimator.network import Network
from estimator.network.topology import Topology
from testbed.readings.matrix import PMU
from testbed.scenario.fault_keys import Fault


def aimed_names(fault: Fault, network: Network, flow_meters: tuple[str, ...]) -> list[str]:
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
        groups = {"smart": network.customer_names, "flow": list(flow_meters), "pmu": [PMU]}
        valid = [*network.customer_names, *flow_meters, PMU]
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
    flow_meters: tuple[str, ...],
    timeline: tuple[pd.DatetimeIndex, Bools, object] | None,
) -> None:
    aimed_names(fault, network, flow_meters)
    if timeline and not aimed_steps(fault, *timeline[:2]).any():
        raise InputError(
            f"its window holds no step of the period '{fault.period}'. Move the window, or change `period`."
        )
