"""How much of the state's error is the calibrated model's own, from draws of its posterior."""

from dataclasses import dataclass

import numpy as np

from estimator.arrays import Floats
from estimator.calibration.findings.of_network import unseen_taps
from estimator.calibration.likelihood.hypothesis import Hypothesis
from estimator.calibration.likelihood.unknowns import END, Kind
from estimator.calibration.search.confirmation import CONFIRMED
from estimator.calibration.search.gross_errors import customers_of
from estimator.calibration.search.outcome import Outcome
from estimator.network.edits import series_admittance
from estimator.network.power_flow import PowerFlow

DRAWS, STEPS = 32, 8

LEAST_CHANCE = 0.2
"""A lead that was not confirmed still counts as this likely."""


@dataclass(frozen=True)
class Uncertainty:
    """Standard deviations."""

    voltage_pu: Floats  # (node,)
    current_a: Floats  # (branch,)
    bias: Floats  # (sensor,) what may be left of a lasting gap between it and the model, as a share
    gain: Floats  # (sensor,) of its gain


def remaining_uncertainty(outcome: Outcome, seed: int) -> Uncertainty:
    """The level of a customer without a history is left out, since its pseudo-measurement carries that."""
    fit, best, rng = outcome.fit, outcome.hypothesis, np.random.default_rng(seed)
    sensors, start_v = fit.solution.sensors, fit.solution.linearisation.voltage_v
    steps = np.sort(rng.permutation(np.flatnonzero(fit.solution.solved))[:STEPS])
    sample, settings = fit.sample.take(steps), np.tile(fit.solution.linearisation.settings, (len(steps), 1))

    # The estimator finds the source anew at each step, from what the voltages read.
    read = sensors.is_voltage & fit.sample.is_read
    noise = np.sqrt(fit.noise.stated_variance[read] / len(fit.sample.kw))
    slopes = fit.slopes.whole_source[:, read] / noise
    to_source = np.linalg.solve(slopes @ slopes.T + np.eye(len(slopes)), slopes / noise)

    def state(hypothesis: Hypothesis, like: Floats | None = None) -> list[Floats]:
        """Voltages, currents, and the logs of the readings and of the gains. The source is fitted to
        ``like``."""
        network, log_gain = hypothesis.network(), hypothesis.log_gain(np.array([END]))
        power_flow, kva, source = (
            PowerFlow(network),
            hypothesis.kva(sample),
            np.tile(best.mean_source, (len(steps), 1)),
        )
        for _ in range(1 if like is None else 2):
            voltage_v, reading = power_flow.solve(kva, settings, start_v, source, 1e-7), log_gain.copy()
            reading[:, ~sensors.on_branch] += np.log(np.abs(sensors.across_v(voltage_v)) + 1e-9).mean(axis=0)
            if like is not None:
                source = source - (to_source @ np.nan_to_num(reading - like)[0, read]).view(complex)
        current_a = np.abs(network.current_matrix(network.branches) @ voltage_v.T).T
        return [np.abs(voltage_v) / network.base_v, current_a, reading, log_gain]

    centre, drawn = state(best), ~best.unknowns.among(Kind.LOAD_LEVEL, Kind.SOURCE, Kind.UNBALANCE)
    squares = [np.zeros(part.shape[1]) for part in centre]
    for _ in range(DRAWS):
        other = best.copy()
        other.unknowns.value = np.clip(
            best.unknowns.value + drawn * fit.posterior.draw(rng), *best.unknowns.bounds()
        )
        for total, here, there in zip(squares, centre, state(other, centre[2]), strict=True):
            total += np.nan_to_num((there - here) ** 2).mean(axis=0) / DRAWS
    voltage_pu, current_a, bias, gain = map(np.sqrt, squares)
    voltage_pu = np.sqrt(voltage_pu**2 + _unseen_taps_pu(outcome) ** 2 + _open_choices_pu(outcome) ** 2)
    return Uncertainty(voltage_pu, np.hypot(current_a, _charging_a(outcome)), bias * ~sensors.is_angle, gain)


def _charging_a(outcome: Outcome) -> Floats:
    """(branch,): where lengths are wrong, so are the lines' charging currents, which no meter shows."""
    unknowns, topology = outcome.hypothesis.unknowns, outcome.fit.solution.topology
    network, spread = topology.network, unknowns.std[unknowns.among(Kind.PRIMARY_LINE)].max(initial=0.0)
    variance, found = dict.fromkeys(topology.bus_of, 0.0), np.zeros(len(network.elements))
    for bus in reversed(list(topology.parent)) if spread else ():
        for index in topology.graph.edges[topology.parent[bus], bus]["elements"]:
            if (line := network.elements[index]).kind == "line":
                shunt = line.admittance - series_admittance(network, line)
                charging_a = np.abs(shunt @ outcome.fit.slopes.voltage_v[line.nodes.ravel()]).max()
                found[index] = variance[bus] + (2 * spread * charging_a) ** 2
                variance[topology.parent[bus]] += found[index]
    return np.sqrt(found[[line for line, _ in network.branches]])


def _unseen_taps_pu(outcome: Outcome) -> Floats:
    """(node,): a transformer with no voltage meter is as likely to be off its tap as those that have one."""
    unknowns, topology = outcome.hypothesis.unknowns, outcome.fit.solution.topology
    taps = unknowns.value[unknowns.among(Kind.TAP) & unknowns.holds_at(END)]
    is_beyond = np.zeros(len(topology.preorder) + 1, dtype=bool)
    for element in unseen_taps(outcome) if taps.any() else ():
        is_beyond[slice(*topology.span_of(topology.far_bus(element)))] = True
    return np.asarray(
        is_beyond[topology.numbers_of(topology.bus_of)] * np.sqrt((taps**2).sum() / max(len(taps), 1))
    )


def _open_choices_pu(outcome: Outcome) -> Floats:
    """(node,): at the customers, from other secondaries that fit nearly as well, and from unconfirmed
    shifts."""
    unknowns, network = outcome.searched.unknowns, outcome.fit.solution.network
    variance = outcome.search.secondaries.std_pu**2
    for index, probability in outcome.confirmation.unknowns.items():
        if probability < CONFIRMED and unknowns.kind[index] == Kind.TAP:
            variance[customers_of(outcome.fit, index)] += (
                max(probability, LEAST_CHANCE) * unknowns.value[index] ** 2
            )
    found = np.zeros(len(network.nodes) + 1)
    np.maximum.at(found, network.ports, np.sqrt(variance)[network.port_owner, None])
    return found[:-1]
