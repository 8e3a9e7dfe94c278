"""Hanging a lateral, a transformer or a customer somewhere else, and what that would do to the readings.

A reconnection has two effects. The meters beyond it follow the voltage of the new place, and its load moves
from the old place to the new one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from estimator.arrays import Bools, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.calibration.likelihood.jacobian import Jacobian, JacobianBuilder, along_main_axis, widened
from estimator.calibration.likelihood.sensitivities import Nodes
from estimator.calibration.likelihood.unknowns import DATE_LOG_ODDS, END, Kind
from estimator.calibration.search.candidates import Candidate
from estimator.calibration.search.dating import best_date, change_point, strongest_span
from estimator.calibration.search.gross_errors import voltage_sensors
from estimator.measurements.sensors import branch_of
from estimator.network.edits import Connection, drop_connections, pairing_connections, phase_connections
from estimator.network.zones import Patterns
from estimator.statistics import group_means

LOG_ODDS = {"phase": 8.0, "pairing": 10.0}
"""Against the record's being wrong in one given way, with a margin for what the likelihood leaves out."""

TRIED, LEAST_SIGMAS = 150, 2.5
"""In each zone and round, so many mappings are weighed in full, if the voltages hint at them so strongly."""

LEAST_FIT = 0.7
"""A customer leaves its recorded transformer only if the readings show this share of the expected change.
Behind a transformer whose secondaries are wrong, a false mapping can beat the record with about half."""

TRUNK_CUSTOMERS = 15
"""A line or a lateral that feeds more customers than this moves the voltages of other zones."""

MASKED_SHARE = 0.5
"""Those zones' unknowns are not integrated out, and may absorb this share of such a lateral's wrong phase."""

SAME_PHASE_DEG = 20.0

DATED_MARGIN = 1.2
"""While other errors remain, some date always fits a little better. So a date must win by this factor."""

DATED_SIGMAS = 4.0
"""A date is weighed in full if, in quadrature, it adds so many deviations to that hint."""


def open_connections(recorded: MeteredNetwork) -> list[Connection]:
    """Every connection that could be wrong. A sensor on a branch or a bus states its own phase."""
    topology, sensors = recorded.topology, recorded.sensors
    fixed = topology.numbers_of(np.array(sensors.buses)[~sensors.at_customer])
    metered = {recorded.network.element_index[branch_of(meter.place)] for meter in recorded.flow_meters}
    found = [*phase_connections(topology), *pairing_connections(topology)]
    elements = {connection.element for connection in found}
    found += [drop for drop in drop_connections(topology) if drop.element not in elements]
    return [
        c
        for c in found
        if c.element not in metered and not (c.below and topology.beyond(c.below, fixed).any())
    ]


def is_labelled_by_meter(hypothesis: Hypothesis, connection: Connection) -> bool:
    """Whether it is one phase of a meter that reports each. Such a phase is not taken from the records."""
    return connection.customer is not None and bool(
        hypothesis.recorded.network.customers[connection.customer].part_of
    )


@dataclass(frozen=True)
class Reconnection:
    connection: int
    wiring: Wiring

    def make(self, hypothesis: Hypothesis, size: float) -> None:
        hypothesis.rewire(self.connection, self.wiring)


@dataclass(frozen=True, eq=False)
class Hop:
    """A connection's being on other nodes than those where the history ends."""

    row: int  # of the Jacobian that it is a part of
    connection: Connection
    start: Nodes
    end: Nodes
    share: Floats | float = 1.0  # (time,) 1 where it begins to be there, and -1 where it ceases to


class Reconnections:
    """The reconnections of one fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._hypothesis, self._topology = fit, fit.hypothesis, fit.solution.topology
        slopes = fit.slopes
        self.zone_of = np.array(
            [
                slopes.zone_of_customer[c.customer]
                if c.element is None
                else slopes.zone_of_element[c.element]
                for c in fit.hypothesis.connections
            ],
            dtype=np.int64,
        )

    def customers(self, connection: Connection) -> Ints:
        """Those that a connection feeds."""
        return connection.customers(self._topology)

    def _choice(self, connection: Connection, nodes: Nodes) -> Nodes:
        """The choice that some nodes stand for: for a neighbour's house, the transformer that feeds it."""
        if not nodes or nodes in connection.choices:
            return nodes
        bus = self._topology.secondary_above(self._topology.bus_of[nodes[0]])
        return next((own for own in connection.choices if self._topology.bus_of[own[0]] == bus), nodes)

    def candidates(self, zone: int, log_odds: dict[str, float]) -> dict[Reconnection, Candidate]:
        """Every other phase, every way to undo a change, and the mappings and dates that the voltages hint
        at.

        ``log_odds`` has the kinds of connection that may change, each with the odds against a wrong record.
        """
        hypothesis, options = self._hypothesis, []
        for index in np.flatnonzero(self.zone_of == zone).tolist():
            connection, wiring = hypothesis.connections[index], hypothesis.wiring(index)
            customers = self.customers(connection)
            is_seen = voltage_sensors(self._fit, customers).size or (
                connection.kind == "phase" and customers.size
            )
            if connection.kind in log_odds and (is_seen or index in hypothesis.rewired):
                options += [
                    (index, n)
                    for n in connection.choices
                    if wiring.earlier or n != self._choice(connection, wiring.nodes)
                ]
        if not options:
            return {}
        lasting, dated = self._hints(zone, options)
        hinted = set(
            np.argsort(-lasting, kind="stable")[: min(TRIED, (lasting > LEAST_SIGMAS).sum())].tolist()
        )
        changes = [
            Reconnection(index, Wiring(nodes))
            for k, (index, nodes) in enumerate(options)
            if k in hinted or index in hypothesis.rewired or hypothesis.connections[index].kind == "phase"
        ]
        dated += self._dated_phases(zone, changes)
        return {change: self._candidate(change, log_odds) for change in (*changes, *dated)}

    def _dated_phases(self, zone: int, changes: list[Reconnection]) -> list[Reconnection]:
        """The dates at which another phase begins or ceases to fit. Unlike ``_hints``, this hears the
        flows."""
        fit, hypothesis = self._fit, self._hypothesis
        changes = [
            change
            for change in changes
            if hypothesis.connections[change.connection].kind == "phase"
            and not hypothesis.wiring(change.connection).earlier
        ]
        if not changes:
            return []
        jacobian = self.jacobian(zone, changes)
        score, information = (
            jacobian.step_scores(fit.posterior.weighted_after),
            jacobian.step_information(fit.weights.precision),
        )
        (sigmas, steps), found = change_point(score, information), []
        for k in np.argsort(-sigmas, kind="stable")[: min(TRIED // 10, (sigmas > DATED_SIGMAS).sum())]:
            now, step = hypothesis.wiring(changes[k].connection).nodes, steps[k]
            before, after = (
                score[k, part].sum() / information[k, part].sum() for part in (slice(step), slice(step, None))
            )
            earlier, later = (
                (now, changes[k].wiring.nodes) if after > before else (changes[k].wiring.nodes, now)
            )
            found.append(
                Reconnection(
                    changes[k].connection, Wiring.dated(earlier, int(fit.sample.time_ns[step]), later)
                )
            )
        return found

    def _hints(self, zone: int, options: list[tuple[int, Nodes]]) -> tuple[Floats, list[Reconnection]]:
        """By how many deviations the meters beyond each option follow its voltage; and the dates at which
        some began or ceased to. Only the swings within each day count, since a gain absorbs any level."""
        fit, hypothesis, block = self._fit, self._hypothesis, self._fit.sample.block
        indices, owner = np.unique([index for index, _ in options], return_inverse=True)
        wirings = [hypothesis.wiring(index) for index in indices.tolist()]
        places = {nodes: k for k, nodes in enumerate({*(n for _, n in options), *(w.nodes for w in wirings)})}
        level = np.log(np.abs(fit.solution.series_of(fit.slopes.across(list(places)))) + 1e-9)
        level = (
            level - group_means(level.T, block, block.max() + 1, weight=1e-9).T[:, block]
        ) * fit.weights.root_weight
        present = level[[places[wiring.nodes] for wiring in wirings]]
        for row, wiring in zip(present, wirings, strict=True):
            if wiring.earlier in places:
                np.copyto(row, level[places[wiring.earlier]], where=fit.sample.time_ns < wiring.since_ns)

        follow = self._following(
            zone, [(hypothesis.connections[k], w.nodes) for k, w in zip(indices, wirings, strict=True)]
        )
        swing = level[[places[nodes] for _, nodes in options]] - present[owner]
        score = swing * (follow.values @ fit.posterior.weighted_after[:, follow.columns].T)[owner]
        information = swing**2 * fit.weights.precision.squares(follow)[owner, None]
        starts = np.flatnonzero(np.diff(block, prepend=-1))
        daily_score, daily_information = (
            np.add.reduceat(part, starts, axis=1) for part in (score, information)
        )
        lasting = daily_score.sum(axis=1) / np.sqrt(daily_information.sum(axis=1) + 1e-30)
        if len(starts) < 2:
            return lasting, []
        gain = strongest_span(daily_score, daily_information)[0] ** 2 - np.maximum(lasting, 0) ** 2
        best = np.argsort(-gain, kind="stable")[: min(TRIED // 3, (gain > DATED_SIGMAS**2).sum())]
        dated = []
        for k, step, is_since in zip(best, *strongest_span(score[best], information[best])[1:], strict=True):
            (index, nodes), now, date_ns = options[k], wirings[owner[k]], int(fit.sample.time_ns[step])
            before, after = (now.earlier or now.nodes, nodes) if is_since else (nodes, now.nodes)
            if (before, after) != (now.earlier, now.nodes) and (
                wiring := Wiring.dated(before, date_ns, after)
            ) != now:
                dated.append(Reconnection(index, wiring))
        return lasting, dated

    def _candidate(self, change: Reconnection, log_odds: dict[str, float]) -> Candidate:
        connection, now = (
            self._hypothesis.connections[change.connection],
            self._hypothesis.wiring(change.connection),
        )
        odds = (LOG_ODDS if is_labelled_by_meter(self._hypothesis, connection) else log_odds)[connection.kind]

        def against(wiring: Wiring) -> float:
            wrong = {self._choice(connection, nodes) for nodes in (wiring.nodes, wiring.earlier)} - {
                (),
                connection.choices[0],
            }
            if wiring.earlier:  # a change on a date is rare, however poor the records are
                return max(LOG_ODDS[connection.kind], odds * len(wrong)) + DATE_LOG_ODDS
            return odds * len(wrong)

        customers = self.customers(connection)
        has_voltage = bool(voltage_sensors(self._fit, customers).size)
        if connection.kind == "pairing":  # it bears on all the customers of both transformers
            buses = (self._topology.bus_of[wiring.nodes[0]] for wiring in (now, change.wiring))
            customers = np.concatenate([customers, *map(self._topology.customers_beyond, buses)])
        subject = ("connection", change.connection)
        log_prior = against(now) - against(change.wiring)
        margin = DATED_MARGIN if change.wiring.earlier else 1.0
        least = LEAST_FIT * (connection.kind == "pairing" and log_prior < 0)
        is_large = connection.kind == "phase" and len(customers) > TRUNK_CUSTOMERS
        is_masked = is_large and len(self._fit.slopes.zones) > 1 and not change.wiring.earlier
        return Candidate(
            change,
            log_prior,
            customers,
            subject,
            has_voltage,
            least=least,
            scatter=margin,
            masked=MASKED_SHARE * is_masked,
        )

    def jacobian(self, zone: int, changes: Sequence[Reconnection]) -> Jacobian:
        """A row for each change: what it would do to the readings."""
        hops, time_ns = [], self._fit.sample.time_ns
        for row, change in enumerate(changes):
            connection, now = (
                self._hypothesis.connections[change.connection],
                self._hypothesis.wiring(change.connection),
            )
            for nodes in sorted({now.earlier, change.wiring.earlier, change.wiring.nodes} - {(), now.nodes}):
                share = change.wiring.share_on(nodes, time_ns) - now.share_on(nodes, time_ns)
                hops.append(Hop(row, connection, now.nodes, nodes, share))
        return self.of_hops(zone, hops, len(changes))

    def of_hops(self, zone: int, hops: Sequence[Hop], rows: int, whole: bool = False) -> Jacobian:
        """The rows that some hops add up to; with ``whole``, even the part that other zones could absorb."""
        fit, slopes = self._fit, self._fit.slopes
        builder, row = JacobianBuilder(fit.weights.root_weight), np.array([hop.row for hop in hops])
        share = np.array([np.broadcast_to(hop.share, len(fit.sample.kw)) for hop in hops])
        share = share if whole else share * [self._without_outliers(hop) for hop in hops]
        start, end = slopes.across([hop.start for hop in hops]), slopes.across([hop.end for hop in hops])
        follow = self._following(zone, [(hop.connection, hop.start) for hop in hops])
        rise = np.abs(fit.solution.series_of(end)) / np.abs(fit.solution.series_of(start)) - 1
        rise += self._earlier_taps([hop.end for hop in hops]) - self._earlier_taps(
            [hop.start for hop in hops]
        )

        fed = [self.customers(hop.connection) for hop in hops]
        customers, position = np.unique(np.concatenate(fed), return_inverse=True)
        member = np.ones(len(position)), position, np.cumsum([0, *map(len, fed)])
        direction, size = along_main_axis(
            sparse.csr_array(member, shape=(len(hops), len(customers)))
            @ np.ascontiguousarray(fit.solution.kva[:, customers].T)
        )
        moved_a = slopes.drawn_a([hop.end for hop in hops]) - slopes.drawn_a([hop.start for hop in hops])
        moved_a = sparse.diags_array(direction.conj()) @ moved_a
        moved = slopes.response.patterns(zone, moved_a)
        # The meters that move see what their load does to the new place's voltage, and not to the old one's.
        voltage_v = slopes.voltage_v[:-1]
        relative = (
            sparse.diags_array(1 / (end @ voltage_v)) @ end
            - sparse.diags_array(1 / (start @ voltage_v)) @ start
        )
        own = slopes.response.paired(zone, moved_a, relative)
        columns = np.union1d(moved.columns, follow.columns)
        moved = Patterns(columns, widened(moved, columns) + own[:, None] * widened(follow, columns))

        builder.link(row, builder.add(follow, rise * share))
        builder.link(row, builder.add(moved, size * share))
        jacobian = builder.build(np.arange(rows))

        # Other zones' unknowns are not integrated out, though they may have absorbed the part of a change
        # that has the shapes which zones share. So a change that other zones see is judged without those
        # shapes.
        turns = np.abs(np.angle((end @ voltage_v) / (start @ voltage_v), deg=True)) > SAME_PHASE_DEG
        reaches_out = turns | [(slopes.zone_of_customer[each] != zone).any() for each in fed]
        if len(slopes.zones) > 1 and not whole:
            features, shapes = np.tile(reaches_out, 2), fit.posterior.shapes
            jacobian.series[features] -= jacobian.series[features] @ shapes.T @ shapes
        return jacobian

    def _earlier_taps(self, places: Sequence[Nodes]) -> Floats:
        """(place, time): the share by which its voltage was higher than with the last taps."""
        unknowns, topology, time_ns = self._hypothesis.unknowns, self._topology, self._fit.sample.time_ns
        buses = topology.numbers_of([topology.bus_of[nodes[0]] for nodes in places])
        found = np.zeros((len(places), len(time_ns)))
        for tap in np.flatnonzero(unknowns.among(Kind.TAP) & unknowns.is_dated & (unknowns.value != 0)):
            fewer_turns = unknowns.value[tap] * (
                1.0 * unknowns.holds_at(END)[tap] - unknowns.holds(int(tap), time_ns)
            )
            found[topology.beyond(topology.far_bus(unknowns.target[tap]), buses)] += fewer_turns
        return found

    def _without_outliers(self, hop: Hop) -> Bools:
        """(time,): the steps at which no voltage near a hop was dropped as an outlier."""
        customers = [self.customers(hop.connection)]
        if hop.connection.kind == "pairing":
            customers += [
                self._topology.customers_beyond(self._topology.bus_of[n[0]]) for n in (hop.start, hop.end)
            ]
        return self._fit.without_outliers(voltage_sensors(self._fit, np.concatenate(customers)))

    def _following(self, zone: int, places: Sequence[tuple[Connection, Nodes]]) -> Patterns:
        """For each connection on its present nodes: the pattern of a rise in the voltage that it receives."""
        slopes, solution = self._fit.slopes, self._fit.solution
        changes, lone = [], []
        for row, (connection, nodes) in enumerate(places):
            if connection.element is None:
                changes.append((0, np.zeros(slopes.network.elements[0].nodes.size, dtype=complex)))
                lone += [(row, k) for k in voltage_sensors(self._fit, self.customers(connection))]
            else:
                hanging = [node in nodes for node in slopes.network.elements[connection.element].nodes.flat]
                changes.append(slopes.raised(connection.element, np.array(hanging, dtype=float)))
        patterns = slopes.of_elements(zone, changes)
        for row, sensor in lone:
            patterns.values[row, np.searchsorted(patterns.columns, sensor)] = solution.exact[:, sensor].mean()
        return patterns

    def redate(self, proposal: Hypothesis) -> None:
        """Move the date of each dated connection to the step that fits best."""
        fit, time_ns = self._fit, self._fit.sample.time_ns
        for index, wiring in self._hypothesis.rewired.items():
            if wiring.earlier and time_ns[0] < wiring.since_ns <= time_ns[-1]:
                hop = Hop(0, self._hypothesis.connections[index], wiring.nodes, wiring.earlier)
                back = self.of_hops(self.zone_of[index], [hop], 1, whole=True)
                score, information = (
                    back.step_scores(fit.weighted_with_outliers),
                    back.step_information_of_one(fit.weights.precision),
                )
                step = best_date(score[0], information, time_ns < wiring.since_ns)
                proposal.rewire(index, Wiring(wiring.nodes, wiring.earlier, int(time_ns[step])))
