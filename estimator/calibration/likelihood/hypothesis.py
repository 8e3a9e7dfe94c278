"""One hypothesis about the network and the meters, and the readings that it leads one to expect."""

from dataclasses import dataclass, field, replace

import numpy as np

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.impedances import Impedances
from estimator.calibration.likelihood.priors import INFERRED_IMPEDANCE_STD, KVAR_STD
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.sensitivities import EarlierPlace, Nodes
from estimator.calibration.likelihood.solution import Solution
from estimator.calibration.likelihood.unknowns import ALWAYS, END, GAINS, MOVED, Kind, Unknowns
from estimator.network import Network
from estimator.network.edits import Connection, reconnected
from estimator.network.topology import Topology

KEPT_TOPOLOGIES = 4
"""One is kept for each period between two dated changes, but no more than this: they are large."""


@dataclass(frozen=True)
class Wiring:
    """Where a connection hangs: on ``nodes`` at the end of the history, and before a date on others."""

    nodes: Nodes
    earlier: Nodes = ()
    since_ns: int = ALWAYS[0]

    @classmethod
    def dated(cls, earlier: Nodes, since_ns: int, nodes: Nodes) -> "Wiring":
        return cls(nodes) if earlier == nodes else cls(nodes, earlier, since_ns)

    def at(self, time_ns: int) -> Nodes:
        return self.nodes if time_ns >= self.since_ns else self.earlier

    def share_on(self, nodes: Nodes, time_ns: Ints) -> Floats:
        """(time,): 1 where it hangs on these nodes, and 0 elsewhere."""
        return np.where(time_ns >= self.since_ns, self.nodes == nodes, self.earlier == nodes).astype(float)


@dataclass(eq=False)
class Hypothesis:
    """The recorded model, with values for its unknowns and other wirings for some of its connections."""

    recorded: MeteredNetwork
    impedances: Impedances
    unknowns: Unknowns
    connections: list[Connection]  # all that could be wrong
    rewired: dict[int, Wiring] = field(default_factory=dict)  # by index, those that differ from the record
    topologies: dict[frozenset, Topology] = field(default_factory=dict)  # the last few, shared among copies

    def copy(self) -> "Hypothesis":
        return replace(self, unknowns=self.unknowns.copy(), rewired=dict(self.rewired))

    def wiring(self, connection: int) -> Wiring:
        return self.rewired.get(connection) or Wiring(self.connections[connection].choices[0])

    def is_inferred_service(self, connection: int) -> bool:
        """Whether a connection is that of a service line which the model lacks."""
        own = self.connections[connection]
        if own.kind != "pairing" or own.element is None:
            return False
        return self.recorded.network.elements[own.element].inferred

    def is_shared(self, connection: int) -> bool:
        """Whether a service ends the history on a neighbour's house, or on an inferred pole."""
        return self.wiring(connection).nodes not in self.connections[connection].choices

    def rewire(self, connection: int, wiring: Wiring) -> None:
        if self.wiring(connection).earlier != wiring.earlier:
            moved = self.unknowns.among(*MOVED) & (self.unknowns.target == connection)
            self.unknowns.hold_at_zero(moved)
            self.unknowns.std[moved] = self.unknowns.first_std[moved] * bool(wiring.earlier)
        self.rewired.pop(connection, None)
        if wiring != self.wiring(connection):
            self.rewired[connection] = wiring

    def add_inferred_lines(self, network: Network) -> Ints:
        """Take as recorded a network that has more lines after the present ones. Return their unknowns."""
        lines = np.arange(len(self.recorded.network.elements), len(network.elements))
        self.recorded, self.topologies = MeteredNetwork(network, self.recorded.metering), {}
        self.impedances = Impedances(
            network, [*np.flatnonzero(self.impedances.kind).tolist(), *lines.tolist()]
        )
        self.unknowns.add(Kind.GROSS_IMPEDANCE, lines, 0.0)
        self.unknowns.add(Kind.INFERRED_SERVICE, lines, INFERRED_IMPEDANCE_STD)
        return np.arange(len(self.unknowns) - len(lines), len(self.unknowns))

    def network(self, at_ns: int = END) -> Network:
        network = self.impedances.network(self.impedances.factors(self.unknowns, at_ns))
        return reconnected(network, ((self.connections[k], own.at(at_ns)) for k, own in self.rewired.items()))

    def topology(self, at_ns: int = END) -> Topology:
        network, key = self.network(at_ns), frozenset((k, own.at(at_ns)) for k, own in self.rewired.items())
        known = self.topologies.pop(key, None) or (None if key else self.recorded.topology)
        self.topologies[key] = known.with_admittances_of(network) if known else Topology(network)
        while len(self.topologies) > min(KEPT_TOPOLOGIES, 1 + len(self.network_dates_ns())):
            del self.topologies[next(iter(self.topologies))]
        return self.topologies[key]

    def network_dates_ns(self) -> list[int]:
        """The times at which the network changes, in order."""
        unknowns = self.unknowns
        taps = np.flatnonzero(unknowns.among(Kind.TAP) & unknowns.is_dated & (unknowns.value != 0))
        return sorted(
            {
                *map(unknowns.date_ns, taps.tolist()),
                *(own.since_ns for own in self.rewired.values() if own.earlier),
            }
        )

    def earlier_places(self, topology: Topology) -> list[EarlierPlace]:
        """Of the connections that changed within the history. ``topology`` is the network at its end."""
        return [
            EarlierPlace(
                index, self.connections[index].customers(topology), own.earlier, own.nodes, own.since_ns
            )
            for index, own in self.rewired.items()
            if own.earlier
        ]

    def kvar_line(self, sample: Sample) -> tuple[Floats, Floats]:
        """(customer,): the slope and the offset of unread kvar, as a line in the meter's own kW."""
        unknowns, count, plain = self.unknowns, sample.kw.shape[1], sample.unread_kvar & ~sample.exports
        constant = unknowns.total(1, Kind.SHARED_CONSTANT_KVAR) * usual_kvar_per_kw(sample) * plain
        slope = unknowns.total(count, Kind.KVAR_PER_KW, Kind.EXPORTER_KVAR_PER_KW)
        slope += plain * unknowns.total(1, Kind.SHARED_KVAR_PER_KW) - constant
        offset = unknowns.total(count, Kind.EXPORTER_KVAR) * sample.size_kw + constant * sample.usual_kw
        return sample.kvar_slope + slope, sample.kvar_offset + offset

    def hidden_kvar(self, sample: Sample) -> Floats:
        """(time, customer): the kvar of the load that generation hides from the meter."""
        return sample.solar_kw * self.unknowns.total(sample.kw.shape[1], Kind.EXPORTER_HIDDEN_KVAR)

    def metered_kva(self, sample: Sample) -> Complexes:
        """(time, customer): the loads as their meters show them, with unread kvar filled in."""
        slope, offset = self.kvar_line(sample)
        unread = slope * sample.kw + offset + (self.hidden_kvar(sample) if sample.exports.any() else 0.0)
        return np.asarray(sample.kw + 1j * np.where(sample.unread_kvar, unread, sample.kvar))

    def load_factor(self, time_ns: Ints) -> Floats:
        """(time or 1, customer): each load over its ``metered_kva``."""
        count = len(self.recorded.rated_kva)
        return (
            1
            + self.unknowns.total(count, Kind.LOAD_LEVEL)
            + self.unknowns.course(count, Kind.MULTIPLIER, time_ns)
        )

    def kva(self, sample: Sample) -> Complexes:
        return np.asarray(self.metered_kva(sample) * self.load_factor(sample.time_ns))

    def log_gain(self, time_ns: Ints) -> Floats:
        """(time or 1, sensor)."""
        sensors = self.recorded.sensors
        gross = self.unknowns.course(len(sensors.meters), Kind.GROSS_GAIN, time_ns)[:, sensors.meter_of]
        return np.asarray(self.unknowns.total(len(sensors), *GAINS) + gross * ~sensors.is_angle)

    @property
    def mean_source(self) -> Complexes:
        """(sequence,): the source's mean deviation from the record."""
        return self.unknowns.total(2 * len(self.recorded.network.emf_v), Kind.SOURCE, Kind.UNBALANCE).view(
            complex
        )

    def unknown_settings(self, sample: Sample) -> Bools:
        """(time, control): those that are not reported, or whose control's reports are not trusted."""
        unknowns = self.unknowns
        return np.asarray(
            sample.unreported | (unknowns.first_std + unknowns.std > 0)[unknowns.among(Kind.SETTING)]
        )

    def solve(self, sample: Sample, settings: Floats, source: Complexes) -> Solution:
        """The network as it is at the end of the history, at every step of the sample."""
        return Solution(self.recorded, self.topology(), self.kva(sample), settings, self.mean_source + source)

    def restated(self, sample: Sample, solution: Solution) -> Floats:
        """(time, sensor): what meters without gains would have read, had the network always been as it
        ends."""
        values, start = sample.values / np.exp(self.log_gain(sample.time_ns)), 0
        assert solution.source is not None
        for date_ns in self.network_dates_ns():
            steps = slice(start, start := int(np.searchsorted(sample.time_ns, date_ns)))
            if steps.stop > steps.start:
                inputs = solution.kva[steps], solution.settings[steps], solution.source[steps]
                then = Solution(self.recorded, self.topology(date_ns - 1), *inputs)
                values[steps] += np.where(then.solved[:, None], solution.exact[steps] - then.exact, np.nan)
        return np.asarray(values)

    def residual(self, sample: Sample, solution: Solution) -> Floats:
        """(time, sensor): the restated readings less the solution's."""
        residual, angles = self.restated(sample, solution) - solution.exact, solution.sensors.is_angle
        residual[:, angles] = (residual[:, angles] + np.pi) % (2 * np.pi) - np.pi
        residual[~solution.solved] = np.nan
        return residual - self.unknowns.total(len(angles), Kind.FLOW_OFFSET)


def usual_kvar_per_kw(sample: Sample) -> Floats:
    """(customer,): the kvar per kW of which some share is constant, as a motor's magnetising kvar is."""
    return np.where(np.abs(sample.kvar_slope) > KVAR_STD, sample.kvar_slope, KVAR_STD)
