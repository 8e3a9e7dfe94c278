"""From a believed model and a history to a mended model, its meters' corrections, and what was found."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Bools, Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.audit import Audit
from estimator.calibration.findings import Finding
from estimator.calibration.meter_corrections import (
    meter_corrections,
)
from estimator.calibration.model_findings import model_findings, open_questions
from estimator.calibration.sample import MOST_CELLS, MOST_STEPS, Sample, thinned
from estimator.calibration.search import Search
from estimator.calibration.solution import Solution
from estimator.measurements.metering import Metering
from estimator.measurements.readings import Readings
from estimator.network import Network
from estimator.parallel import Progress
from estimator.statistics import quantile_of

HELD_OUT = 1 / 7
"""The last so much of the history's days judges the result, and does not shape it."""

MISFIT = 16.0
"""A voltage whose residuals' variance stays this many times the usual one is set aside."""

MOST_SENSORS = 4000
"""The covariance of the sensors is dense: past this many it needs more than about 8 GiB."""


@dataclass(frozen=True)
class Calibration:
    network: Network
    metering: Metering
    findings: tuple[Finding, ...] = ()
    notes: tuple[str, ...] = ()  # what the data cannot tell
    held_out: Readings | None = None
    residual_pu: Floats | None = None  # (2, held-out step, customer): of the voltages, before and after


def calibrate(
    metered: MeteredNetwork, history: Readings, unsent: Floats, of_model: bool, seed: int, progress: Progress
) -> Calibration:
    """Audit the history and learn the meters' gains; with ``of_model``, mend the network too.

    ``history`` has no gap in its settings, and ``unsent`` is the share of each that was filled in.
    """
    metering = metered.metering
    errors = replace(
        metered.errors, step=np.where(metered.errors.step > 0, metered.errors.step, _rounding_steps(history))
    )
    everyone = MeteredNetwork(metered.network, replace(metering, others="voltage", errors=errors))
    if not len(everyone.sensors) or len(everyone.sensors) > MOST_SENSORS:
        note = f"Nothing is calibrated, since that takes 1 to {MOST_SENSORS:,} sensors."
        return Calibration(metered.network, metering, notes=(note,))
    progress("auditing the history", 0, 1)
    audit = Audit(everyone, history, unsent)
    most = min(MOST_STEPS, MOST_CELLS // len(metered.network.nodes))
    for again in (True, False):
        sample = Sample.of(everyone, thinned(audit.mended, most), unsent)
        held = sample.day > sample.day.max() - int(HELD_OUT * (sample.day.max() + 1) + 0.5)
        search = Search(everyone, sample.take(~held), of_model)
        search.run(progress)
        misfits = _misfits(search)
        if not (again and of_model and misfits.any()):
            break
        audit.gain[everyone.sensors.channel[misfits]] = np.nan
    network = search.model(search.sample)[0]
    corrections, errors, of_meters = meter_corrections(search, audit, errors, seed)
    findings = (*model_findings(search), *of_meters)
    residual_pu = (
        _voltage_residuals(search, sample.take(held), thinned(history, most).take(held))
        if held.any()
        else None
    )
    if findings or metered.errors.steady.any() or np.isfinite(corrections.kvar_line).any():
        metering = replace(metering, errors=errors, corrections=corrections)
    notes = tuple(open_questions(search)) if of_model else ()
    return Calibration(network, metering, findings, notes, sample.readings.take(held), residual_pu)


def _misfits(search: Search) -> Bools:
    """(sensor,): smart meters whose voltage no change explains. They may have drawn false changes to them."""
    read = search.believed.sensors.at_customer & ~np.isnan(search.sample.values).all(axis=0)
    scale = search.noise.sensor_scale
    return read & (scale > MISFIT * np.median(scale[read])) if read.any() else read


def _rounding_steps(history: Readings) -> Floats:
    """(channel,): the step of which all its readings are multiples apart; 0 where there is none."""
    gaps = np.diff(np.sort(thinned(history, 500).matrix, axis=0), axis=0)
    gaps[gaps < 1e-9] = np.nan
    step = quantile_of(gaps, 0.0)
    multiples = gaps / np.maximum(step, 1e-9)
    regular = ~(np.abs(multiples - np.round(multiples)) > 1e-3).any(axis=0)
    return np.where(regular & ((multiples < 1.5).sum(axis=0) >= 5), step, 0.0)


def _voltage_residuals(search: Search, sample: Sample, unmended: Readings) -> Floats:
    """Each smart meter's voltage less the model's, and less that step's median, which the source explains."""
    everyone = search.believed
    before = Solution(everyone, everyone.network, sample, sample.kva)
    residuals = np.full((2, *sample.kw.shape), np.nan)
    gaps = everyone.sensor_values(unmended) - before.exact, search.residual(search.solve(sample))
    for residual, gap in zip(residuals, gaps, strict=True):
        own = gap[:, everyone.sensors.at_customer]
        residual[:, everyone.voltage_metered] = own - quantile_of(own.T, 0.5)[:, None] if own.size else own
    return residuals
