"""Each meter's correction and remaining error, from the audit and the search together."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from estimator.arrays import Floats
from estimator.calibration.audit import Audit
from estimator.calibration.findings.finding import MAY_BE_COMMON, SURE, Finding
from estimator.calibration.findings.of_meters import MeterErrors, meter_findings, unaccounted_energy
from estimator.calibration.findings.of_network import TAP_OR_GAIN, gross_history
from estimator.calibration.findings.uncertainty import Uncertainty, remaining_uncertainty
from estimator.calibration.likelihood.noise import SPOT, Part
from estimator.calibration.likelihood.unknowns import END, GAINS, GROSS, Kind
from estimator.calibration.search.gross_errors import customers_of, voltage_sensors
from estimator.calibration.search.outcome import Outcome
from estimator.measurements.accuracy import ErrorTable
from estimator.measurements.corrections import Corrections
from estimator.statistics import mean_of

NOISIER = 2.0
"""A sensor whose residuals' variance is this many times its stated one gets the larger one."""

LEAST_UNACCOUNTED, UNEXPLAINED = 0.02, 9.0
"""A flow meter that reads this share high, with this many times its variance, sees a load that no meter
does."""

VAGUE_MULTIPLIER = 0.2
"""A customer's multiplier that is less sure than this share is not applied: its meter is set aside."""

SPOT_MATTERS = 0.1
"""The voltages are passed on as spot readings if that error has this share of the variance of their noise.
Any small flaw of the model can pass for a smaller one."""

MOST_TAP = 0.06

GAIN_FLOOR = 0.5
"""Flaws that we do not model may move a gain by this share of its class's spread, on every day alike."""


def meter_corrections(
    outcome: Outcome, audit: Audit, errors: ErrorTable, seed: int
) -> tuple[Corrections, ErrorTable, list[Finding]]:
    fit, recorded = outcome.fit, outcome.hypothesis.recorded
    sensors, count, uncertainty = (
        recorded.sensors,
        len(recorded.rated_kva),
        remaining_uncertainty(outcome, seed),
    )
    meters, channel = _meter_errors(outcome, audit, uncertainty), sensors.channel

    random, steady, scale = errors.random.copy(), errors.steady.copy(), fit.noise.sensor_scale
    steady[: 2 * count] = np.hypot(steady[: 2 * count], np.nan_to_num(meters.std / meters.gain)[: 2 * count])
    learnt = meters.std[channel] > 0
    steady[channel[learnt]] = uncertainty.bias[learnt]
    size = np.where(sensors.on_branch, np.sqrt(mean_of(fit.solution.exact**2)), 1.0)
    spot_variance, spot_weight = _spot_variances(outcome)
    variance = fit.noise.stated_variance * scale + spot_weight
    noisy = fit.sample.is_read & (variance > NOISIER * fit.noise.stated_variance)
    random[channel[noisy]] = (np.sqrt(variance) / (size + 1e-30))[noisy]

    unaccounted, current_a = [], uncertainty.current_a
    read_kw = recorded.flow_totals(fit.sample.values * np.abs(np.nan_to_num(audit.gain[channel])))
    modelled_kw = np.where(np.isnan(read_kw), np.nan, recorded.flow_totals(fit.solution.exact))
    flows = zip(
        recorded.flow_meters, recorded.flow_parts, mean_of(read_kw), mean_of(modelled_kw), strict=True
    )
    for meter, parts, kw, model_kw in flows:
        extra = float((kw - model_kw) / (model_kw or np.inf))
        if LEAST_UNACCOUNTED < extra < 1 and scale[parts].mean() > UNEXPLAINED:
            own, gain = channel[meter.sensors], meters.gain
            gain[own], steady[own], meters.gross[own], meters.std[own] = (
                np.sign(gain[own]),
                extra,
                gain[own] < 0,
                0.0,
            )
            current_a = np.hypot(
                current_a, extra * _usual_currents_a(outcome) * recorded.topology.primary_branches
            )
            unaccounted.append(unaccounted_energy(recorded, meter.place, extra, abs(float(kw - model_kw))))

    # Scatter with no pattern is the meter's own. What has a pattern may well be in the true voltage.
    # A spot error at a lone customer cannot be told from its meter's noise.
    most_noise = np.inf if fit.noise.has_spot_voltages else outcome.misfit.usual_excess
    own_noise = fit.noise.stated_variance * np.fmin(scale, most_noise) + spot_variance
    reading_std_pu = np.where(
        fit.solution.voltage_sensor >= 0, np.sqrt(own_noise)[fit.solution.voltage_sensor], 0
    )
    ignored = np.isin(np.arange(fit.settings.shape[1]), outcome.confirmation.wrong_controls)
    read = fit.sample.is_read & sensors.at_customer
    corrections = Corrections(
        meters.gain,
        audit.lag,
        _kvar_lines(outcome),
        uncertainty.voltage_pu,
        current_a,
        ignored_settings=ignored if ignored.any() else None,
        reading_std_pu=reading_std_pu,
        spot_voltages=bool(spot_variance[read].sum() > SPOT_MATTERS * fit.noise.stated_variance[read].sum()),
    )
    step = errors.step / np.abs(np.nan_to_num(meters.gain, nan=1.0))
    found = [*unaccounted, *meter_findings(recorded, meters)]
    return corrections, replace(errors, random=random, steady=steady, step=step), found


def _meter_errors(outcome: Outcome, audit: Audit, uncertainty: Uncertainty) -> MeterErrors:
    """As they are at the end of the history."""
    hypothesis, fit, held_out = outcome.hypothesis, outcome.fit, outcome.confirmation
    unknowns, sensors, count = (
        hypothesis.unknowns,
        hypothesis.recorded.sensors,
        len(hypothesis.recorded.rated_kva),
    )
    meters, channel = MeterErrors.of_audit(audit.gain, audit.lag, count), sensors.channel
    meters.gain[channel[outcome.search.misfits]] = np.nan
    gross_log = unknowns.total(len(sensors.meters), Kind.GROSS_GAIN)[sensors.meter_of] * ~sensors.is_angle
    learnt = fit.sample.is_read & ((hypothesis.recorded.errors.steady[channel] > 0) | (gross_log != 0))
    meters.gain[channel] *= np.exp(hypothesis.log_gain(np.array([END]))[0] * learnt)
    meters.std[channel] = np.abs(meters.gain[channel]) * uncertainty.gain * learnt

    small = np.flatnonzero(unknowns.among(*GAINS))
    small = small[~meters.gross[channel[unknowns.target[small]]]]
    sigmas = (
        np.sign(unknowns.value) * held_out.mean / (np.hypot(held_out.std, GAIN_FLOOR * unknowns.std) + 1e-30)
    )
    most = MAY_BE_COMMON if outcome.misfit.is_general or fit.noise.has_spot_voltages else SURE
    meters.confidence[channel[unknowns.target[small]]] = np.minimum(ndtr(sigmas[small]), most)

    for kind, targets in ((Kind.GROSS_GAIN, len(sensors.meters)), (Kind.MULTIPLIER, count)):
        totals = unknowns.total(targets, kind)
        for target in np.flatnonzero(np.abs(totals) > GROSS[kind].least).tolist():
            own = np.flatnonzero(unknowns.among(kind) & (unknowns.target == target) & (unknowns.value != 0))
            channels = (
                channel[sensors.meters[target].sensors]
                if kind == Kind.GROSS_GAIN
                else 2 * target + np.arange(2)
            )
            meters.confidence[channels], since_ns = gross_history(outcome, unknowns, own)
            meters.gross[channels] = True
            if kind == Kind.GROSS_GAIN and _may_be_a_tap(outcome, own[0], totals[target]):
                meters.confidence[channels] = np.minimum(meters.confidence[channels], TAP_OR_GAIN)
            meters.since_ns |= {int(k): since_ns for k in channels if since_ns is not None}
            if kind == Kind.MULTIPLIER:
                if outcome.misfit.loads_are_suspect:
                    meters.confidence[channels] = np.minimum(meters.confidence[channels], MAY_BE_COMMON)
                share = np.sqrt(fit.posterior.variance[own[unknowns.holds_at(END)[own]]].sum()) / abs(
                    1 + totals[target]
                )
                meters.gain[channels] /= np.nan if share > VAGUE_MULTIPLIER else 1 + totals[target]
                meters.std[channels] = np.abs(meters.gain[channels]) * share

    # The sample may be thinned, so the energy is scaled from its mean to the whole history.
    true_kw = fit.sample.kw * (1 + unknowns.course(count, Kind.MULTIPLIER, fit.sample.time_ns))
    hours = len(audit.history) * hypothesis.recorded.metering.step_h
    meters.unmetered_kwh[:] = hours * mean_of(true_kw - fit.sample.kw * np.abs(audit.gain[: 2 * count : 2]))
    return meters


def _may_be_a_tap(outcome: Outcome, gain: int, log_gain: float) -> bool:
    """Whether a gross gain is that of the only voltage meter behind a transformer, and of a tap's size."""
    topology, customers = outcome.fit.solution.topology, customers_of(outcome.fit, gain)
    feeding = topology.service_transformers(customers[0]) if len(customers) else []
    return abs(log_gain) <= MOST_TAP and any(
        customers[0] in fed and len(voltage_sensors(outcome.fit, fed)) == 1
        for fed in map(topology.customers_fed_by, feeding)
    )


def _spot_variances(outcome: Outcome) -> tuple[Floats, Floats]:
    """(sensor,): the variance of each spot voltage about its step's mean; and the variance to weigh it by.

    Neighbours share their spot errors, while the estimator takes its readings' errors as independent. So it
    is given each one's covariances with all the live meters of its zone, summed.
    """
    fit, metering = outcome.fit, outcome.hypothesis.recorded.metering
    variance, weight = np.zeros((2, len(fit.solution.sensors)))
    if not fit.noise.has_spot_voltages:
        return variance, weight
    scale, is_live = np.zeros(len(fit.noise.scale)), np.zeros(len(variance), dtype=bool)
    scale[SPOT], is_live[fit.solution.voltage_sensor[metering.live]] = fit.noise.scale[SPOT], True
    blocks = fit.noise_fit.precision(scale, fit.noise.stated_variance).covariances
    for zone, block in zip(fit.slopes.response.zones, blocks, strict=True):
        block = block - np.diag(fit.noise.stated_variance[zone.outputs])
        variance[zone.outputs] = np.maximum(np.diag(block), 0)
        weight[zone.outputs] = np.abs(block) @ is_live[zone.outputs] + np.diag(block) * ~is_live[zone.outputs]
    return variance, weight


def _kvar_lines(outcome: Outcome) -> Floats:
    """(3, customer): the slope, offset and scatter of unread kvar as a line in kW; NaN for the others."""
    sample, hypothesis = outcome.fit.sample, outcome.hypothesis
    (slope, offset), hidden = hypothesis.kvar_line(sample), hypothesis.hidden_kvar(sample)
    centred = sample.kw - mean_of(sample.kw)
    more = mean_of(hidden * centred) / (mean_of(centred**2) + 1e-30)
    left, factor = hidden - more * sample.kw, hypothesis.load_factor(np.array([END]))[0]
    scatter = np.sqrt(sample.kvar_variance * outcome.fit.noise.scale[Part.UNREAD_KVAR] + left.var(axis=0))
    lines = [slope + more, (offset + mean_of(left)) * factor, scatter * np.abs(factor)]
    return np.where(sample.unread_kvar & (sample.level_std == 0), lines, np.nan)


def _usual_currents_a(outcome: Outcome) -> Floats:
    network = outcome.fit.solution.network
    return np.asarray(np.abs(network.current_matrix(network.branches) @ outcome.fit.slopes.voltage_v[:-1]))
