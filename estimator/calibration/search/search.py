"""The search for the most probable hypothesis.

Each round takes one Gauss-Newton step of the free unknowns. It also makes the discrete changes whose evidence
outweighs their prior odds, and undoes those that have lost their evidence. A round that makes the fit worse
is shortened, and then undone.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from estimator.arrays import Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.fit import Fit
from estimator.calibration.likelihood.hypothesis import Hypothesis, Wiring
from estimator.calibration.likelihood.impedances import Impedances, seen_in
from estimator.calibration.likelihood.jacobian import joined
from estimator.calibration.likelihood.noise import UNREPORTED_STEPS, Noise
from estimator.calibration.likelihood.priors import random_std, unknowns_of
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.sensitivities import Nodes
from estimator.calibration.likelihood.solution import Solution
from estimator.calibration.likelihood.unknowns import GROSS, IMPEDANCES, LINE_FACTORS, Kind
from estimator.calibration.search.candidates import Change, Evidence, Weighed, take_up
from estimator.calibration.search.emptied_laterals import follow_customers
from estimator.calibration.search.gross_errors import customers_of, give_up, gross_candidates, redate_gross
from estimator.calibration.search.misfit import misfit_meters
from estimator.calibration.search.reconnections import (
    LOG_ODDS,
    TRUNK_CUSTOMERS,
    Reconnection,
    Reconnections,
    is_labelled_by_meter,
    open_connections,
)
from estimator.calibration.search.secondaries import OtherTrees, infer_secondaries
from estimator.calibration.search.spreads import drop_idle_impedances, learn_spreads, phases_are_unreliable
from estimator.calibration.search.swaps import swap_groups
from estimator.errors import InputError
from estimator.parallel import Workers

LEAST_ROUNDS, MOST_ROUNDS, MOST_LATER_ROUNDS, TREE_PASSES = 4, 12, 6, 3
"""Of the search for the connections; of each later search; and of the search for the secondaries."""

LEAST_SHARE, CAUTIOUS_SHARE = 0.02, 0.999
"""A round takes no change with under this share of the best one's evidence, since larger errors blur smaller
ones. After a round that was undone, it takes only the best."""

LEVELS = (Kind.TAP, Kind.GROSS_GAIN)
"""These gross unknowns shift a level, so they cannot stand in for a wrong connection, as the others can."""

SLIGHT_LOG_ODDS = 15.0
"""Changes with no more evidence than this hide nothing else, so they call for no further round."""

ZONES_PER_LATE_CHANGE = 12
"""On a large feeder, some zone always has one more change. So one in this many calls for no further round."""

SETTLED_SERVICES = 0.03
"""Some trees always fit about equally well. So this share of the inferred services may still move."""

MANY_PHASES = (8, 0.25)
"""The recorded phases stay distrusted only if this number and this share of them have moved."""

AGREES = 0.98
"""Reports are trusted again once the inferred settings agree with this share of them."""

STEP_LENGTHS = (1.0, 0.3)


class Search:
    def __init__(
        self,
        recorded: MeteredNetwork,
        sample: Sample,
        fit_network: bool,
        workers: Workers,
        tick: Callable[[], None],
    ) -> None:
        """Without ``fit_network``, only the meters and loads are fitted. ``tick`` is called at each round."""
        first = Solution(recorded, recorded.topology, sample.kva, sample.readings.settings).check()
        sample = sample.without(first.turning())
        impedances = Impedances(recorded.network, seen_in(first) if fit_network else ())
        connections = open_connections(recorded) if fit_network else []
        hypothesis = Hypothesis(
            recorded, impedances, unknowns_of(recorded, sample, first, impedances, connections), connections
        )
        del first
        unreported_std = np.array(
            [UNREPORTED_STEPS[control.quantity] for control in recorded.network.controls]
        )
        noise = Noise.first_guess(
            random_std(recorded, sample), sample.unreported.mean(axis=0) * unreported_std**2
        )
        self.fit, self.fit_network = Fit(hypothesis, sample, noise, workers, tested=("tap",)), fit_network
        self.prior_odds = dict(LOG_ODDS)
        # By connection: the log odds of the other wirings last weighed, and of the swap that was not chosen.
        self.rivals: dict[int, dict[Wiring, float]] = {}
        self.swap_rivals: dict[int, float] = {}
        self.secondaries = OtherTrees(np.zeros(len(recorded.rated_kva)))
        self.misfits = np.zeros(len(recorded.sensors), dtype=bool)  # the sensors that were set aside
        self._tick, self._rounds, self._is_cautious = tick, 0, False
        self._may_distrust_phases = True
        self._inferred = set(filter(hypothesis.is_inferred_service, range(len(connections))))
        self._refused: set[Change] = set()  # each of them made the fit worse by itself

    @property
    def trusts_phases(self) -> bool:
        return self.prior_odds["phase"] > 0

    def run(self) -> None:
        """The connections come first, then the secondaries behind them, and then all that is smaller."""
        held, unknowns = self._held_at_first(), self.fit.hypothesis.unknowns
        unknowns.std[held] = 0.0
        self.step()
        self._find_connections()
        self._may_distrust_phases = False
        if not self._many_phases_moved():  # early on, several laterals may each have seemed the wrong one
            self.prior_odds = dict(LOG_ODDS)
        self.fit.tested = ("tap", "state")  # until now, a wrong lateral could have passed for a capacitor
        self.edit(lambda proposal: self._reconsider(proposal, held))
        if self.fit_network:
            self._find_secondaries()
        self._settle(MOST_LATER_ROUNDS)
        if self.fit_network and self._set_aside_misfits():
            self._settle(MOST_LATER_ROUNDS)
        if self.fit_network and self.edit(self._swap_groups):  # the later rounds have moved customers too
            self.step()
        self.edit(lambda proposal: drop_idle_impedances(self.fit, proposal.unknowns))

    @property
    def _few_changes(self) -> int:
        return len(self.fit.slopes.zones) // ZONES_PER_LATE_CHANGE

    def _find_connections(self) -> None:
        """Take rounds until the connections are where they have been before.

        A doubtful one may go back and forth until the secondaries are known. Inferred services need not
        settle, since their mappings are searched again with their trees.
        """
        visited = []
        for _ in range(MOST_ROUNDS if self.fit_network else 1):
            visited.append(_places(self.fit.hypothesis))
            changed = self.step(LEVELS, tuple(LOG_ODDS))
            least_moved = min(len(self._moved_since(places) - self._inferred) for places in visited)
            is_settled = least_moved <= self._few_changes and not self._is_cautious
            if is_settled and self._rounds > (LEAST_ROUNDS if changed else 2):
                break

    def _find_secondaries(self) -> None:
        """Search the trees and take a round, in turn, until few services move. The poles come last."""
        few = max(self._few_changes, SETTLED_SERVICES * len(self._inferred))
        for _ in range(TREE_PASSES):
            before = _places(self.fit.hypothesis)
            self._search_trees(with_poles=False)
            if len(self._moved_since(before)) <= few:
                break
            self.step(LEVELS, tuple(LOG_ODDS))
        if self._inferred:
            self._search_trees(with_poles=True)

    def _search_trees(self, with_poles: bool) -> None:
        stepped = self.stepped()
        proposal = self.feasible(stepped)
        self.secondaries = infer_secondaries(self.fit, stepped, proposal, with_poles)
        if proposal.rewired != self.fit.hypothesis.rewired:
            self.fit = self.fit.next(proposal)

    def _moved_since(self, places: dict[int, Nodes]) -> set[int]:
        """The connections that no longer hang on these places."""
        return {connection for connection, _ in _places(self.fit.hypothesis).items() ^ places.items()}

    def _many_phases_moved(self) -> bool:
        hypothesis = self.fit.hypothesis
        phases = [
            index in hypothesis.rewired
            for index, connection in enumerate(hypothesis.connections)
            if connection.kind == "phase" and not is_labelled_by_meter(hypothesis, connection)
        ]
        return sum(phases) >= max(MANY_PHASES[0], MANY_PHASES[1] * len(phases))

    def _held_at_first(self) -> Ints:
        """The unknowns that stay as recorded until the connections have settled.

        A line that feeds many customers, a factor on a whole kind, or the power factors of many customers can
        grow to absorb a wrong lateral. In a single zone that is integrated out of the lateral's evidence, but
        across zones it is not.
        """
        unknowns, topology = self.fit.hypothesis.unknowns, self.fit.solution.topology
        is_held = unknowns.among(*LINE_FACTORS, Kind.KVAR_PER_KW)
        for index in np.flatnonzero(unknowns.among(*IMPEDANCES)):
            is_held[index] = (
                topology.customers_below[topology.far_bus(unknowns.target[index])] > TRUNK_CUSTOMERS
            )
        return np.flatnonzero(is_held & (len(self.fit.slopes.zones) > 1))

    def _settle(self, most_rounds: int) -> None:
        for _ in range(most_rounds):
            if not self.step(tuple(GROSS), tuple(LOG_ODDS)):
                break

    def edit(self, change: Callable[[Hypothesis], object], always: bool = False) -> bool:
        """Change the hypothesis outside a round. Return whether that rewired, freed or held anything."""
        before, proposal = self.fit.hypothesis, self.stepped()
        change(proposal)
        changed = (
            proposal.rewired != before.rewired
            or ((proposal.unknowns.std > 0) != (before.unknowns.std > 0)).any()
        )
        if changed or always:
            self.fit = self.fit.next(self.feasible(proposal))
        return bool(changed)

    def stepped(self) -> Hypothesis:
        """The hypothesis after the Gauss-Newton step, as the linear model has it."""
        change, proposal = self.fit.posterior.change, self.fit.hypothesis.copy()
        proposal.unknowns.value += change
        return proposal

    def feasible(self, proposal: Hypothesis, length: float = 1.0) -> Hypothesis:
        """The proposal with its free unknowns so much of the way from the present ones, and within bounds."""
        found, present = proposal.copy(), self.fit.hypothesis.unknowns.value
        unknowns, start = found.unknowns, np.pad(present, (0, len(proposal.unknowns) - len(present)))
        step = np.where(unknowns.std > 0, length, 1.0) * (unknowns.value - start)
        determined, fitted = np.ones(len(unknowns)), self.fit.hypothesis.unknowns
        determined[: len(fitted)] -= self.fit.posterior.variance / (fitted.std**2 + 1e-30)
        moved = np.clip(start + found.impedances.straightened(unknowns, step, determined), *unknowns.bounds())
        unknowns.value = np.where(unknowns.std > 0, moved, unknowns.value)
        return found

    def step(self, gross: tuple[Kind, ...] = (), connections: tuple[str, ...] = ()) -> bool:
        """One round, which may change these kinds of gross unknown and connection. Return whether it did."""
        fit, proposal = self.fit, self.stepped()
        self._tick()
        learn_spreads(fit, proposal.unknowns, of_gains=self._rounds > 1)
        self._rounds += 1
        reconnections = Reconnections(fit)
        reconnections.redate(proposal)
        for zone in fit.slopes.zones:
            redate_gross(fit, zone, proposal)
        plain, taken, changed = proposal.copy(), list[Change](), False
        if gross or connections:
            zones = fit.slopes.zones
            gave_up = [give_up(fit, zone, proposal) for zone in zones if gross]
            weighed = fit.workers.quietly(
                self._weigh, [(zone, reconnections, gross, connections) for zone in zones]
            )
            if self._may_distrust_phases and self.trusts_phases and self._distrust_phases(weighed):
                weighed = [self._weigh(zone, reconnections, (), ("phase",)) for zone in zones]
                neutrals = proposal.unknowns.among(Kind.NEUTRAL)  # a wrong one would hide the phases
                proposal.unknowns.std[neutrals] = proposal.unknowns.first_std[neutrals]
            taken = take_up(fit, weighed, proposal, CAUTIOUS_SHARE if self._is_cautious else LEAST_SHARE)
            is_clear = max(own.best_log_odds for own in weighed) > SLIGHT_LOG_ODDS
            changed = sum(gave_up) + is_clear * len(taken) > self._few_changes
        was_cautious, self._is_cautious = self._is_cautious, False
        if self._advance(proposal):
            return changed
        self._is_cautious = len(taken) > 1 and not was_cautious
        if (
            not self._is_cautious
            and _places(proposal) != _places(fit.hypothesis)
            and self._look_ahead(proposal)
        ):
            return True
        self._refused.update(() if self._is_cautious else taken)
        if not ((changed or taken) and self._advance(plain)):
            self.fit = fit.next(fit.hypothesis.copy())
        return bool(taken)

    def _advance(self, proposal: Hypothesis) -> bool:
        """Go on to the proposal, or a part of the way to its values. Return False if each way fits worse.

        The unknowns of other zones need a round to follow a reconnection, so on a large feeder that round
        only has to solve. Every reconnection is weighed again in each later round.
        """
        is_exempt = len(self.fit.slopes.zones) > 1 and _places(proposal) != _places(self.fit.hypothesis)
        for length in STEP_LENGTHS:
            with suppress(InputError, np.linalg.LinAlgError):  # the feeder cannot carry its load like this
                later = self.fit.next(self.feasible(proposal, length))
                if self.fit.solves_no_more_than(later) and (
                    is_exempt or not self.fit.fits_better_than(later)
                ):
                    self.fit = later
                    return True
        return False

    def _look_ahead(self, proposal: Hypothesis) -> bool:
        """Go on to a reconnection that fits worse at first, if it fits no worse after one more step.

        The unknowns that had stood in for it were adjusted as if they still acted at the old place.
        """
        before = self.fit
        with suppress(InputError, np.linalg.LinAlgError):
            self.fit = before.next(self.feasible(proposal))
            self.fit = self.fit.next(self.feasible(self.stepped()))
            if before.solves_no_more_than(self.fit) and not before.fits_better_than(self.fit):
                return True
        self.fit = before
        return False

    def _weigh(
        self, zone: int, reconnections: Reconnections, gross: tuple[Kind, ...], connections: tuple[str, ...]
    ) -> Weighed:
        candidates, jacobian = gross_candidates(self.fit, zone, gross)
        moves = reconnections.candidates(zone, {kind: self.prior_odds[kind] for kind in connections})
        if moves:
            jacobian = joined(jacobian, reconnections.jacobian(zone, list(moves)))
        candidates += moves.values()
        allowed = np.array([candidate.change not in self._refused for candidate in candidates], dtype=bool)
        weighed = Weighed(zone, candidates, Evidence.of(self.fit, zone, jacobian), allowed)
        for index in np.flatnonzero(reconnections.zone_of == zone).tolist():
            if self.fit.hypothesis.connections[index].kind in connections:
                self.rivals[index] = {}
        for move, odds in zip(moves, weighed.log_odds[len(candidates) - len(moves) :].tolist(), strict=True):
            self.rivals[move.connection][move.wiring] = odds
        return weighed

    def _distrust_phases(self, weighed: list[Weighed]) -> bool:
        """Once many recorded phases seem wrong, they no longer count against another phase."""
        hypothesis, others = self.fit.hypothesis, dict[int, list[float]]()
        for own in weighed:
            for candidate, odds in zip(own.candidates, own.log_odds, strict=True):
                if not isinstance(move := candidate.change, Reconnection) or move.wiring.earlier:
                    continue
                connection, now = hypothesis.connections[move.connection], hypothesis.wiring(move.connection)
                if connection.kind == "phase" and not (
                    now.earlier or is_labelled_by_meter(hypothesis, connection)
                ):
                    is_moved = move.connection in hypothesis.rewired
                    others.setdefault(move.connection, []).append(
                        LOG_ODDS["phase"] if is_moved else odds - candidate.log_prior
                    )
        if others and phases_are_unreliable(others):
            self.prior_odds["phase"] = 0.0
        return not self.trusts_phases

    def _reconsider(self, proposal: Hypothesis, held: Ints) -> None:
        """Undo what reconnecting one customer at a time may have got wrong.

        Two transformers may have each other's customers, and a wrong phase may have passed for a wrong
        mapping. A tap cannot be taken in the round in which one of its customers moves, so its meters' gross
        gains may stand in for it. Those must compete again. Likewise a setting's reports may have seemed
        wrong only while a lateral was.
        """
        self._swap_groups(proposal)
        follow_customers(self.fit, proposal)
        unknowns = proposal.unknowns
        for gain in np.flatnonzero(unknowns.among(Kind.GROSS_GAIN) & (unknowns.std > 0)).tolist():
            if proposal.rewired and len(customers_of(self.fit, gain)):
                unknowns.hold_at_zero(gain)
        agrees = (
            np.isclose(self.fit.settings, self.fit.sample.readings.settings, atol=1e-4).mean(axis=0) > AGREES
        )
        controls = np.flatnonzero(unknowns.among(Kind.SETTING))
        unknowns.hold_at_zero(controls[agrees & (unknowns.first_std[controls] == 0)])
        unknowns.std[held] = unknowns.first_std[held]

    def _swap_groups(self, proposal: Hypothesis) -> None:
        self.swap_rivals = swap_groups(self.fit, proposal)

    def _set_aside_misfits(self) -> bool:
        """A meter that nothing explains may have drawn false changes to it. Those go once it is left out."""
        fit, self.misfits = self.fit, misfit_meters(self.fit)
        if self.misfits.any():
            fit.sample = fit.sample.without(self.misfits)
            self.fit = fit.next(fit.hypothesis.copy())
        return bool(self.misfits.any())


def _places(hypothesis: Hypothesis) -> dict[int, Nodes]:
    return {index: wiring.nodes for index, wiring in hypothesis.rewired.items()}
