"""Meters whose clock or time zone differs from the others'.

A flow meter's changes from step to step must match those of the loads below it, and a voltage's those of the
other voltages. The lag at which they match best is the clock's error.
"""

import numpy as np

from estimator.arrays import Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.errors import InputError
from estimator.loads.imputed_history import has_history
from estimator.measurements.calendar import HOUR_NS, instants
from estimator.measurements.readings import Readings
from estimator.statistics import mean_of, quantile_of

LONGEST_H = 14
"""No two time zones that one utility would use are further apart."""

FLOW_MATCH, VOLTAGE_MATCH, TAP_MATCH = 0.6, 0.3, 0.1
"""A lag counts if the correlation there is this high, beyond chance, and well above that without it."""

CHANCE_SIGMAS, MOSTLY_METERED = 4.5, 0.7
STEPS = 1500
LEAST_VOLTAGES = 5


def clock_lags(metered: MeteredNetwork, history: Readings) -> Ints:
    """(channel,): by how many steps each one's stamps are late."""
    step_h, sensors, count = metered.metering.step_h, metered.sensors, len(metered.rated_kva)
    history, lags = (
        history.take(slice(-round(STEPS / step_h**0.5), None)),
        np.zeros(len(metered.channels), dtype=np.int64),
    )
    reach = min(round(LONGEST_H / step_h), len(history) // 4)
    following = np.diff(instants(history.time)) == round(step_h * HOUR_NS)
    values = metered.sensor_values(history)

    def changes(series: Floats) -> Floats:
        return np.where(following[:, None], np.diff(series, axis=0), np.nan)

    sizes = metered.below_flow_meters * metered.rated_kva
    judged, tap_lag = sizes @ has_history(history) > MOSTLY_METERED * sizes.sum(axis=1), 0
    judged &= ~np.isnan(metered.flow_totals(values)).all(axis=0)
    loads = np.nan_to_num(changes(history.kw)) @ metered.below_flow_meters.T
    flow_lags = _lags(changes(metered.flow_totals(values)), loads, reach, FLOW_MATCH) * judged
    for meter, lag in zip(metered.flow_meters, flow_lags, strict=True):
        lags[sensors.channel[meter.sensors]] = lag

    voltages = changes(values[:, sensors.is_voltage])
    smart = sensors.at_customer[sensors.is_voltage] & ~np.isnan(voltages).all(axis=0)
    if smart.sum() >= LEAST_VOLTAGES:
        shared = quantile_of(voltages[:, smart].T, 0.5)[:, None]
        found = _lags(voltages, shared, reach, VOLTAGE_MATCH) * smart
        for channel, lag in zip(
            sensors.channel[sensors.is_voltage][found != 0], found[found != 0], strict=True
        ):
            customer = channel - 2 * count
            lags[[channel, 2 * customer, 2 * customer + 1]] = lag
        steps = np.array([control.step for control in metered.network.controls])
        taps = np.array([control.quantity == "tap" for control in metered.network.controls], dtype=bool)
        moves = changes(history.settings[:, taps] / steps[taps])
        tap_lag = _lags(moves.sum(axis=1, keepdims=True), shared, reach, TAP_MATCH)[0]
    flows = {
        meter.place: lag
        for meter, lag, own in zip(metered.flow_meters, flow_lags, judged, strict=True)
        if own
    }
    if len(set(flows.values())) == 1 and (lag := flow_lags[judged][0]) and (len(flows) > 1 or lag == tap_lag):
        raise InputError(
            f"The smart meters' times are {abs(lag) * step_h:g} hours {'earlier' if lag > 0 else 'later'} "
            "than "
            "those of the other readings. Give each file its own `timezone`, or `stamp`, with --format, so "
            "that all are on one clock."
        )
    return lags


def _lags(series: Floats, reference: Floats, reach: int, match: float) -> Ints:
    """(column,): the shift by which each series comes after its reference; 0 unless that is clear."""
    ours, theirs = (_standard(values) for values in (series, reference))
    size = len(ours) + reach
    products = np.fft.irfft(
        np.fft.rfft(ours, size, axis=0) * np.fft.rfft(theirs, size, axis=0).conj(), size, axis=0
    )
    shifts = np.arange(-reach, reach + 1)
    fit = products[shifts]
    best = np.abs(fit).argmax(axis=0)
    peak = np.abs(fit).max(axis=0)
    clear = peak > np.maximum(
        max(match, CHANCE_SIGMAS / np.sqrt(len(ours))), 1.3 * np.abs(fit[reach]) + match / 3
    )
    return np.where(clear, shifts[best], 0)


def _standard(values: Floats) -> Floats:
    """Of unit length, with spikes cut down and gaps at zero."""
    limit = 3 * quantile_of(np.abs(values), 0.95)
    values = np.clip(values, -np.where(limit > 0, limit, np.inf), np.where(limit > 0, limit, np.inf))
    values = np.nan_to_num(values - mean_of(values))
    return np.asarray(values / (np.linalg.norm(values, axis=0) + 1e-30))
