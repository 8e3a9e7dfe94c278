"""The calendar, weather and sunshine that a feeder's customers share: a continental climate at 42° north."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from estimator.arrays import Bools, Floats
from feeders.synthetic.noise import Noise

LATITUDE = np.radians(42.0)
YEAR_DAYS = 365.2425


@dataclass(frozen=True)
class Weather:
    """Whole days, hour by hour. Series are (day, 24)."""

    first_day: int  # since 1970, on the local clock
    hours: Floats  # the middle of each hour, since 1970
    day_off: Bools  # (day,) a weekend or a public holiday
    temperature_c: Floats  # as buildings feel it, some hours behind the sun
    clearness: Floats  # 0 under thick cloud, 1 under a clear sky
    sun: Floats  # (3, day, 24) the unit vector to the sun: east, north, up
    bustle: Floats  # near 1: whatever else makes a whole neighbourhood busy or quiet

    @property
    def days(self) -> int:
        return len(self.day_off)


def make_weather(first_day: int, days: int, seed: int) -> Weather:
    noise = Noise(seed, "shared weather")
    hours = 24.0 * first_day + np.arange(24 * days).reshape(days, 24) + 0.5
    summer = -np.cos(2 * np.pi * (hours / 24 - 18) / YEAR_DAYS)  # 1 in mid-July
    clearness = expit(0.8 + 0.4 * summer + 1.8 * noise.smooth("fronts", hours, 18, memory=1))
    clearness **= np.exp(0.6 * noise.smooth("clouds", hours, 2))
    spells_c = (3.8 - 1.2 * summer) * noise.smooth("spells", hours, 24, memory=2.5)
    daily_c = (2 + 2.5 * clearness) * np.cos(2 * np.pi * (hours - 16.5) / 24)
    return Weather(
        first_day=first_day,
        hours=hours,
        day_off=days_off(first_day, days),
        temperature_c=10.5 + 14 * summer + spells_c + daily_c,
        clearness=clearness,
        sun=sun_direction(hours),
        bustle=np.exp(0.1 * noise.smooth("bustle", hours, 3, memory=2)),
    )


def days_off(first_day: int, days: int) -> Bools:
    """Weekends, and the holidays on which most businesses in the United States close."""
    date = pd.DatetimeIndex((first_day + np.arange(days)).astype("datetime64[D]"))
    month_day, weekday = (100 * date.month + date.day).to_numpy(), date.day_of_week.to_numpy()
    holiday = np.isin(month_day, [101, 704, 1224, 1225])
    for earliest, on in ((525, 0), (901, 0), (1122, 3)):  # Memorial Day, Labor Day, Thanksgiving
        holiday |= (month_day >= earliest) & (month_day < earliest + 7) & (weekday == on)
    return holiday | (weekday >= 5)


def sun_direction(hours: Floats) -> Floats:
    """The unit vector (east, north, up) to the sun, taking the clock for solar time."""
    declination = np.radians(-23.44) * np.cos(2 * np.pi * (hours / 24 + 10) / YEAR_DAYS)
    angle = 2 * np.pi * (hours % 24 - 12) / 24
    polar, meridian = np.sin(declination), np.cos(declination) * np.cos(angle)
    north = np.cos(LATITUDE) * polar - np.sin(LATITUDE) * meridian
    up = np.sin(LATITUDE) * polar + np.cos(LATITUDE) * meridian
    return np.stack([-np.cos(declination) * np.sin(angle), north, up])


def irradiance_pu(weather: Weather, tilt: float, azimuth: float) -> Floats:
    """Sunshine on a panel, in kW/m². Angles are in radians, the azimuth from south towards west."""
    facing = np.array([-np.sin(tilt) * np.sin(azimuth), -np.sin(tilt) * np.cos(azimuth), np.cos(tilt)])
    height = np.maximum(weather.sun[2], 0.0)
    beam = 1.353 * 0.7 ** (np.maximum(height, 1e-3) ** -0.678) * (height > 0)  # Meinel's clear sky
    direct = weather.clearness * beam * np.maximum(np.tensordot(facing, weather.sun, axes=1), 0.0)
    diffuse = (0.25 - 0.13 * weather.clearness) * height * (1 + np.cos(tilt)) / 2
    return direct + diffuse
