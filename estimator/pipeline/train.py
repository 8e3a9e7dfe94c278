"""From a history of readings to a trained model."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Floats
from estimator.bad_data.thresholds import BadDataThresholds, learn_thresholds
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.calibrate import Calibration, calibrate
from estimator.calibration.findings import Finding
from estimator.errors import InputError
from estimator.loads.imputed_history import complete_history
from estimator.loads.reactive_power import Reactive
from estimator.measurements.late_readings import earlier, late_lag_ns
from estimator.measurements.metering import Metering
from estimator.measurements.readings import Readings
from estimator.methods.base import Predictor, Shared, Trainer, TrainingData
from estimator.network import Network
from estimator.parallel import Progress, Workers
from estimator.pipeline.prepare import align_angles, carry_forward
from estimator.statistics import quantile_of, remove_outliers
from estimator.stored import stored_as
from estimator.switching.history import usual_network, without_switched_steps

MIN_STEPS = 24

NO_SECONDARIES = (
    "The model is not mended, since the primary network alone leaves out the smart meters' voltages. "
    "Run `dsse calibrate`, and use its Calibrated.dss."
)


@stored_as("Trained", imputed_variance_kw2="guessed", thresholds="guard")
@dataclass(frozen=True)
class FittedModel:
    """All that an estimator needs to run."""

    network: Network
    metering: Metering
    usual_settings: Floats  # (control,) until one is reported
    imputed_variance_kw2: Floats  # (customer,) kW² to add where the history was imputed
    thresholds: BadDataThresholds
    predictor: Predictor


class PreparedHistory:
    """One history, prepared once for every method that learns from it."""

    def __init__(
        self, metered: MeteredNetwork, history: Readings, seed: int, shared: Shared | None = None
    ) -> None:
        if corrections := metered.metering.corrections:
            history = corrections.of_history(history, metered.metering.step_h)
        history, self.usual_settings = _without_gaps(metered, without_switched_steps(metered, history))
        history, imputed_variance_kw2 = complete_history(metered, history)
        kw = remove_outliers(history.kw)
        if metered.metering.others == "late":
            history = replace(history, earlier_kw=earlier(history, kw, late_lag_ns(metered.metering)))
        reactive = Reactive.of(metered, history, kw, imputed_variance_kw2 > 0)
        if corrections:
            lines = np.where(
                np.isnan(corrections.kvar_line),
                [reactive.slope, reactive.offset, reactive.scatter],
                corrections.kvar_line,
            )
            reactive = replace(reactive, slope=lines[0], offset=lines[1], scatter=lines[2])
        self.training = TrainingData(
            metered, history, kw, reactive, imputed_variance_kw2, seed, Workers(), shared or Shared()
        )
        self.thresholds = learn_thresholds(metered, history, kw, reactive, imputed_variance_kw2)

    def train(self, trainer: Trainer, workers: Workers) -> FittedModel:
        metered, imputed_variance_kw2 = self.training.metered, self.training.imputed_variance_kw2
        return FittedModel(
            metered.network,
            metered.metering,
            self.usual_settings,
            imputed_variance_kw2,
            self.thresholds,
            trainer(replace(self.training, workers=workers)),
        )


def calibrated(
    metered: MeteredNetwork, history: Readings, of_model: bool, seed: int, progress: Progress
) -> Calibration:
    """The meters' gains, unless they are stated to have none; and with ``of_model``, the network too."""
    network, lines = usual_network(metered, history)
    states = tuple(_state_finding(metered, line) for line in lines)
    metered = MeteredNetwork(network, metered.metering) if lines else metered
    notes = (NO_SECONDARIES,) if of_model and not metered.metering.secondaries else ()
    of_model = of_model and not notes
    if not (of_model or metered.errors.steady.any()):
        return Calibration(network, metered.metering, states, notes)
    unsent = np.isnan(history.settings).mean(axis=0)
    normal = _without_gaps(metered, without_switched_steps(metered, history))[0]
    found = calibrate(metered, normal, unsent, of_model, seed, progress)
    return replace(found, findings=(*states, *found.findings), notes=(*notes, *found.notes))


def _state_finding(metered: MeteredNetwork, line: int) -> Finding:
    element = metered.network.elements[line]
    cause = f"it is reported {'open' if element.closed else 'closed'} in most of the history"
    return Finding(
        element.name,
        "state",
        int(element.closed),
        int(not element.closed),
        metered.topology.buses(line)[0],
        cause,
        "Confirm its normal state.",
    )


def _without_gaps(metered: MeteredNetwork, history: Readings) -> tuple[Readings, Floats]:
    """The history with every setting known and its angles in the model's frame; and the usual settings."""
    if len(history) < MIN_STEPS:
        raise InputError(f"The history has {len(history)} steps, and training needs at least {MIN_STEPS}.")
    sent = ~np.isnan(history.settings).all(axis=0)
    usual = np.where(sent, quantile_of(history.settings, 0.5), metered.network.default_settings)
    return align_angles(metered, replace(history, settings=carry_forward(history.settings, usual))), usual
