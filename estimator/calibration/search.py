"""The search for the most probable model: Gauss-Newton on the steady unknowns, and a greedy choice of the
moves and gross errors whose evidence, with all else marginalised, outweighs their prior odds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration import swaps
from estimator.calibration.effects import Effects, joined
from estimator.calibration.moves import Move, Moves, open_connections
from estimator.calibration.noise import Noise, Weights, inverse_root
from estimator.calibration.parameters import GROSS, IMPEDANCES, Parameters
from estimator.calibration.sample import Sample
from estimator.calibration.solution import Solution
from estimator.network import Network
from estimator.parallel import Progress

MOST_ROUNDS = 16
LEAST_SHARE = 0.03
"""A round takes no change with under this share of the best one's evidence: larger errors blur smaller."""

TRIED = 100
"""So many gross errors of each kind are weighed in full at each round."""

MANY_UNKNOWNS = 2500
SETTLED_SPREAD = 0.03
"""The posterior is not solved again for spreads that would move by less than this share."""

LONGEST_STEP = 0.7
GROUP_LOG_ODDS, LEAST_SPREAD = 10.0, 0.04
"""A class of impedances is changed only on this much evidence, and if its errors spread this much."""

MOST_GAIN_SPREAD = 2.0
"""The gains' spread may be learnt up to this multiple of their class's; a meter beyond it is named."""

TAP_STEPS = (0.025, 0.02, 0.015, 0.0125, 0.01, 0.00625)
"""The steps that tap changers are built with. The data choose one of them, or none."""


@dataclass(frozen=True, eq=False)
class Posterior:
    """Of the unknowns that are free."""

    free: Ints
    root: Floats  # R, with RᵀR the covariance
    change: Floats  # from their present values to the mean

    @cached_property
    def variance(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->j", self.root, self.root))


class Search:
    def __init__(self, believed: MeteredNetwork, sample: Sample, of_model: bool) -> None:
        first = Solution(believed, believed.network, sample, sample.kva)
        sample = first.sample = replace(sample, values=np.where(first.turning(), np.nan, sample.values))
        self.believed, self.sample, self.solution = believed, sample, first
        self.moves = Moves(open_connections(believed) if of_model else [])
        self.parameters = Parameters(believed, self.solution, of_model)
        self.noise = Noise(_random_std(believed, self.solution.exact))
        self.source: Complexes = np.zeros((len(sample.kw), len(believed.network.emf_v)), dtype=complex)
        self.log_odds: dict[Move, float] = {}  # of each move that was weighed in the last round
        self.swap_odds: dict[int, float] = {}  # for some connections, of the swap that was not chosen
        self.evidence = np.zeros(len(self.parameters.value))  # the log odds of each gross error that is free

    def run(self, progress: Progress) -> None:
        quiet, reopened = 0, False
        for turn in range(MOST_ROUNDS):
            progress("calibrating", turn, MOST_ROUNDS + 2)
            quiet = 0 if self._round(choose=turn > 0, learn_gains=turn > 1) else quiet + 1
            if not reopened and turn >= 2 and (quiet or turn == MOST_ROUNDS - 5):
                reopened, quiet = True, 0 if self._reopen_gains() else quiet
            if quiet >= 2 and turn >= 3:
                break
        if self._swap():
            self._round(choose=False, learn_gains=True)
        self._drop_idle_groups()
        self._snap_taps()
        for turn in range(2):
            progress("calibrating", MOST_ROUNDS + turn, MOST_ROUNDS + 2)
            self._round(choose=turn == 0, learn_gains=True)

    def model(self, sample: Sample, values: Floats | None = None) -> tuple[Network, Complexes, Complexes]:
        """The network, the loads and the source's steady deviation, now or at other values of the
        unknowns."""
        parameters = self.parameters
        steady = parameters.by_target(2 * self.source.shape[1], "source", "unbalance", values=values).view(
            complex
        )
        network = self.moves.applied_to(parameters.network(values))
        return network, parameters.kva(sample, values), np.tile(steady, (len(sample.kw), 1))

    def solve(self, sample: Sample, source: Complexes | float = 0.0) -> Solution:
        """The present model, over any sample."""
        network, kva, steady = self.model(sample)
        return Solution(self.believed, network, sample, kva, steady + source)

    def residual(self, solution: Solution) -> Floats:
        steps = self.parameters.by_target(len(solution.settings), "setting")
        offset = self.parameters.by_target(len(solution.sensors), "flow offset") + steps @ solution.by_setting
        return solution.residual(np.exp(self.parameters.log_gain())) - offset

    def _round(self, choose: bool, learn_gains: bool) -> bool:
        """One step. Returns whether a move or a gross error was taken up or given up."""
        parameters = self.parameters
        self.solution = solution = self.solve(self.sample, self.source)
        self.weights = weights = self.noise.weigh(
            solution, self.residual(solution) + self.source.view(float) @ solution.by_source
        )
        self.source = weights.source
        self.effects = parameters.effects(solution)
        free = np.flatnonzero(parameters.std > 0)
        plain = self.effects.take(free)
        white = plain.whitened(weights.whitening, weights.step)
        information, gradient = white.inner(white), plain.gradient(weights.weighted)
        for turn in range(2 if len(free) > MANY_UNKNOWNS else 4):
            if turn and not self._learn_spreads(learn_gains):
                break
            prior = parameters.std[free] ** -2
            root = inverse_root(information + np.diag(prior))
            self.posterior = Posterior(
                free, root, root.T @ (root @ (gradient - prior * parameters.value[free]))
            )
        del information
        change, changed = self.posterior.change, False
        if choose:
            changed = self._give_up()
            if not changed:
                change, changed = self._take_up(white, weights, weights.after(plain.of(change)))
        longest = np.where(parameters.among(*IMPEDANCES, "gross impedance")[free], LONGEST_STEP, np.inf)
        parameters.value[free] += np.clip(change, -longest, longest) * (parameters.std[free] > 0)
        return changed

    def _learn_spreads(self, of_gains: bool) -> bool:
        """MacKay's update of each group's prior, drawn towards its first guess as by a fraction of a
        member. Returns whether any moved enough to be worth it."""
        parameters, free = self.parameters, self.posterior.free
        std = parameters.std.copy()
        value = (parameters.value[free] + self.posterior.change) / np.maximum(
            parameters.first_std[free], 1e-30
        )
        determined = 1 - self.posterior.variance / parameters.std[free] ** 2
        for name in (*IMPEDANCES, "kvar level", "unbalance", *parameters.gain_groups * of_gains):
            if (own := parameters.group[free] == name).any():
                weight = 2.0 if name in parameters.gain_groups else 0.1
                spread = np.sqrt(
                    ((value[own] ** 2).sum() + weight) / (max(determined[own].sum(), 0) + weight)
                )
                most = MOST_GAIN_SPREAD if name in parameters.gain_groups else 3.0
                std[free[own]] = parameters.first_std[free[own]] * np.clip(spread, 0.02, most)
        if np.allclose(std, parameters.std, rtol=SETTLED_SPREAD, atol=0):
            return False
        parameters.std = std
        return True

    def _give_up(self) -> bool:
        """Hold at zero again the gross errors that have lost their evidence (the Savage-Dickey ratio)."""
        parameters, posterior = self.parameters, self.posterior
        own = parameters.gross[posterior.free]
        freed, variance = posterior.free[own], posterior.variance[own]
        mean = parameters.value[freed] + posterior.change[own]
        against = np.array([GROSS[name].log_odds for name in parameters.group[freed]])
        self.evidence[freed] = (
            mean**2 / variance / 2 + np.log(np.sqrt(variance) / parameters.std[freed]) - against
        )
        if not (self.evidence[freed] < -1).any():
            return False
        # Two that explain the same error each look idle, so only the weaker half go at once.
        idle = freed[self.evidence[freed] < -1]
        idle = idle[np.argsort(self.evidence[idle], kind="stable")[: (len(idle) + 1) // 2]]
        parameters.std[idle], parameters.value[idle] = 0.0, 0.0
        return True

    def _reopen_gains(self) -> bool:
        """Give up the smart meters' gross gains, so that taps may compete for them again. A tap cannot be
        taken in the round in which one of its customers moves, and its other meters' gains then stand in."""
        parameters = self.parameters
        gains = np.flatnonzero(parameters.among("gross gain") & (parameters.std > 0))
        if not (len(gains) and self.moves.choice.any()):
            return False
        own = gains[self._customers_of(gains).any(axis=1)]
        parameters.std[own], parameters.value[own] = 0.0, 0.0
        return bool(len(own))

    def _take_up(self, free_white: Effects, weights: Weights, weighted: Floats) -> tuple[Floats, bool]:
        """Choose changes one by one. Returns the step of the free unknowns that goes with them."""
        parameters, solution, root = self.parameters, self.solution, self.posterior.root
        gross, moves = self._promising_gross(weights, weighted), self.moves.promising(solution, weighted)
        plain = self.effects.take(gross)
        plain = joined(plain, self.moves.effects(solution, moves)) if moves else plain
        if not len(plain):
            return self.posterior.change, False
        white = plain.whitened(weights.whitening, weights.step)
        shared = root @ free_white.inner(white)
        gram, pull = white.inner(white) - shared.T @ shared, plain.gradient(weighted)
        std = np.array([GROSS[name].std for name in parameters.group[gross]] + [0.0] * len(moves))
        prior = [-GROSS[name].log_odds for name in parameters.group[gross]] + [
            *map(self.moves.log_prior, moves)
        ]
        touched = np.vstack([self._customers_of(gross), self.moves.touched(solution, moves)])
        owner = np.array([-1 - k for k in range(len(gross))] + [move.connection for move in moves])
        taken, sizes, first = _forward_selection(gram, pull, std, np.array(prior), touched, owner)
        self.log_odds = dict(zip(moves, first[len(gross) :].tolist(), strict=True))
        for index, size in zip(taken, sizes, strict=True):
            if index < len(gross):
                parameters.std[gross[index]], parameters.value[gross[index]] = std[index], size
            else:
                move = moves[index - len(gross)]
                self.moves.choice[move.connection] = move.choice
        return self.posterior.change - root.T @ (shared[:, taken] @ sizes), bool(taken)

    def _swap(self) -> bool:
        """Weigh the swaps at the last round's solution, and make those that are likelier than not."""
        parameters, posterior, weights = self.parameters, self.posterior, self.weights
        if not (found := swaps.possible_swaps(self.moves, self.solution)):
            return False
        free, plain = self.effects.take(posterior.free), swaps.effects_of(found, self.solution)
        white = plain.whitened(weights.whitening, weights.step)
        shared = posterior.root @ free.whitened(weights.whitening, weights.step).inner(white)
        size = np.diag(white.inner(white)) - (shared**2).sum(axis=0)
        log_odds = plain.gradient(weights.after(free.of(posterior.change))) - size / 2
        determined = np.zeros(len(parameters.std))
        determined[posterior.free] = 1 - posterior.variance / (parameters.std[posterior.free] ** 2 + 1e-30)
        log_odds += [swaps.log_prior(swap, self.moves, parameters, determined) for swap in found]
        swapped: set[int] = set()
        for index in np.argsort(-log_odds, kind="stable"):
            if swapped.isdisjoint((swap := found[index]).transformers):
                self.swap_odds = {m.connection: -abs(log_odds[index]) for m in swap.moves} | self.swap_odds
                if log_odds[index] > 0:
                    swaps.make(swap, self.moves, parameters)
                    swapped.update(swap.transformers)
        return bool(swapped)

    def _promising_gross(self, weights: Weights, weighted: Floats) -> Ints:
        parameters = self.parameters
        held = np.flatnonzero(parameters.gross & (parameters.std == 0) & (parameters.value == 0))
        plain = self.effects.take(held)
        # A gross error's ordinary twin has absorbed most of it, and the pull that is left is its prior's.
        rough = plain.rough_squares((weights.whitening**2).sum(axis=0), weights.step)
        twin = np.array(
            [(GROSS[name].std / 15) ** 2 * (name != "multiplier") for name in parameters.group[held]]
        )
        promise = plain.gradient(weighted) ** 2 * (1 / (rough + 1e-30) + twin)
        order = held[np.argsort(-promise, kind="stable")]
        return np.sort(np.concatenate([order[parameters.group[order] == name][:TRIED] for name in GROSS]))

    def _customers_of(self, gross: Ints) -> Bools:
        """(gross error, customer): those whose own readings it bears on."""
        parameters, topology, sensors = self.parameters, self.solution.topology, self.solution.sensors
        names, places = np.array(topology.network.customer_names), topology.numbers_of(topology.customer_bus)
        touched = np.zeros((len(gross), len(names)), dtype=bool)
        for row, name, target in zip(touched, parameters.group[gross], parameters.target[gross], strict=True):
            if name == "multiplier":
                row[target] = True
            elif name == "gross gain":
                row[:] = names == sensors.meters[target].place
            else:
                row[:] = topology.beyond(
                    max(topology.buses(target), key=topology.preorder.__getitem__), places
                )
        return touched

    def _drop_idle_groups(self) -> None:
        parameters, posterior = self.parameters, self.posterior
        for name in IMPEDANCES:
            own = parameters.group[posterior.free] == name
            if own.any():
                members, part = posterior.free[own], posterior.root[:, own]
                root, spread = inverse_root(part.T @ part), parameters.std[members[0]]
                evidence = ((root @ parameters.value[members]) ** 2).sum() / 2 - np.log(
                    np.diag(root) * spread
                ).sum()
                if evidence < GROUP_LOG_ODDS or spread < LEAST_SPREAD:
                    parameters.std[members], parameters.value[members] = 0.0, 0.0

    def _snap_taps(self) -> None:
        """Fix each tap at the nearest position, where the taps that were found fit a common step."""
        parameters, posterior = self.parameters, self.posterior
        own = parameters.among("tap")[posterior.free] & (parameters.std[posterior.free] > 0)
        taps, std = posterior.free[own], np.sqrt(posterior.variance[own]) + 2e-4
        moved = np.expm1(parameters.value[taps])

        def fits(step: float) -> Floats:
            """The log likelihood of each tap's being on a position, over its being anywhere."""
            return np.asarray(
                np.log(step / std / np.sqrt(2 * np.pi))
                - ((moved - np.round(moved / step) * step) / std) ** 2 / 2
            )

        step = max(
            TAP_STEPS, key=lambda step: logsumexp([fits(step), np.full(len(taps), -3.0)], axis=0).sum()
        )
        on_step = (fits(step) > -3.0) & (np.round(moved / step) != 0)
        parameters.value[taps[on_step]] = np.log1p(np.round(moved / step) * step)[on_step]
        parameters.std[taps[on_step]] = 0.0


def _forward_selection(
    gram: Floats, pull: Floats, std: Floats, prior: Floats, touched: Bools, owner: Ints
) -> tuple[list[int], Floats, Floats]:
    """Take the best change while any has odds in its favour. A move (``std`` 0) is made in full or not at
    all.

    Returns those taken, their sizes, and each one's log odds before any was taken. Changes that touch the
    same customer do not add up, so only one of them is taken in a round.
    """
    left, rest, is_move, taken = gram.copy(), pull.copy(), std == 0, list[int]()
    precision, open_ = 1 / np.where(is_move, 1.0, std) ** 2, np.ones(len(pull), dtype=bool)
    first = None
    while True:
        own = np.maximum(np.diag(left), 0)
        freed = rest**2 / (own + precision) / 2 - np.log1p(own / precision) / 2
        odds = np.where(is_move, rest - own / 2, freed) + prior
        first = odds if first is None else first
        best = int(np.argmax(np.where(open_, odds, -np.inf)))
        if not open_[best] or odds[best] <= LEAST_SHARE * max(first.max(), 0):
            break
        taken.append(best)
        open_ &= ~touched[:, touched[best]].any(axis=1) & (owner != owner[best])
        column = left[:, best].copy()
        rest -= column * (1.0 if is_move[best] else rest[best] / (own[best] + precision[best]))
        if not is_move[best]:
            left -= np.outer(column, column) / (own[best] + precision[best])
    chosen = np.array(taken, dtype=np.int64)
    made, loose = chosen[is_move[chosen]], chosen[~is_move[chosen]]
    sizes = np.ones(len(pull))
    system = gram[np.ix_(loose, loose)] + np.diag(precision[loose])
    sizes[loose] = np.linalg.solve(system, pull[loose] - gram[np.ix_(loose, made)].sum(axis=1))
    return taken, sizes[chosen], first


def _random_std(believed: MeteredNetwork, exact: Floats) -> Floats:
    """(sensor,): the root mean square of each one's random error. No model is better than the floor."""
    sensors, errors = believed.sensors, believed.errors
    size = np.where(sensors.on_branch & ~sensors.is_angle, np.sqrt((exact**2).mean(axis=0)), 1.0)
    std = np.hypot(
        size * errors.random[sensors.channel], errors.rounding_std[sensors.channel] * ~sensors.is_angle
    )
    return np.asarray(
        np.maximum(std, np.where(sensors.on_branch, 1e-3 * size, 0.0) + 3e-5 * believed.sensor_scale)
    )
