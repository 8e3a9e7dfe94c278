"""Each meter's correction and remaining error, from the audit and the search together."""

from dataclasses import replace

import numpy as np

from estimator.arrays import Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.audit import Audit
from estimator.calibration.doubt import remaining_doubt
from estimator.calibration.findings import Finding
from estimator.calibration.meter_findings import meter_findings
from estimator.calibration.noise import Part
from estimator.calibration.search import Search
from estimator.measurements.accuracy import ErrorTable
from estimator.measurements.corrections import Corrections
from estimator.measurements.sensors import bus_at
from estimator.statistics import mean_of

NOISIER = 2.0
"""A sensor whose residuals' variance is this many times its stated one gets the larger one."""


LEAST_UNACCOUNTED, UNEXPLAINED = 0.02, 9.0
"""A flow meter that reads this share high, with this many times its variance, sees a load that no meter
does."""


VAGUE_MULTIPLIER = 0.08
"""A customer's multiplier that is less sure than this share is not applied: its meter is set aside."""


LEAST_MULTIPLIER = 0.05


def meter_corrections(
    search: Search, audit: Audit, errors: ErrorTable, seed: int
) -> tuple[Corrections, ErrorTable, list[Finding]]:
    everyone, parameters, sample = search.believed, search.parameters, search.sample
    sensors, count, doubt = everyone.sensors, len(everyone.rated_kva), remaining_doubt(search, seed)
    read, channel = ~np.isnan(sample.values).all(axis=0), sensors.channel
    gross_log = parameters.by_target(len(sensors.meters), "gross gain")[sensors.meter_of] * ~sensors.is_angle
    learnt = read & ((errors.steady[channel] > 0) | (gross_log != 0))
    gain, std = audit.gain.copy(), np.zeros(len(audit.gain))
    gain[channel] *= np.exp(parameters.log_gain() * learnt)
    std[channel] = np.abs(gain[channel]) * doubt.gain * learnt
    gross = audit.gain != 1
    gross[channel] |= gross_log != 0

    variance = np.zeros(len(parameters.value))
    variance[search.posterior.free] = search.posterior.variance
    factor = 1 + parameters.by_target(count, "multiplier")
    share = np.sqrt(parameters.by_target(count, "multiplier", values=variance)) / np.abs(factor)
    factor = np.where(
        np.abs(factor - 1) > LEAST_MULTIPLIER, np.where(share > VAGUE_MULTIPLIER, np.nan, factor), 1.0
    )
    gain[: 2 * count] /= np.repeat(factor, 2)
    std[: 2 * count] = np.abs(gain[: 2 * count]) * np.repeat(share, 2) * np.repeat(factor != 1, 2)
    gross[: 2 * count] = ~(np.abs(gain[: 2 * count] - 1) <= LEAST_MULTIPLIER)

    random, steady, scale = errors.random.copy(), errors.steady.copy(), search.noise.sensor_scale
    steady[: 2 * count] = np.hypot(steady[: 2 * count], np.repeat(share * (factor != 1), 2))
    steady[channel[learnt]] = doubt.steady[learnt]
    size = np.where(sensors.on_branch, np.sqrt(mean_of(search.solution.exact**2)), 1.0)
    noisy = read & (scale > NOISIER)
    random[channel[noisy]] = (np.sqrt(search.noise.stated_variance * scale) / (size + 1e-30))[noisy]

    unbilled, current_a = [], doubt.current_a
    read_kw = everyone.flow_totals(sample.values * np.abs(np.nan_to_num(audit.gain[channel])))
    modelled_kw = np.where(np.isnan(read_kw), np.nan, everyone.flow_totals(search.solution.exact))
    for meter, parts, kw, model_kw in zip(
        everyone.flow_meters, everyone.flow_parts, mean_of(read_kw), mean_of(modelled_kw), strict=True
    ):
        extra = float((kw - model_kw) / (model_kw or np.inf))
        if LEAST_UNACCOUNTED < extra < 1 and scale[parts].mean() > UNEXPLAINED:
            own = channel[meter.sensors]
            gain[own], steady[own], gross[own], std[own] = np.sign(gain[own]), extra, gain[own] < 0, 0.0
            current_a = np.hypot(
                current_a, extra * _usual_currents_a(search) * everyone.topology.primary_branches
            )
            unbilled.append(_unaccounted(everyone, meter.place, extra, abs(float(kw - model_kw))))

    slope, offset, scatter = _kvar_lines(search)
    lines = np.where(
        sample.unread_kvar & (sample.level_std == 0), [slope, offset * np.nan_to_num(factor), scatter], np.nan
    )
    corrections = Corrections(gain, audit.lag, lines, doubt.voltage_pu, current_a)
    found = [*unbilled, *meter_findings(everyone, gain, std, audit.lag, gross)]
    return (
        corrections,
        replace(
            errors, random=random, steady=steady, step=errors.step / np.abs(np.nan_to_num(gain, nan=1.0))
        ),
        found,
    )


def _kvar_lines(search: Search) -> tuple[Floats, Floats, Floats]:
    """(customer,) the slope, offset and scatter of unread kvar, as a line in the meter's kW alone."""
    sample, hidden = search.sample, search.parameters.hidden_kvar(search.sample)
    slope, offset = search.parameters.kvar_line(sample)
    centred = sample.kw - mean_of(sample.kw)
    more = mean_of(hidden * centred) / (mean_of(centred**2) + 1e-30)
    left = hidden - more * sample.kw
    variance = sample.kvar_variance * search.noise.scale[Part.UNREAD_KVAR] + left.var(axis=0)
    return slope + more, offset + mean_of(left), np.sqrt(variance)


def _usual_currents_a(search: Search) -> Floats:
    network = search.solution.network
    return np.asarray(np.abs(network.current_matrix(network.branches) @ search.solution.mean_v))


def _unaccounted(metered: MeteredNetwork, place: str, share: float, kw: float) -> Finding:
    return Finding(
        place,
        "energy",
        0.0,
        kw,
        bus_at(metered.network, place),
        f"it carries {kw:.3g} kW ({share:.0%}) on average that no customer accounts for",
        "Look for an unmetered or unlisted load beyond it.",
        quantity="power",
    )
