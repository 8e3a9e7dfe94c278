"""The steady unknowns, each with a Gaussian prior around what the model says.

A group's prior has a learnt size. A *gross* unknown is held at zero until the evidence frees it, so it stands
for the rare large error that a Gaussian would smear over its neighbours.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.effects import Effects, EffectsBuilder, along_main_axis
from estimator.calibration.sample import Sample
from estimator.calibration.solution import Solution
from estimator.measurements.sensors import branch_of, conductors_at
from estimator.network import GROUND, Network
from estimator.network.edits import rescaled, series_admittance
from estimator.network.topology import PRIMARY_V
from estimator.statistics import mean_of

LEAST_GAIN = 3e-5
"""Even an exact meter is granted this steady error, for what the linearisation leaves out."""

UNMODELLED_FLOW = 0.003
"""The share of a flow that may be steady losses which the model has wrong, as in transformers' cores."""

LEAST_DROP_PU = 1e-4
"""An impedance that drops less voltage than this at the mean load cannot be seen, and does not matter."""

MOST_IMPEDANCES = 3000
IMPEDANCE_STD = 0.3
"""The first guess of the spread of the logs of the impedances' factors."""

IMPEDANCES = ("primary line", "service line", "transformer")
KVAR_STD, SHARED_KVAR_STD = 0.1, 0.3
"""Of kvar per kW: of one customer about the others, and of all together about the model."""


@dataclass(frozen=True)
class Gross:
    std: float  # once it is freed
    log_odds: float  # against its being so


GROSS = {
    "tap": Gross(0.03, 6.0),
    "gross gain": Gross(0.1, 9.0),
    "gross impedance": Gross(0.8, 14.0),
    "multiplier": Gross(1.0, 14.0),
}


class Parameters:
    """A flat table of unknowns. Gains, impedances and taps are the logs of factors."""

    def __init__(self, believed: MeteredNetwork, first: Solution, of_model: bool) -> None:
        """With ``of_model`` the network's own parameters are among them, and not the meters' alone."""
        self.believed, sensors, sample = believed, first.sensors, first.sample
        self.group: np.ndarray = np.empty(0, dtype=object)
        self.target, self.std = np.empty(0, dtype=np.int64), np.empty(0)
        read = ~np.isnan(sample.values).all(axis=0) & ~sensors.is_angle
        self._add("source", np.arange(2), 1.0)
        self._add("unbalance", np.arange(2, len(first.by_source)), 1.0)
        self._add("setting", np.flatnonzero(sample.unsent > 0.5), 8.0)
        steady = np.maximum(believed.errors.steady[sensors.channel], LEAST_GAIN)
        classes = np.array(
            [f"{'flow' if s.kind.place == 'branch' else s.kind.accuracy} gain" for s in sensors.each]
        )
        self.gain_groups = list(dict.fromkeys(classes[read].tolist()))
        for name in self.gain_groups:
            self._add(name, own := np.flatnonzero(read & (classes == name)), steady[own])
        flows = np.flatnonzero(read & sensors.on_branch)
        self._add("flow offset", flows, UNMODELLED_FLOW * np.sqrt(mean_of(first.exact[:, flows] ** 2)) + 1e-9)
        self._add("kvar level", np.flatnonzero(sample.unread_kvar & ~sample.exports), KVAR_STD)
        self._add("shared kvar", np.arange(2 * sample.unread_kvar.any()), SHARED_KVAR_STD)
        self._add("exporter's slope", np.flatnonzero(sample.exports), 2 * KVAR_STD)
        self._add("exporter's offset", np.flatnonzero(sample.exports), 2 * KVAR_STD)
        self._add("exporter's sun", np.flatnonzero(sample.exports), 2 * KVAR_STD)  # load that its PV hides
        self._add("level", own := np.flatnonzero(sample.level_std), sample.level_std[own])
        self._add("gross gain", np.unique(sensors.meter_of[read]), 0.0)
        self._add("multiplier", np.flatnonzero((sample.level_std == 0) & (mean_of(sample.kw**2) > 0)), 0.0)
        self.unseen_taps: list[int] = []  # the transformers with no voltage meter beyond them
        self._series: dict[int, Complexes] = {}
        self._modes: dict[int, tuple[Complexes, Complexes]] = {}
        if of_model:
            self._add_the_network(first)
        self.first_std, self.value = self.std.copy(), np.zeros(len(self.std))
        self.gross = np.isin(self.group, list(GROSS))
        # Only the losses would tell a lone voltage meter's gain, and any flaw of the model would pass for it.
        if len(voltages := np.unique(sensors.meter_of[read & sensors.is_voltage])) == 1:
            self.gross[self.among("gross gain") & (self.target == voltages[0])] = False

    def _add(self, group: str, targets: Ints, std: Floats | float) -> None:
        self.group = np.append(self.group, [group] * len(targets))
        self.target = np.append(self.target, targets).astype(np.int64)
        self.std = np.append(self.std, np.broadcast_to(std, len(targets)))

    def _add_the_network(self, first: Solution) -> None:
        network, topology = first.network, first.topology
        controlled, drops, taps = {control.element for control in network.controls}, {}, []
        size_pu = np.abs(first.voltage_v[:: len(first.voltage_v) // 50 + 1]) / network.base_v
        for bus, above in topology.parent.items():
            elements, nodes = topology.graph.edges[above, bus]["elements"], topology.nodes_at
            if controlled.intersection(elements) or not (
                topology.customers_below[bus] and nodes[bus] and nodes[above]
            ):
                continue
            gap = size_pu[:, nodes[above]].mean(axis=1) - size_pu[:, nodes[bus]].mean(axis=1)
            for element in (e for e in elements if network.elements[e].kind in ("line", "transformer")):
                is_line = network.elements[element].kind == "line"
                drops[element] = _line_drop_pu(first, element) if is_line else 3 * gap.std() + LEAST_DROP_PU
                taps += [element] * (not is_line and len(elements) == 1)
        seen = sorted(
            sorted((e for e in drops if drops[e] >= LEAST_DROP_PU), key=lambda e: -drops[e])[:MOST_IMPEDANCES]
        )
        kinds = np.array([_impedance_group(network, element) for element in seen], dtype=str)
        for name in IMPEDANCES:
            self._add(name, np.array(seen, dtype=np.int64)[kinds == name], IMPEDANCE_STD)
        self._add("gross impedance", np.array(seen), 0.0)
        # A tap shows only against voltages on its other side.
        read = first.sensors.is_voltage & ~np.isnan(first.sample.values).all(axis=0)
        beyond = _tap_signs(first, np.array(taps, dtype=np.int64))[:, read] != 0
        self._add("tap", np.array(taps)[beyond.any(axis=1) & ~beyond.all(axis=1)], 0.0)
        self.unseen_taps = np.array(taps)[~beyond.any(axis=1)].tolist()
        for element in seen:
            self._series[element] = series_admittance(network, network.elements[element])
            left, singular, right = np.linalg.svd(self._series[element])
            kept = singular > 1e-6 * singular[0]
            self._modes[element] = left[:, kept], singular[kept, None] * right[kept]

    def among(self, *groups: str) -> Bools:
        return np.isin(self.group, groups)

    def by_target(self, size: int, *groups: str, values: Floats | None = None) -> Floats:
        """The sum of these groups' values at each of their targets."""
        own = self.among(*groups)
        return np.bincount(self.target[own], (self.value if values is None else values)[own], size).astype(
            float
        )

    def log_gain(self, values: Floats | None = None) -> Floats:
        """(sensor,)."""
        sensors = self.believed.sensors
        gross = self.by_target(len(sensors.meters), "gross gain", values=values)[sensors.meter_of]
        return self.by_target(len(sensors), *self.gain_groups, values=values) + gross * ~sensors.is_angle

    def network(self, values: Floats | None = None) -> Network:
        network = self.believed.network
        impedances, taps = (
            self.by_target(len(network.elements), *groups, values=values)
            for groups in ((*IMPEDANCES, "gross impedance"), ("tap",))
        )
        factors, turns = (
            {int(e): float(np.exp(logs[e])) for e in np.flatnonzero(logs)} for logs in (impedances, taps)
        )
        return rescaled(network, factors, turns, self._series)

    def kvar_line(self, sample: Sample, values: Floats | None = None) -> tuple[Floats, Floats]:
        """(customer,) the slope and the offset of unread kvar, in the meter's own kW."""
        count, plain = sample.kw.shape[1], sample.unread_kvar & ~sample.exports
        level, flatness = self.by_target(2, "shared kvar", values=values)
        slope = self.by_target(count, "kvar level", "exporter's slope", values=values) + plain * (
            level - flatness * _usual_ratio(sample)
        )
        offset = self.by_target(count, "exporter's offset", values=values) * sample.size_kw
        return sample.kvar_slope + slope, sample.kvar_offset + offset + plain * flatness * _usual_ratio(
            sample
        ) * sample.usual_kw

    def load_factor(self, values: Floats | None = None) -> Floats:
        """(customer,) the load over what the sample has."""
        return 1 + self.by_target(len(self.believed.rated_kva), "level", "multiplier", values=values)

    def hidden_kvar(self, sample: Sample, values: Floats | None = None) -> Floats:
        """(time, customer): that of the load which generation hides from the meter, beyond ``kvar_line``."""
        return sample.solar_kw * self.by_target(sample.kw.shape[1], "exporter's sun", values=values)

    def kva(self, sample: Sample, values: Floats | None = None) -> Complexes:
        slope, offset = self.kvar_line(sample, values)
        unread = slope * sample.kw + offset + self.hidden_kvar(sample, values)
        kvar = np.where(sample.unread_kvar, unread, sample.kvar)
        return np.asarray((sample.kw + 1j * kvar) * self.load_factor(values))

    def effects(self, solution: Solution) -> Effects:
        """Of a unit of each unknown, on what the model says that the sensors read."""
        sample, sensors, steps = solution.sample, solution.sensors, len(solution.exact)
        features, ones = EffectsBuilder(len(self.group)), np.ones((1, steps))
        by_kvar = solution.by_load.imag * self.load_factor()[:, None]

        def own(*groups: str) -> tuple[Ints, Ints]:
            unknowns = np.flatnonzero(self.among(*groups))
            return unknowns, self.target[unknowns]

        for name, patterns in (
            ("source", solution.by_source),
            ("unbalance", solution.by_source),
            ("setting", solution.by_setting),
        ):
            unknowns, targets = own(name)
            features.link(unknowns, features.add(patterns[targets], ones))
        unknowns, targets = own("flow offset")
        features.link(unknowns, features.add(np.eye(len(sensors))[targets], ones))
        unknowns, targets = own(*self.gain_groups)
        # A voltage's swing is too small to show its gain, and the model's errors would pass for that.
        level = solution.exact.mean(axis=0)
        scaled = np.where(sensors.is_voltage, level, solution.exact)
        added = features.add(np.eye(len(sensors))[targets], scaled.T[targets])
        features.link(unknowns, added)
        gross, meters = own("gross gain")
        features.link(gross[np.searchsorted(meters, sensors.meter_of[targets])], added)

        unknowns, targets = own("kvar level", "exporter's slope")
        added = features.add(by_kvar[targets], sample.kw.T[targets])
        features.link(unknowns, added)
        if len(shared := own("shared kvar")[0]):
            plain = ~sample.exports[targets]
            features.link(shared[0], added[plain])
            ratio = _usual_ratio(sample)
            features.link(shared[1], added[plain], -ratio[targets[plain]])
            features.link(
                shared[1],
                features.add((ratio * sample.usual_kw)[None, targets[plain]] @ by_kvar[targets[plain]], ones),
            )
        unknowns, targets = own("exporter's offset")
        features.link(unknowns, features.add(by_kvar[targets] * sample.size_kw[targets, None], ones))
        unknowns, targets = own("exporter's sun")
        features.link(unknowns, features.add(by_kvar[targets], sample.solar_kw.T[targets]))
        unknowns, targets = own("level", "multiplier")
        unit_kva = (solution.kva / self.load_factor())[:, targets]
        features.link(unknowns, features.add(*along_main_axis(solution.by_load[targets], unit_kva.T.conj())))

        unknowns, targets = own("tap")
        features.link(
            unknowns, features.add(_tap_signs(solution, targets) * level * sensors.is_voltage, ones)
        )
        unknowns, targets = own(*IMPEDANCES, "gross impedance")
        if len(targets):
            by_current, current_a, element = self._impedance_features(solution)
            added = features.add(*along_main_axis(by_current, current_a))
            for twin in (self.gross[unknowns], ~self.gross[unknowns]):
                order = np.argsort(targets[twin])
                features.link(unknowns[twin][order][np.searchsorted(targets[twin][order], element)], added)
        return features.effects()

    def _impedance_features(self, solution: Solution) -> tuple[Complexes, Complexes, Ints]:
        """More impedance acts as the element's own current, injected across it and taken from its meters."""
        network, sensors = solution.network, solution.sensors
        factor = np.exp(self.by_target(len(network.elements), *IMPEDANCES, "gross impedance"))
        turns = np.exp(self.by_target(len(network.elements), "tap"))
        metered: dict[int, list[tuple[int, list[int], complex]]] = {}
        slopes = sensors.conductor_slopes(solution.mean_v, solution.settings)[1]
        for sensor, node, slope in zip(sensors.conductor_sensor, sensors.conductor_node, slopes, strict=True):
            place = sensors.each[sensor].place
            metered.setdefault(network.element_index[branch_of(place)], []).append(
                (sensor, conductors_at(network, place)[node], slope)
            )
        patterns, entries, owner = [], [], list[int]()
        for element, (left, right) in self._modes.items():
            nodes = network.elements[element].nodes
            scale = np.where(np.arange(nodes.size) < nodes.shape[1], 1 / turns[element], 1.0)
            left, right = left * scale[:, None], right * scale / factor[element]
            pattern = left.T @ solution.by_injection[nodes.ravel()]
            for sensor, positions, slope in metered.get(element, ()):
                pattern[:, sensor] -= slope * left[positions].sum(axis=0)
            mode, position = np.nonzero(right * (nodes.ravel() != GROUND))
            entries.append((right[mode, position], len(owner) + mode, nodes.ravel()[position]))
            patterns.append(pattern)
            owner += [element] * len(pattern)
        value, row, column = map(np.concatenate, zip(*entries, strict=True))
        currents = sparse.csr_array((value, (row, column)), shape=(len(owner), len(network.nodes)))
        return np.vstack(patterns), currents @ solution.voltage_v.T, np.array(owner)


def _usual_ratio(sample: Sample) -> Floats:
    """The kvar per kW, of which some share is steady, as a motor's magnetising kvar is."""
    return np.where(np.abs(sample.kvar_slope) > KVAR_STD, sample.kvar_slope, KVAR_STD)


def _line_drop_pu(solution: Solution, element: int) -> float:
    near, far = solution.network.elements[element].nodes
    live = (near != GROUND) & (far != GROUND)
    drop = (solution.mean_v[near] - solution.mean_v[far]) / solution.network.base_v[near]
    return float(np.abs(drop[live]).max(initial=0.0))


def _impedance_group(network: Network, element: int) -> str:
    if network.elements[element].kind == "transformer":
        return "transformer"
    return (
        "primary line"
        if network.base_v[network.elements[element].nodes.max()] > PRIMARY_V
        else "service line"
    )


def _tap_signs(solution: Solution, transformers: Ints) -> Floats:
    """(transformer, sensor): -1 for the sensors that it feeds, or 1 if its first winding is the far one."""
    topology = solution.topology
    places, signs = (
        topology.numbers_of(solution.sensors.buses),
        np.zeros((len(transformers), len(solution.sensors))),
    )
    for row, element in zip(signs, transformers, strict=True):
        first, second = topology.buses(element)[:2]
        forward = topology.parent.get(second) == first
        row[topology.beyond(second if forward else first, places)] = -1 if forward else 1
    return signs
