"""Between readings as arrays and readings as a long table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.arrays import Ints
from estimator.errors import InputError, suggest
from estimator.measurements.calendar import HOUR_NS, instants
from estimator.measurements.metering import flow_conductors, meterable
from estimator.measurements.readings import Arrivals, Readings
from estimator.network import Network
from estimator.network.topology import Topology
from testbed.readings.matrix import PMU, Channels

BRIDGED_H = 24
"""A gap of less than this, in which no meter reported, still gets its steps."""

MAX_VALUES = 400_000_000
_KEYS = ["element", "phase", "quantity"]


def to_table(channels: Channels, readings: Readings) -> pd.DataFrame:
    matrix = channels.matrix(readings)
    step, channel = np.nonzero(~np.isnan(matrix))
    table = channels.long(readings.time, step, channel, value=matrix[step, channel])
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
        self, table: pd.DataFrame, network: Network, source: str, ignored: tuple[str, ...] = ()
    ) -> None:
        self.network, self.source = network, source
        self.series = table.groupby(_KEYS, observed=True, sort=False).ngroup().to_numpy()
        first = np.unique(self.series, return_index=True)[1]
        self.keys = [_canonical(network, *key) for key in table[_KEYS].iloc[first].itertuples(index=False)]
        self.table, self.ignored = table, set(ignored)
        lines = set(meterable(network))
        self.flow_meters = [name for name in dict.fromkeys(key[0] for key in self.keys) if name in lines]

    def readings(
        self, flows: tuple[tuple[int, int], ...], step_h: float, topology: Topology, in_history: bool
    ) -> Readings:
        """The arrays, on the given flow meters. In a history, every reading has arrived."""
        channels, table = Channels(self.network, flows), self.table
        channel, base = self._channels(channels, topology)
        channel, value = channel[self.series], table["value"].to_numpy(float) / base[self.series]
        time_ns = instants(pd.DatetimeIndex(table["time"]))
        billed = np.array([key[2] == "bill_kwh" for key in self.keys])[self.series] & (channel >= 0)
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

    def _channels(self, channels: Channels, topology: Topology) -> tuple[Ints, np.ndarray]:
        """Each series' column in the matrix, or -1 if it is ignored; and what to divide its values by."""
        network, problems = self.network, []
        known = {key: index for index, key in enumerate(channels.table.itertuples(index=False, name=None))}
        customers = {name: index for index, name in enumerate(network.customer_names)}
        found, base = np.full(len(self.keys), -1), np.ones(len(self.keys))
        for series, (element, phase, quantity) in enumerate(self.keys):
            key = (element, phase, {"voltage_v": "voltage_pu", "bill_kwh": "kw"}.get(quantity, quantity))
            if key in known and (quantity != "bill_kwh" or element in customers):
                found[series] = known[key]
            elif element not in self.ignored:
                problems.append(self._unknown(element, phase, quantity, channels))
            if quantity == "voltage_v" and key in known:
                source_v = network.base_v[network.source_nodes[0]]
                base[series] = topology.meter_base_v[customers[element]] if element in customers else source_v
        problems = list(dict.fromkeys(problems))
        if problems:
            more = [f"{self.source}: and {len(problems) - 8} more. Are these readings of another feeder?"]
            raise InputError(*problems[:8], *more * (len(problems) > 8))
        return found, base

    def _unknown(self, element: str, phase: int, quantity: str, channels: Channels) -> str:
        own = channels.table[channels.table["element"] == element]
        if len(own):
            valid = ", ".join(
                f"{q} on phase {p}" if p else f"{q} with no phase" for _, p, q in own.itertuples(index=False)
            )
            return f"{self.source}: {element} has no {quantity} on phase {phase}. It takes {valid}."
        if element in self.flow_meters:
            return f"{self.source}: the model has no flow meter on {element}. Fit it again, or `ignore` it."
        hint = suggest(element, [*channels.table["element"].unique(), *meterable(self.network)])
        return f"{self.source}: the feeder has no '{element}'. {hint} Map or ignore it with --format."

    def flows(self) -> tuple[tuple[int, int], ...]:
        return flow_conductors(self.network, self.flow_meters)


def _canonical(network: Network, element: str, phase: int, quantity: str) -> tuple[str, int, str]:
    """Accept the names that people use: Load.x, pmu, and a regulator or capacitor without its number."""
    element = str(element).lower().removeprefix("load.")
    if element == "pmu" and element not in network.customer_names:
        element = PMU
    if quantity in ("tap", "state") and not phase:
        numbers = [c.number for c in network.controls if network.elements[c.element].name == element]
        phase = numbers[0] if len(numbers) == 1 else phase
    return element, int(phase), str(quantity)
