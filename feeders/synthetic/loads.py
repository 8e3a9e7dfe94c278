"""Synthetic power for the customers of any feeder, scaled to the model's own ratings.

A value depends on the seed, the customer and the local clock time: not on the other customers, nor on
where the requested range starts or ends. Stamps mark the start of a step.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimator.arrays import Floats
from estimator.network import Customer
from estimator.network.inverters import Inverters
from feeders.synthetic import customer_shapes
from feeders.synthetic.noise import Noise
from feeders.synthetic.weather import Weather, make_weather

HOME_KW = 6.0
"""The highest rating of one home. A larger single-phase load stands for several."""

BUSINESS_KW = 60.0
"""The highest rating of one business. A larger three-phase load stands for a mix of homes and businesses."""

MIN_RANDOMNESS = 0.2
"""Even the largest load keeps this share of one customer's own variation."""

DEFAULT_KVAR_PER_KW = 0.33
"""A power factor of 0.95, for a load that is rated at zero."""


def synthetic_kw(customers: Sequence[Customer], time: pd.DatetimeIndex, seed: int) -> Floats:
    """Active power (time, customer), with consumption positive.

    A load's rating is taken as its share of the feeder's peak: a single home often exceeds its own, while
    the feeder's total seldom exceeds their sum. PV systems and generators never exceed theirs. A battery
    is left at zero, since its schedule follows from the others.
    """
    kw = np.zeros((len(customers), len(time)))
    if not kw.size:
        return kw.T
    start_h = _clock_hours(time)
    step_h = min((time[1] - time[0]) / pd.Timedelta(hours=1), 1.0) if len(time) > 1 else 1.0
    first_day, last_day = int(start_h.min() // 24) - 1, int(start_h.max() // 24) + 1
    weather = make_weather(first_day, last_day - first_day + 1, seed)
    hour = np.floor(start_h).astype(int) - 24 * first_day
    for series, customer in zip(kw, customers, strict=True):
        noise = Noise(seed, customer.name)
        hourly = _hourly_kw(customer, noise, weather).ravel()
        if step_h == 1:
            series[:] = hourly[hour]
        else:
            series[:] = np.interp(start_h + step_h / 2, weather.hours.ravel(), hourly)
            series *= _flicker(customer, noise, start_h)
        if customer.inverter and not customer.inverter.controlled:  # the power flow limits the others
            series[:] = Inverters([customer.inverter]).uncontrolled(series[:, None])[0][:, 0]
    return np.ascontiguousarray(kw.T)


def synthetic_kvar(customers: Sequence[Customer], time: pd.DatetimeIndex, kw: Floats, seed: int) -> Floats:
    """Reactive power (time, customer) to go with ``kw``, which may be synthetic or measured.

    A load's kvar per kW varies about its rated one, for good and from hour to hour. Generators hold
    their rated power factor, and inverters their set one or their set kvar, within their ratings.
    """
    kvar = np.array(np.transpose(kw), dtype=float, order="C")
    if not kvar.size:
        return kvar.T
    hour = np.floor(_clock_hours(time)).astype(int)
    first, count = int(hour.min()), int(np.ptp(hour)) + 1
    for series, customer in zip(kvar, customers, strict=True):
        if customer.inverter:
            series[:] = Inverters([customer.inverter]).uncontrolled(series[:, None])[1][:, 0]
            continue
        if _generates(customer):
            series *= customer.kvar / customer.kw if customer.kw else 0.0
            continue
        noise = Noise(seed, customer.name)
        lasting = noise.generator("power factor").normal()
        passing = noise.normal("reactive", first, count, memory=2)[hour - first]
        swing = _randomness(customer.kw, HOME_KW) * (0.6 * lasting + 0.8 * passing)
        rated = customer.kvar / customer.kw if customer.kw else DEFAULT_KVAR_PER_KW
        series[:] = np.abs(series) * (rated + (0.03 + 0.15 * abs(rated)) * swing)  # export sheds no kvar
    return np.ascontiguousarray(kvar.T)


def _hourly_kw(customer: Customer, noise: Noise, weather: Weather) -> Floats:
    if customer.kind == "storage":
        return np.zeros(weather.hours.shape)
    if _generates(customer):
        rated_kw = customer.inverter.rated_kw if customer.inverter else abs(customer.kw)
        profile = customer_shapes.solar if customer.kind == "pvsystem" else customer_shapes.dispatch
        return 0.0 - rated_kw * profile(noise, weather)
    homes = customer_shapes.home(noise, weather, _randomness(customer.kw, HOME_KW))
    if len(customer.ports) < 3 or customer.kw <= HOME_KW:
        return customer.kw * homes
    share = 1.0 if customer.kw <= BUSINESS_KW else noise.generator("mix").uniform(0.3, 0.8)
    businesses = customer_shapes.business(noise, weather, _randomness(customer.kw, BUSINESS_KW))
    return customer.kw * (share * businesses + (1 - share) * homes)


def _flicker(customer: Customer, noise: Noise, start_h: Floats) -> Floats:
    """The factor by which a short step departs from the hourly curve."""
    if _generates(customer):
        return np.ones(len(start_h))
    sigma = 0.3 * _randomness(customer.kw, HOME_KW)
    cell = np.round(12 * start_h).astype(int)
    shocks = noise.normal("flicker", int(cell.min()), int(np.ptp(cell)) + 1, memory=2)[cell - cell.min()]
    return 1 + 1.5 * sigma * np.tanh(shocks)


def _generates(customer: Customer) -> bool:
    return customer.kind != "load" or customer.kw < 0


def _randomness(rated_kw: float, single_kw: float) -> float:
    """The mean of n independent customers varies 1/√n as much as one does."""
    return max((single_kw / max(rated_kw, single_kw)) ** 0.5, MIN_RANDOMNESS)


def _clock_hours(time: pd.DatetimeIndex) -> Floats:
    """Hours since 1970 on the local clock, which is the one that people live by."""
    return time.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64) / 3600
