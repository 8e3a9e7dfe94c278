"""Training the joint model. Every stage learns from the held-out errors of the stage before."""

from dataclasses import replace

import numpy as np
from scipy.stats import norm

from estimator.arrays import Bools, Floats, Ints
from estimator.loads.gaussian_profile import Profile, by_month_and_slot, shared_factors
from estimator.methods.base import TrainingData
from estimator.methods.clean_history import clean_history
from estimator.methods.joint.error_filter import ErrorFilter
from estimator.methods.joint.features import Features
from estimator.methods.joint.level_filter import LevelFilter
from estimator.methods.joint.predictor import Joint, blend, size, tree_inputs
from estimator.methods.joint.regression import fit_regression
from estimator.methods.joint.trees import Trees, fit_trees
from estimator.methods.joint.variance_inflation import VarianceInflation
from estimator.statistics import MinMax, mean_of, quantile_of, std_of

CV_FOLDS = 8
RANK = 6
TREE_CASES = 200_000
CALIBRATION_STEPS = 400
LEVEL = 0.9
STAGES = 4


def train(training: TrainingData, robust: bool = False) -> Joint:
    metered, history = training.metered, training.history
    calendar, blocks = history.calendar, history.calendar.blocks(CV_FOLDS)

    def done(stage: int) -> None:
        training.workers.progress("training", stage, STAGES)

    done(0)
    kw = clean_history(training, trust_flows=not robust)
    profile = Profile.of(kw, calendar, np.zeros(kw.shape[1]))
    whole = np.where(np.isnan(kw), profile.expected(kw, calendar), kw)
    features = Features.of(metered, calendar, whole)
    regression, linear = fit_regression(
        metered, features, calendar, whole, metered.flows(history), blocks, training.workers
    )
    done(1)
    error = kw - blend(linear)
    unit = std_of(error) + 1e-6 * metered.rated_kva
    skew = mean_of(np.clip(error / unit, -5, 5) ** 3)
    traits = np.stack(
        [
            quantile_of(kw, 0.05),
            quantile_of(kw, 0.95),
            unit,
            skew,
            features.level / unit,
            features.scale / unit,
        ]
    )
    trees = _fit_trees(training, linear, error, profile, traits, blocks)
    done(2)
    # BCSE will count the flow meters, so it is given the covariance of the errors before them.
    before, sizes = kw - linear[:, 0], size(linear, features)
    relative_variance = by_month_and_slot(before**2 / sizes, calendar, 20.0)
    std = np.sqrt(relative_variance[calendar.month, calendar.slot] * sizes + 1e-12)
    model = Joint(
        profile=profile,
        features=features,
        regression=regression,
        traits=traits,
        trees=trees,
        span=MinMax.of(kw),
        relative_variance=relative_variance,
        loadings=shared_factors(np.clip(before / std, -4, 4) * (training.imputed_variance_kw2 == 0), RANK),
        error_filter=ErrorFilter.of(history, error / std, blocks, metered.metering),
        variance_inflation=VarianceInflation.of(
            (error / std)[:, metered.metering.live], metered.metering.step_h
        ),
        reactive=training.reactive,
        factors=np.ones(3),
        level_filter=LevelFilter.of(metered, history, whole, _kvar(training, whole)),
    )
    done(3)
    model = replace(model, factors=_calibrate(training, model, linear, np.isnan(kw)))
    done(4)
    return model


def _kvar(training: TrainingData, kw: Floats) -> Floats:
    """(time, customer): as read, or else as it usually goes with that kW."""
    read, reactive = training.history.power[..., 1], training.reactive
    return np.where(np.isnan(read), reactive.slope * kw + reactive.offset, read)


def _fit_trees(
    training: TrainingData, linear: Floats, error: Floats, profile: Profile, traits: Floats, blocks: Ints
) -> Trees:
    """On a sample of customer-steps that favours the large errors, as a sum of kW does."""
    rng = np.random.default_rng(training.seed)
    steps = rng.permutation(len(error))[: 3 * TREE_CASES // error.shape[1] + 1]
    inputs = tree_inputs(linear[steps], training.history.calendar.take(steps), profile, traits)
    chance = (~np.isnan(error[steps]) * traits[2]).ravel()
    cases = rng.choice(len(chance), min(TREE_CASES, len(chance) // 2), p=chance / chance.sum())
    step, customer = np.divmod(cases, error.shape[1])
    target = error[steps[step], customer] / traits[2, customer]
    return fit_trees(inputs[step, customer], target, blocks[steps[step]] == 1, training.seed)


def _calibrate(training: TrainingData, model: Joint, linear: Floats, bad: Bools) -> Floats:
    """The factors that make 90% intervals hold 90% on held-out steps of the history.

    The stand-in for the truth is BCSE on every meter of the history, plus a draw of its own error.
    """
    metered, rng = training.metered, np.random.default_rng(training.seed)
    count = min(CALIBRATION_STEPS, 400_000 // len(metered.network.nodes))
    steps = rng.permutation(len(linear))[:count]
    complete = training.history.take(steps).without(bad[steps], np.zeros_like(bad[steps]))
    pseudo = model.loads(*model.refine(linear[steps], complete.calendar))
    seen, bcse = metered.as_live(complete), metered.bcse(pseudo.rank)
    found, known = (
        bcse.estimate(
            metered.loads(part, pseudo), metered.telemetry(seen), uncertainty=True, tolerance_pu=1e-5
        )
        for part in (seen, complete)
    )
    assert found.uncertainty and known.uncertainty
    usable = (found.converged & known.converged)[:, None]

    def factor(error: Floats, std: Floats, own_std: Floats, scored: np.ndarray) -> float:
        ratio = (np.abs(error + own_std * rng.standard_normal(error.shape)) / (std + 1e-30))[usable & scored]
        return (
            float(np.clip(np.quantile(ratio, LEVEL) / norm.ppf(0.5 + LEVEL / 2), 0.5, 3))
            if len(ratio) > 100
            else 1.0
        )

    if (training.imputed_variance_kw2 > 0).mean() > 0.2:  # an imputed history is no truth
        return np.ones(3)
    voltages = (np.abs(found.voltage_v) - np.abs(known.voltage_v)) / metered.network.base_v
    currents = np.abs(bcse.current_a(found.voltage_v)), np.abs(bcse.current_a(known.voltage_v))
    hidden = np.isnan(seen.kw) & ~np.isnan(complete.kw) & (training.imputed_variance_kw2 == 0)
    carrying = metered.topology.primary_branches & (currents[1] > 1e-3)
    return np.array(
        [
            factor(
                (found.power - known.power)[..., 0],
                found.uncertainty.power_std[..., 0],
                known.uncertainty.power_std[..., 0],
                hidden,
            ),
            factor(
                voltages,
                found.uncertainty.voltage_std_pu,
                known.uncertainty.voltage_std_pu,
                metered.network.energised,
            ),
            factor(
                currents[0] - currents[1],
                found.uncertainty.current_std_a,
                known.uncertainty.current_std_a,
                carrying,
            ),
        ]
    )
