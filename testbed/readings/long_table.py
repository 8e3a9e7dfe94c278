"""Between readings as arrays and readings as a long table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.arrays import Ints
from estimator.errors import InputError
from estimator.measurements.calendar import HOUR_NS, instants
from estimator.measurements.readings import Arrivals, Readings
from estimator.measurements.sensors import Sensor
from estimator.network.topology import Topology
from estimator.statistics import quantile_of
from testbed.readings.matrix import Channels
from testbed.readings.series import Key, Series

BRIDGED_H = 24
"""A gap of less than this, in which no meter reported, still gets its steps."""

TAP_LEEWAY = 1.2
"""A tap may pass the model's range by a fifth, as when the model has the range a little wrong."""

MAX_VALUES = 400_000_000
_KEYS = ["element", "phase", "quantity"]


def to_table(channels: Channels, readings: Readings, tap_positions: bool = False) -> pd.DataFrame:
    matrix = channels.matrix(readings)
    for column, control in enumerate(channels.network.controls, start=len(channels.measured)):
        if tap_positions and control.quantity == "tap":
            matrix[:, column] = np.round(
                (matrix[:, column] - (control.low + control.high) / 2) / control.step
            )
    step, channel = np.nonzero(~np.isnan(matrix))
    table = channels.long(readings.time, step, channel, value=matrix[step, channel])
    if tap_positions:
        table["quantity"] = table["quantity"].cat.rename_categories({"tap": "tap_position"})
    late, bills, time = readings.late, readings.bills, readings.time

    def stamps(ns: Ints) -> pd.DatetimeIndex:
        found = pd.to_datetime(ns).as_unit(time.unit)
        return found.tz_localize("UTC").tz_convert(time.tz) if time.tz else found

    def rows(known: Arrivals, **columns: object) -> pd.DataFrame:
        return channels.long(stamps(known.start_ns), np.arange(len(known.kw)), 2 * known.customer, **columns)

    if len(late.kw):
        table = pd.concat([table, rows(late, value=late.kw, arrival=time[late.step])], ignore_index=True)
    if len(bills.kw):
        kwh = (bills.kw * (bills.end_ns - bills.start_ns) / HOUR_NS).round(3)
        table = pd.concat(
            [table, rows(bills, value=kwh, until=stamps(bills.end_ns)).assign(quantity="bill_kwh")],
            ignore_index=True,
        )
    return table.astype({"element": "category", "quantity": "category"})


class LongReadings:
    """A long table whose names have been checked against a network."""

    def __init__(
        self, table: pd.DataFrame, topology: Topology, source: str, ignored: tuple[str, ...] = ()
    ) -> None:
        self.table, self.network, self.source = table, topology.network, source
        self.series_of = table.groupby(_KEYS, observed=True, sort=False).ngroup().to_numpy()
        first = np.unique(self.series_of, return_index=True)[1]
        keys = [Key(*key) for key in table[_KEYS].iloc[first].itertuples(index=False)]
        typical, values = np.full(len(keys), np.nan), table["value"].to_numpy(float)
        for index, key in enumerate(keys):
            if key.quantity == "voltage_v" and key.phase:
                typical[index] = quantile_of(values[self.series_of == index, None], 0.5)[0]
        self.series = Series(keys, typical, topology, source, ignored)

    def readings(self, sensors: tuple[Sensor, ...], step_h: float, in_history: bool) -> Readings:
        """The arrays, on the given sensors. In a history, every reading has arrived."""
        channels, table = Channels(self.network, sensors, self.series.switches()), self.table
        channel, offset, base = (part[self.series_of] for part in self.series.columns(channels))
        value = table["value"].to_numpy(float) / base
        value += offset
        del offset, base
        time_ns = instants(pd.DatetimeIndex(table["time"]))
        billed = np.array([key.quantity == "bill_kwh" for key in self.series.keys])[self.series_of] & (
            channel >= 0
        )
        timely = ~billed & (channel >= 0)
        arrival_ns = instants(pd.DatetimeIndex(table["arrival"])) if "arrival" in table else time_ns
        late = timely & (arrival_ns > time_ns + round(step_h * HOUR_NS) - 1) & (not in_history)
        timely &= ~late
        if not timely.any():
            raise InputError(f"{self.source}: it holds no interval reading of this feeder. Check the file.")
        steps_ns = self._steps(time_ns[timely], step_h, len(channels.table))
        matrix = np.full((len(steps_ns), len(channels.table)), np.nan)
        matrix[np.searchsorted(steps_ns, time_ns[timely]), channel[timely]] = value[timely]
        time = pd.to_datetime(steps_ns).as_unit("us").rename("time")
        zone = pd.DatetimeIndex(table["time"][:1]).tz
        readings = channels.readings(time.tz_localize("UTC").tz_convert(zone) if zone else time, matrix)
        self._check_taps(readings)

        def arrivals(rows: np.ndarray, end_ns: Ints, known_ns: Ints, kw: np.ndarray) -> Arrivals:
            step = np.zeros(rows.sum(), dtype=np.int64) if in_history else np.searchsorted(steps_ns, known_ns)
            order = np.lexsort((channel[rows], time_ns[rows], step))
            return Arrivals(
                step[order], channel[rows][order] // 2, time_ns[rows][order], end_ns[order], kw[order]
            )

        late &= (channel < 2 * len(self.network.customers)) & (channel % 2 == 0)
        readings = replace(
            readings,
            late=arrivals(late, time_ns[late] + round(step_h * HOUR_NS), arrival_ns[late], value[late]),
        )
        if billed.any():
            end_ns = instants(pd.DatetimeIndex(table["until"][billed]))
            kw = value[billed] / ((end_ns - time_ns[billed]) / HOUR_NS)
            readings = replace(
                readings, bills=arrivals(billed, end_ns, np.maximum(end_ns, arrival_ns[billed]), kw)
            )
        return readings

    def _steps(self, time_ns: Ints, step_h: float, channels: int) -> Ints:
        stamps, step_ns = np.unique(time_ns), round(step_h * HOUR_NS)
        gaps = np.diff(stamps, append=stamps[-1] + step_ns)
        count = np.where(gaps < BRIDGED_H * HOUR_NS, np.maximum(gaps // step_ns, 1), 1)
        if count.sum() * channels > MAX_VALUES:
            raise InputError(
                f"{self.source}: {count.sum():,} steps of {channels:,} values pass the limit of "
                f"{MAX_VALUES:,}. Use a shorter period, or a longer `step_minutes`."
            )
        return np.repeat(stamps, count) + step_ns * (
            np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count)
        )

    def _check_taps(self, readings: Readings) -> None:
        for control, taps in zip(self.network.controls, readings.settings.T, strict=True):
            middle, reach = (control.low + control.high) / 2, (control.high - control.low) / 2
            if control.quantity == "tap" and (wrong := np.abs(taps - middle) > TAP_LEEWAY * reach).any():
                name, tap, most = (
                    self.network.elements[control.element].name,
                    taps[wrong][0],
                    reach / control.step,
                )
                raise InputError(
                    f"{self.source}: at {readings.time[wrong][0]} the tap of {name} would be a ratio of "
                    f"{tap:.4g}, outside its range of {control.low:g} to {control.high:g}. Give ratios as "
                    f"`tap`, or positions from {-most:.0f} to {most:.0f}, with neutral at 0, as "
                    "`tap_position`."
                )
