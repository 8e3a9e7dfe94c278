"""What the audit and the search found of the meters, in words."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr

from estimator.arrays import Bools, Floats, Ints
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.findings import SURE, Finding
from estimator.measurements.sensors import Sensor, bus_at

OUT_OF_CLASS = 0.02
OTHER_BASE = 0.1
LISTED_SIGMAS = 2.0
"""A gain within its class is listed if it is so many deviations from 1."""


def meter_findings(
    metered: MeteredNetwork, gain: Floats, std: Floats, lag: Ints, gross: Bools
) -> Iterator[Finding]:
    """From each channel's gain, its deviation, its clock's lag, and whether its error is a gross one."""
    members: dict[tuple[str, str], list[int]] = {}
    for index, channel in enumerate(metered.channels):
        if not channel.kind.is_angle:
            members.setdefault((channel.place, channel.kind.family), []).append(index)
    clocks = {metered.channels[k].place: int(k) for k in np.flatnonzero(lag)}
    for place, index in clocks.items():
        hours = float(lag[index] * metered.metering.step_h)
        way = "ahead" if hours > 0 else "behind"
        cause = f"its clock is {abs(hours):g} hours {way}, so its live readings are set aside"
        yield Finding(
            place,
            "clock",
            0.0,
            hours,
            _bus(metered, metered.channels[index]),
            cause,
            "Check its clock and its time zone.",
        )
    for (place, family), own in members.items():
        bus, factors = _bus(metered, metered.channels[own[0]]), gain[own]
        if np.isnan(factors).all():
            cause = f"its {family} fits nothing else that is read, so it is set aside"
            yield Finding(
                place,
                "misfit",
                1.0,
                np.nan,
                bus,
                cause,
                "Check its name, its place in the model, and its wiring.",
                quantity=family,
            )
        elif gross[own].all() and np.ptp(factors / factors[0]) < 0.1:
            factor = float(np.median(factors))
            yield Finding(
                place,
                "gain",
                1.0,
                factor,
                bus,
                *_cause(metered, own[0], factor),
                SURE,
                float(np.median(std[own])),
                family,
            )
        else:
            yield from (
                _channel_finding(metered, k, gain[k], std[k], gross[k])
                for k in own
                if gross[k] or abs(gain[k] - 1) > LISTED_SIGMAS * std[k] > 0
            )


def _channel_finding(metered: MeteredNetwork, index: int, factor: float, std: float, gross: bool) -> Finding:
    channel = metered.channels[index]
    quantity = channel.kind.quantity + f" on phase {channel.phase}" * bool(channel.phase)
    cause, check = _cause(metered, index, factor) if gross else (f"it reads {100 * (factor - 1):+.2f}%", "")
    sure = SURE if gross else min(float(ndtr(abs(factor - 1) / std)), SURE)
    return Finding(
        channel.place,
        "gain",
        1.0,
        float(factor),
        _bus(metered, channel),
        f"{quantity}: {cause}",
        check,
        sure,
        float(std),
        quantity,
    )


def _bus(metered: MeteredNetwork, channel: Sensor) -> str:
    if channel.kind.place == "customer":
        return metered.topology.customer_bus[metered.network.customer_names.index(channel.place)]
    return bus_at(metered.network, channel.place)


def _cause(metered: MeteredNetwork, index: int, factor: float) -> tuple[str, str]:
    """The likeliest cause of a gross gain, and what to check."""
    size, base_v = abs(factor), metered.volts_per_unit[index]
    if metered.channels[index].kind.family == "voltage":
        if abs(size - 1) > OTHER_BASE:
            volts = f"{size * base_v:.0f} V" if size * base_v > 50 else f"{size * base_v:.3g} V"
            return (
                f"its voltage base is about {volts}, not the model's {base_v:.0f} V",
                "Check the base or the ratio that its volts are reported on.",
            )
        return f"its voltage reads {100 * (factor - 1):+.1f}%", "Test the meter, and any voltage transformer."
    scaled = (
        f"it reads {size:.3g} times the true value"
        if size < 100
        else f"it reads {size:,.0f} times the true value"
    )
    if factor < 0:
        return "its sign is reversed" + f", and {scaled}" * bool(
            abs(size - 1) > 2 * OUT_OF_CLASS
        ), "Check its current transformers' polarity, and the export's sign convention."
    if abs(np.log10(size)) > 2.5:
        return f"its unit is wrong: {scaled}", "Check the unit of its export."
    return (
        f"its multiplier is wrong: {scaled}",
        "Check its multiplier, its unit and its transformers' ratios.",
    )
