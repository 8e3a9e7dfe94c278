"""How much of the state's error is the calibrated model's own, from draws of its posterior."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats
from estimator.bcse.power_flow import power_flow
from estimator.calibration.search import Search
from estimator.network.edits import series_admittance

DRAWS, STEPS = 32, 8


@dataclass(frozen=True)
class Doubt:
    voltage_pu: Floats  # (node,)
    current_a: Floats  # (branch,)
    steady: Floats  # (sensor,) what may be left of a steady gap between it and the model, as a share
    gain: Floats  # (sensor,) of its gain


def remaining_doubt(search: Search, seed: int) -> Doubt:
    """The level of a customer without a history is left out, since its pseudo-measurement carries that."""
    parameters, posterior, solution = search.parameters, search.posterior, search.solution
    rng, sensors = np.random.default_rng(seed), solution.sensors
    rows = np.zeros(len(solution.solved), dtype=bool)
    rows[rng.permutation(np.flatnonzero(solution.solved))[:STEPS]] = True
    sample = search.sample.take(rows)

    read = sensors.is_voltage & ~np.isnan(search.sample.values).all(axis=0)
    noise = np.sqrt(search.noise.stated_variance[read] / len(solution.solved))
    slopes = solution.by_source[:, read] / noise
    to_source = np.linalg.solve(slopes @ slopes.T + np.eye(len(slopes)), slopes / noise)

    def state(values: Floats, shift: Floats) -> list[Floats]:
        network, kva, source = search.model(sample, values)
        voltage_v = power_flow(
            network, kva, sample.readings.settings, solution.mean_v, source + shift.view(complex), 1e-7
        )
        log_gain = parameters.log_gain(values)[None]
        reading = log_gain.copy()
        reading[:, ~sensors.on_branch] += np.log(np.abs(sensors.across_v(voltage_v)) + 1e-9).mean(axis=0)
        current_a = np.abs(network.current_matrix(network.branches) @ voltage_v.T).T
        return [np.abs(voltage_v) / network.base_v, current_a, reading, log_gain]

    def refitted(values: Floats) -> list[Floats]:
        """The estimator finds the source anew at each step, from what the voltages read."""
        gap = np.nan_to_num(state(values, unshifted)[2] - centre[2])[0, read]
        return state(values, -to_source @ gap)

    unshifted, drawn = (
        np.zeros(len(slopes)),
        ~parameters.among("level", "source", "unbalance")[posterior.free],
    )
    centre = state(parameters.value, unshifted)
    squares = [np.zeros(part.shape[1]) for part in centre]
    for _ in range(DRAWS):
        values = parameters.value.copy()
        values[posterior.free] += drawn * (rng.standard_normal(len(drawn)) @ posterior.root)
        for total, here, there in zip(squares, centre, refitted(values), strict=True):
            total += np.nan_to_num((there - here) ** 2).mean(axis=0) / DRAWS
    voltage_pu, current_a, steady, gain = map(np.sqrt, squares)
    return Doubt(
        np.hypot(voltage_pu, _unseen_taps_pu(search)),
        np.hypot(current_a, _charging_a(search)),
        steady * ~sensors.is_angle,
        gain,
    )


def _charging_a(search: Search) -> Floats:
    """(branch,): where lengths are wrong, so are the lines' charging currents, which no meter shows."""
    parameters, network, topology = search.parameters, search.solution.network, search.solution.topology
    spread = parameters.std[parameters.among("primary line")].max(initial=0.0)
    voltage_v, variance = np.append(search.solution.mean_v, 0), dict.fromkeys(topology.bus_of, 0.0)
    found = np.zeros(len(network.elements))
    for bus in reversed(list(topology.parent)) if spread else ():
        for index in topology.graph.edges[topology.parent[bus], bus]["elements"]:
            if (line := network.elements[index]).kind == "line":
                charging_a = (line.admittance - series_admittance(network, line)) @ voltage_v[
                    line.nodes.ravel()
                ]
                found[index] = variance[bus] + (2 * spread * np.abs(charging_a).max()) ** 2
                variance[topology.parent[bus]] += found[index]
    return np.sqrt(found[[line for line, _ in network.branches]])


def _unseen_taps_pu(search: Search) -> Floats:
    """(node,): a transformer with no voltage meter is as likely to be off its tap as those that have one."""
    parameters, topology = search.parameters, search.solution.topology
    taps = parameters.value[parameters.among("tap")]
    places, doubt = topology.numbers_of(topology.bus_of), np.zeros(len(topology.bus_of))
    for element in parameters.unseen_taps if taps.any() else ():
        far = max(topology.buses(element), key=topology.preorder.__getitem__)
        doubt[topology.beyond(far, places)] = np.sqrt((taps**2).mean())
    return doubt
