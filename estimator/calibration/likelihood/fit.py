"""A hypothesis held against a sample: its residuals, their noise, and the Gauss-Newton step."""

from functools import cached_property

import numpy as np

from estimator.arrays import Bools, Complexes, Floats, Ints
from estimator.calibration.likelihood.derivatives import Derivatives, ZoneJacobian
from estimator.calibration.likelihood.hypothesis import Hypothesis
from estimator.calibration.likelihood.noise import Noise, NoiseFit, Weights
from estimator.calibration.likelihood.posterior import Posterior
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.sensitivities import EarlierPlace, Sensitivities
from estimator.calibration.likelihood.settings import contradicted, inferred_settings
from estimator.calibration.likelihood.unknowns import GROSS, MOVED, Kind
from estimator.parallel import Workers

WORSE, MORE_UNSOLVED = 1.01, 0.05
"""A step is worse if it raises χ² by this factor, or if this share more of the power flows fail."""


class Fit:
    """One linearisation. It has the hypothesis and the noise to itself, and updates the noise.

    Each step's settings and source are the best guesses so far. ``weights`` improves them for the next
    ``Fit``.
    """

    def __init__(
        self,
        hypothesis: Hypothesis,
        sample: Sample,
        noise: Noise,
        workers: Workers,
        settings: Floats | None = None,
        source: Complexes | None = None,
        tested: tuple[str, ...] = (),
    ) -> None:
        """``tested`` are the quantities of the controls whose reports are distrusted if they are
        contradicted."""
        self.tested, self.setting_std = tested, np.zeros(sample.unreported.shape[1])
        self.hypothesis, self.sample, self.noise, self.workers = hypothesis, sample, noise, workers
        no_deviation = np.zeros((len(sample.kw), len(hypothesis.recorded.network.emf_v)), dtype=complex)
        reported = sample.readings.settings
        self.settings: Floats = (
            reported if settings is None else np.where(self.unknown_settings, settings, reported)
        )
        self.source: Complexes = no_deviation if source is None else source
        self.solution = hypothesis.solve(sample, self.settings, self.source).check()
        self.slopes = Sensitivities(self.solution, hypothesis.earlier_places(self.solution.topology))
        # The source's deviation is in the power flow only for its second-order effects. It stays a
        # disturbance.
        self.residual = (
            hypothesis.residual(sample, self.solution) + self.source.view(float) @ self.slopes.whole_source
        )
        self.residual -= self._setting_error()
        for place in self.slopes.earlier_places:
            self.residual[sample.time_ns < place.until_ns] -= self._moved_errors(place)

    def _moved_errors(self, place: EarlierPlace) -> Floats:
        """(sensor,): what a connection's ``MOVED`` unknowns add to the readings before its date."""
        unknowns, count = self.hypothesis.unknowns, len(self.hypothesis.connections)
        values = np.array([unknowns.total(count, kind)[place.connection] for kind in MOVED])
        return np.asarray(values @ self.slopes.response.whole(self.slopes.of_moved(place)))

    def _setting_error(self) -> Floats:
        """(sensor,): what the settings' mean errors add to the readings."""
        steps = self.hypothesis.unknowns.total(self.settings.shape[1], Kind.SETTING)
        return np.asarray(steps @ self.slopes.whole_settings)

    def next(self, hypothesis: Hypothesis) -> "Fit":
        """The fit of another hypothesis to the same sample."""
        return Fit(
            hypothesis,
            self.sample,
            self.noise.copy(),
            self.workers,
            self.settings,
            self.source,
            self.tested,
        )

    def on(self, sample: Sample, hypothesis: Hypothesis) -> "Fit":
        """The fit of a hypothesis to other steps, with those steps' settings inferred."""
        fit = Fit(hypothesis, sample, self.noise.copy(), self.workers)
        if fit.unknown_settings.any():
            noise_fit = NoiseFit(fit.noise, fit.slopes, sample, fit.residual)
            fit.settings = inferred_settings(noise_fit, fit.slopes, fit.settings, fit.unknown_settings)[0]
            fit = fit.next(hypothesis)
        return fit

    @property
    def unknown_settings(self) -> Bools:
        return self.hypothesis.unknown_settings(self.sample)

    @cached_property
    def weights(self) -> Weights:
        """Learn the noise and each step's settings and source, and then weigh the residuals."""
        noise_fit = NoiseFit(self.noise, self.slopes, self.sample, self.residual)
        if noise_fit.learn():
            noise_fit.learn()
        unknowns = self.hypothesis.unknowns
        is_tested = np.array([control.quantity in self.tested for control in self.solution.network.controls])
        if is_tested.any():
            controls = np.flatnonzero(unknowns.among(Kind.SETTING))
            unknowns.std[controls[is_tested & contradicted(noise_fit, self.slopes)]] = GROSS[Kind.SETTING].std
        if self.unknown_settings.any():
            self._infer_settings(noise_fit)
            noise_fit = NoiseFit(self.noise, self.slopes, self.sample, self.residual)
            noise_fit.learn()
        self.noise_fit, weights = noise_fit, noise_fit.weights()
        self.source = weights.source
        return weights

    def _infer_settings(self, noise_fit: NoiseFit) -> None:
        """The inferred settings take over the mean error that the unknowns had found."""
        unknowns, before = self.hypothesis.unknowns, self.settings
        noise_fit.residual += (mean_error := self._setting_error())
        unknowns.value[unknowns.among(Kind.SETTING)] = 0.0
        self.settings, self.setting_std = inferred_settings(
            noise_fit, self.slopes, before, self.unknown_settings
        )
        steps = (self.settings - before) / [control.step for control in self.solution.network.controls]
        self.residual += mean_error - steps @ self.slopes.whole_settings

    @cached_property
    def jacobians(self) -> list[ZoneJacobian]:
        derivatives = Derivatives(self.hypothesis, self.sample, self.slopes, self.weights.root_weight)
        return self.workers.quietly(derivatives.of_zone, [(zone,) for zone in self.slopes.zones])

    @cached_property
    def posterior(self) -> Posterior:
        total_kw = self.solution.kva.real.sum(axis=1)
        return Posterior(self.hypothesis.unknowns, self.jacobians, self.weights, total_kw, self.workers)

    def drop_step(self) -> None:
        """Free the memory of ``jacobians`` and ``posterior``. They are worked out again on demand."""
        for name in ("jacobians", "posterior"):
            vars(self).pop(name, None)

    @cached_property
    def weighted_with_outliers(self) -> Floats:
        """(time, column): for dating a change, since the steps on the wrong side of its date look like
        outliers."""
        weights = self.weights
        return (
            weights.complete.times_with_gaps(self.noise_fit.residual, self.noise_fit.unread)
            * weights.root_weight[:, None]
        )

    def without_outliers(self, sensors: Ints) -> Bools:
        """(time,): the steps at which none of these sensors was dropped as an outlier.

        A wrong connection leaves its largest residuals at a load's spikes, and those may have been dropped.
        Counting the information of such steps without their score would hide it.
        """
        dropped = self.weights.missing[:, sensors] & ~self.noise_fit.unread[:, sensors]
        return np.asarray(~dropped.any(axis=1))

    @cached_property
    def chi_squared(self) -> tuple[float, float]:
        return self.weights.chi_squared(self.residual)

    def solves_no_more_than(self, later: "Fit") -> bool:
        """Whether a later fit's power flows converge about as often."""
        return bool(later.solution.solved.mean() >= self.solution.solved.mean() - MORE_UNSOLVED)

    def fits_better_than(self, later: "Fit") -> bool:
        """Whether a later fit is clearly worse under this one's weights.

        A reconnection shifts some meters' mean residuals, and their gains follow only at the next step. So a
        fit is worse only if χ² rises both as it is and about the sensors' means.
        """
        pairs = zip(self.chi_squared, self.weights.chi_squared(later.residual), strict=True)
        return all(after > WORSE * before + 1 for before, after in pairs)
