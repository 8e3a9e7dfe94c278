"""The Jacobian of the readings by the unknowns, one zone at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimator.arrays import Complexes, Floats, Ints
from estimator.calibration.likelihood.hypothesis import Hypothesis, usual_kvar_per_kw
from estimator.calibration.likelihood.jacobian import Jacobian, JacobianBuilder, along_main_axis
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.sensitivities import Sensitivities
from estimator.calibration.likelihood.unknowns import CORES, END, GAINS, IMPEDANCES, MOVED, SHARED, Kind
from estimator.network import GROUND
from estimator.network.zones import Patterns

BY_CUSTOMER = (
    *(Kind.KVAR_PER_KW, Kind.EXPORTER_KVAR_PER_KW, Kind.EXPORTER_KVAR, Kind.EXPORTER_HIDDEN_KVAR),
    *(Kind.LOAD_LEVEL, Kind.MULTIPLIER),
)


@dataclass(frozen=True, eq=False)
class ZoneJacobian:
    unknowns: Ints  # (row,) in rising order: those of the zone, and those that every zone shares
    jacobian: Jacobian

    def of(self, unknowns: Ints) -> Jacobian:
        return self.jacobian.take(np.searchsorted(self.unknowns, unknowns))


@dataclass(frozen=True, eq=False)
class _Drop:
    """A feature of an impedance: ``amperes`` times ``series @ V`` more flows into the element's
    conductors."""

    element: int
    kind: Kind  # GROSS_IMPEDANCE stands for every factor on the whole impedance
    amperes: Complexes
    series: Complexes


class Derivatives:
    def __init__(
        self, hypothesis: Hypothesis, sample: Sample, slopes: Sensitivities, root_weight: Floats
    ) -> None:
        self._hypothesis, self._sample, self._slopes, self._root_weight = (
            hypothesis,
            sample,
            slopes,
            root_weight,
        )
        self._unknowns = unknowns = hypothesis.unknowns
        self._metered_kva = hypothesis.metered_kva(sample)
        self._load_factor = hypothesis.load_factor(sample.time_ns)
        self._factors = hypothesis.impedances.factors(unknowns, END)
        self._first_sensor = np.array([meter.sensors[0] for meter in hypothesis.recorded.sensors.meters])
        self.zone_of_unknown = np.where(unknowns.among(*SHARED), -1, 0)
        for kinds, zones in (
            ((*GAINS, Kind.FLOW_OFFSET), slopes.zone_of_sensor),
            ((Kind.GROSS_GAIN,), slopes.zone_of_sensor[self._first_sensor]),
            (BY_CUSTOMER, slopes.zone_of_customer),
            ((*IMPEDANCES, Kind.GROSS_IMPEDANCE, Kind.TAP), slopes.zone_of_element),
            ((Kind.SETTING,), slopes.zone_of_control),
        ):
            own = unknowns.among(*kinds)
            self.zone_of_unknown[own] = zones[unknowns.target[own]]
        for place in slopes.earlier_places:
            own = unknowns.among(*MOVED) & (unknowns.target == place.connection)
            self.zone_of_unknown[own] = slopes.zone_of_place(place)

    def of_zone(self, zone: int) -> ZoneJacobian:
        unknowns = self._unknowns
        rows = np.flatnonzero((self.zone_of_unknown == zone) | (self.zone_of_unknown < 0))
        builder, table = (
            JacobianBuilder(self._root_weight),
            _Rows(rows, unknowns.kind[rows], unknowns.target[rows]),
        )
        if zone == 0:
            own, parts = table.of(Kind.SOURCE, Kind.UNBALANCE)
            builder.link(own, builder.add(self._slopes.of_source)[parts])
        own, controls = table.of(Kind.SETTING)
        builder.link(own, builder.add(self._slopes.of_settings(zone, controls)))
        self._add_gains(builder, table, zone)
        self._add_loads(builder, table, zone)
        self._add_moved(builder, table)
        self._add_taps(builder, table, zone)
        self._add_cores(builder, table, zone)
        self._add_impedances(builder, table, zone)
        return ZoneJacobian(rows, builder.build(rows))

    def _holding(self, own: Ints) -> Floats:
        """(unknown, time): 1 while each one holds."""
        unknowns, time_ns = self._unknowns, self._sample.time_ns
        return np.asarray(
            (unknowns.since_ns[own, None] <= time_ns) & (time_ns < unknowns.until_ns[own, None]), float
        )

    def _add_gains(self, builder: JacobianBuilder, table: "_Rows", zone: int) -> None:
        sensors, exact = self._slopes.solution.sensors, self._slopes.solution.exact
        own, flows = table.of(Kind.FLOW_OFFSET)
        builder.link(own, builder.add(self._slopes.of_sensors(zone, flows)))
        own, read = table.of(*GAINS)
        # A voltage's swing is too small to show its gain, and the model's errors would pass for that swing.
        series = np.where(sensors.is_voltage[read], exact[:, read].mean(axis=0), exact[:, read]).T
        patterns = self._slopes.of_sensors(zone, read)
        builder.link(own, features := builder.add(patterns, series))
        gross, meters = table.of(Kind.GROSS_GAIN)
        row, sensor = np.nonzero(meters[:, None] == sensors.meter_of[read])
        dated = self._unknowns.is_dated[gross[row]]
        builder.link(gross[row[~dated]], features[sensor[~dated]])
        own, sensor = gross[row[dated]], sensor[dated]
        patterns = Patterns(patterns.columns, patterns.values[sensor])
        builder.link(own, builder.add(patterns, series[sensor] * self._holding(own)))

    def _add_loads(self, builder: JacobianBuilder, table: "_Rows", zone: int) -> None:
        sample, slopes = self._sample, self._slopes

        def add(customers: Ints, kva: Complexes | complex, series: Floats) -> tuple[Ints, Ints]:
            """Add the features of each customer's drawing ``kva`` times its row of ``series``. Return each
            feature's position among the customers, and its number."""
            earlier = slopes.of_earlier_loads(zone, customers, kva)
            before = series[earlier.position] * (sample.time_ns < earlier.until_ns[:, None])
            features = (
                builder.add(slopes.of_loads(zone, customers, kva), series),
                builder.add(earlier.difference, before),
            )
            return np.append(np.arange(len(customers)), earlier.position), np.concatenate(features)

        def add_kvar(customers: Ints, series: Floats) -> tuple[Ints, Ints]:
            return add(customers, 1j, (series * self._load_factor[:, customers]).T)

        own, plain = table.of(Kind.KVAR_PER_KW)
        position, features = add_kvar(plain, sample.kw[:, plain])
        builder.link(own[position], features)
        for shared in table.of(Kind.SHARED_KVAR_PER_KW)[0]:
            builder.link(shared, features)
        for shared in table.of(Kind.SHARED_CONSTANT_KVAR)[0]:
            ratio, each = usual_kvar_per_kw(sample)[plain], slopes.of_loads(zone, plain, 1j)
            kvar = ratio * sample.usual_kw[plain] * self._load_factor[:, plain].mean(axis=0)
            builder.link(shared, features, -ratio[position])
            builder.link(shared, builder.add(Patterns(each.columns, kvar[None] @ each.values)))
            earlier = slopes.of_earlier_loads(zone, plain, 1j * kvar)
            before = (sample.time_ns < earlier.until_ns[:, None]).astype(float)
            builder.link(shared, builder.add(earlier.difference, before))
        for kind, series in (
            (Kind.EXPORTER_KVAR_PER_KW, sample.kw),
            (Kind.EXPORTER_KVAR, np.broadcast_to(sample.size_kw, sample.kw.shape)),
            (Kind.EXPORTER_HIDDEN_KVAR, sample.solar_kw),
        ):
            own, exporters = table.of(kind)
            if len(own):
                position, features = add_kvar(exporters, series[:, exporters])
                builder.link(own[position], features)
        own, customers = table.of(Kind.LOAD_LEVEL, Kind.MULTIPLIER)
        direction, size = along_main_axis(self._metered_kva[:, customers].T)
        position, features = add(customers, direction, size * self._holding(own))
        builder.link(own[position], features)

    def _add_moved(self, builder: JacobianBuilder, table: "_Rows") -> None:
        own, connections = table.of(*MOVED)
        for place in self._slopes.earlier_places:
            if len(rows := own[connections == place.connection]):
                before = (self._sample.time_ns < place.until_ns).astype(float)
                builder.link(rows, builder.add(self._slopes.of_moved(place), before))

    def _add_taps(self, builder: JacobianBuilder, table: "_Rows", zone: int) -> None:
        """More turns on the first winding act as an ideal transformer that lowers that winding's voltage."""
        own, transformers = table.of(Kind.TAP)
        changes = [self._slopes.raised(k, -1.0 * self._first_terminal(k)) for k in transformers]
        builder.link(own, builder.add(self._slopes.of_elements(zone, changes), self._holding(own)))

    def _add_cores(self, builder: JacobianBuilder, table: "_Rows", zone: int) -> None:
        """The cores of a zone's inferred transformers draw a nearly constant current."""
        slopes, cores = self._slopes, self._hypothesis.impedances.cores
        voltage_v = {
            element: slopes.voltage_v[slopes.network.elements[element].nodes.ravel()]
            for element in cores
            if slopes.zone_of_element[element] == zone
        }
        for kind in CORES if voltage_v else ():
            changes = []
            for element, own_v in voltage_v.items():
                shunt = cores[element].real if kind == Kind.NO_LOAD_LOSS else 1j * cores[element].imag
                changes.append((element, shunt @ own_v))
            each = slopes.of_elements(zone, changes)
            together = Patterns(each.columns, each.values.sum(axis=0, keepdims=True))
            builder.link(table.of(kind)[0], builder.add(together))

    def _first_terminal(self, element: int) -> Floats:
        nodes = self._slopes.network.elements[element].nodes
        return np.asarray(np.arange(nodes.size) < nodes.shape[1], dtype=float)

    def _add_impedances(self, builder: JacobianBuilder, table: "_Rows", zone: int) -> None:
        gross, elements = table.of(Kind.GROSS_IMPEDANCE)
        if not len(gross):
            return
        network, kind_of = self._slopes.network, self._hypothesis.impedances.kind
        shaped, classes = table.of(Kind.REACTANCE, Kind.NEUTRAL)
        shaped_classes = set(classes[self._unknowns.std[shaped] > 0].tolist())
        drops = [drop for k in elements.tolist() for drop in self._drops(k, kind_of[k] in shaped_classes)]
        nodes = [network.elements[drop.element].nodes.ravel() for drop in drops]
        node, row = np.concatenate(nodes), np.repeat(np.arange(len(drops)), [len(own) for own in nodes])
        entries = (
            np.concatenate([drop.series for drop in drops]) * (node != GROUND),
            (row, np.maximum(node, 0)),
        )
        series = self._slopes.solution.series_of(
            sparse.csr_array(entries, shape=(len(drops), len(network.nodes)))
        )

        # Only the part of a current that is off its usual angle tells a reactance from a resistance. That
        # matters for three-phase lines, and between a transformer and its services if their kvar is read.
        axis, along = along_main_axis(series)
        element, kind = (np.array([getattr(drop, name) for drop in drops]) for name in ("element", "kind"))
        is_three_phase = np.isin(element, list(self._hypothesis.impedances.constants))
        is_shaped = is_three_phase & np.isin(kind_of[element], list(shaped_classes))
        both = np.flatnonzero(is_shaped | np.isin(element, self._carrying_read_kvar(elements)))
        across = (series[both] * axis[both, None].conj()).imag
        which, axis = np.append(np.arange(len(drops)), both), np.append(axis, 1j * axis[both])
        changes = [(drops[k].element, drops[k].amperes * turn) for k, turn in zip(which, axis, strict=True)]
        features = builder.add(self._slopes.of_elements(zone, changes), np.vstack([along, across]))

        element, kind = element[which], kind[which]
        whole = kind == Kind.GROSS_IMPEDANCE
        for own, targets in (table.of(*IMPEDANCES), (gross, elements)):
            order = np.argsort(targets)
            builder.link(own[order][np.searchsorted(targets[order], element[whole])], features[whole])
        for shared, of in (
            (Kind.ALL_IMPEDANCES, whole),
            *((k, kind == k) for k in (Kind.REACTANCE, Kind.NEUTRAL)),
        ):
            for own, target in zip(*table.of(shared), strict=True):
                builder.link(own, features[of & (kind_of[element] == target)])

    def _carrying_read_kvar(self, elements: Ints) -> list[int]:
        """Those of some elements that are transformers or low-voltage lines, and feed a meter of kvar."""
        topology = self._slopes.solution.topology
        own = elements[self._hypothesis.impedances.kind[elements] != Kind.PRIMARY_LINE].tolist()
        return [k for k in own if not self._sample.unread_kvar[topology.customers_fed_by(k)].all()]

    def _drops(self, element: int, with_constants: bool) -> Iterator[_Drop]:
        """More impedance dZ changes the current I through an element by -Z⁻¹ dZ I."""
        impedances, factors = self._hypothesis.impedances, self._factors
        if element in impedances.modes:
            left, right = impedances.modes[element]
            scale = factors.turns[element] ** -self._first_terminal(element)
            for amperes, series in zip(left.T, right, strict=True):
                yield _Drop(
                    element,
                    Kind.GROSS_IMPEDANCE,
                    -amperes * scale,
                    series * scale / factors.impedance[element],
                )
            return
        constants, admittance = (
            impedances.constants[element],
            self._slopes.network.elements[element].admittance,
        )
        size = len(constants.through_neutral)
        ends = np.vstack([np.eye(size), -np.eye(size)])
        into = -ends @ admittance[:size, size:]  # (conductor, phase): the amperes for a volt along each phase
        for phase in range(size):
            yield _Drop(element, Kind.GROSS_IMPEDANCE, -into[:, phase], ends[:, phase].astype(complex))
        if with_constants:
            by_ohm, current = -into * factors.impedance[element], into.T  # the line is reciprocal
            reactance_ohm = 1j * factors.reactance[element] * constants.phases_ohm.imag
            for phase in range(size):
                yield _Drop(element, Kind.REACTANCE, by_ohm @ reactance_ohm[:, phase], current[phase])
            through = constants.through_neutral
            yield _Drop(element, Kind.NEUTRAL, by_ohm @ through * constants.neutral_ohm, through @ current)


@dataclass(frozen=True, eq=False)
class _Rows:
    """A zone's part of the table of unknowns."""

    unknowns: Ints
    kind: Ints
    target: Ints

    def of(self, *kinds: int) -> tuple[Ints, Ints]:
        """The unknowns of these kinds, and their targets."""
        own = np.isin(self.kind, kinds)
        return self.unknowns[own], self.target[own]
