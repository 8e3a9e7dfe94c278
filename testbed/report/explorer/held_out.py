"""The state of a calibrated feeder on the days that calibration did not see."""

from contextlib import suppress

import numpy as np
from threadpoolctl import threadpool_limits

from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.calibrate import Calibration
from estimator.errors import InputError
from estimator.measurements.readings import Readings
from estimator.methods.baselines import mle
from estimator.parallel import Workers
from estimator.pipeline.estimate import OnlineEstimator
from estimator.pipeline.train import PreparedHistory
from estimator.pipeline.validate import Validator
from testbed.report.explorer.quantities import Quantity, state_quantities
from testbed.results.state_tables import series_tables


def held_out_quantities(
    calibration: Calibration, metered: MeteredNetwork, history: Readings
) -> dict[str, Quantity]:
    """The estimate from the history's readings, and the smart meters' residuals before and after."""
    if not calibration.held_out or calibration.residual_pu is None:
        return {}
    names, readings = (
        metered.network.customer_names,
        history.take(history.time.isin(calibration.held_out.time)),
    )
    found = {}
    with suppress(InputError), threadpool_limits(1):  # a history may be too thin to train on
        trained = PreparedHistory(metered, history, 0).train(mle.train, Workers())
        validated = Validator(metered, trained.usual_settings, None).validate(readings)
        estimates = OnlineEstimator(trained, metered).advance(validated)
        tables = series_tables(metered.network, readings.time, estimates)
        found = state_quantities(metered, tables, validated.readings, {})
    for when, residual in zip(("before", "after"), calibration.residual_pu, strict=True):
        if np.isfinite(residual).any():
            title = f"Voltage read less modelled, {when}"
            found[when] = Quantity(title, "%", names, names, {"value": 100 * residual})
    return found
