"""``dsse fit``: a trained model, from a feeder and a history of readings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from threadpoolctl import threadpool_limits

from estimator.arrays import Bools
from estimator.bcse.metered_network import MeteredNetwork
from estimator.errors import InputError, suggest
from estimator.loads.reactive_power import lacks_kvar
from estimator.measurements.accuracy import Accuracy
from estimator.measurements.calendar import HOUR_NS, instants
from estimator.measurements.metering import Metering
from estimator.measurements.readings import Readings
from estimator.network.primary import primary_network
from estimator.network.topology import Topology
from estimator.parallel import Progress, Workers, silent, worker_count
from estimator.pipeline.train import PreparedHistory
from feeders.feeder import load_feeder
from testbed.commands.estimate import Model
from testbed.files import Document, read_names
from testbed.files.yaml_problems import Problems
from testbed.readings.load import Format, Source, load_readings, stated_settings
from testbed.readings.long_table import LongReadings
from testbed.scenario import method_lookup
from testbed.scenario.bundled import locate
from testbed.scenario.fields import Count, Number, Section
from testbed.scenario.grid_meters import error_table
from testbed.scenario.meter_keys import AccuracySpec, GainSpec, MeterAccuracySpec, RoundingSpec
from testbed.scenario.method_keys import MethodSpec

RECENT_H = 24
"""By default a meter is live if it reported within so many hours of the history's end."""


class _Settings(Section):
    method: MethodSpec
    seed: Annotated[Count, Field(lt=2**32)] = 0
    network: Literal["full", "primary"] = "full"
    others: Literal["history", "late", "voltage", "bills"] | None = None
    delay_hours: Annotated[Number, Field(ge=1, le=504)] = 24.0
    accuracy: AccuracySpec = AccuracySpec()
    gain: GainSpec = GainSpec()
    rounding: RoundingSpec = RoundingSpec()
    by_meter: tuple[MeterAccuracySpec, ...] = ()


def fit(
    feeder: str | Path,
    readings: Source,
    method: Any = "joint",
    *,
    live: str | Path | Sequence[str] | None = None,
    seed: int | None = None,
    others: str | None = None,
    delay_hours: float | None = None,
    accuracy: Mapping[str, float] | None = None,
    network: str | None = None,
    format: Format = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Model:
    """Train a method on a history of readings.

    Each setting defaults to what a file of ``simulate`` states, and else to a scenario's default.

    Args:
        feeder: An OpenDSS master file, or a bundled feeder's name.
        readings: The history: a file, a folder, or a long DataFrame.
        method: A method's name, a mapping as in a scenario, or your own object.
        live: The meters that will report, or a file of their names; by default, those that reported last.
        seed: It seeds every random draw.
        others: What is known of the customers that are not live: history, late, voltage or bills.
        delay_hours: The longest that a late reading takes. (In a scenario, this key is the least delay.)
        accuracy: The ± random error of each kind of meter, as under ``meters.accuracy`` in a scenario.
        network: Whether to estimate the full network, or the primary one alone.
        format: How to read a file: a mapping of the format options, or a YAML file of them.
        workers: How many processes to use; by default, one for each core.
        progress: It is called with a stage's name, how much of it is done, and its total.

    Example:
        >>> import testbed
        >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
        >>> model = testbed.fit("feeder220", files / "history.parquet", "mle", live=files / "live_meters.txt")
        >>> model.method
        'mle'
    """
    stated = {} if isinstance(readings, pd.DataFrame) else stated_settings(Path(readings))
    given = {} if isinstance(method, str | Mapping) else {"custom": method}
    asked = {"seed": seed, "others": others, "delay_hours": delay_hours, "network": network}
    data = stated | {key: value for key, value in asked.items() if value is not None}
    data["method"] = dict(method) if isinstance(method, Mapping) else {"name": "custom" if given else method}
    data["accuracy"] = {**stated.get("accuracy", {}), **(accuracy or {})}
    problems = Problems(Document(Path("fit"), data))
    settings = problems.validate(_Settings)
    with problems.at("method"):
        trainer = method_lookup.trainer(settings.method, given)
        if settings.method.leak:
            raise InputError("the leak diagnostic needs the hidden truth, so it runs only in a scenario.")
    problems.check()

    loaded = load_feeder(locate("feeder", feeder))
    known = primary_network(loaded.network) if settings.network == "primary" else loaded.network
    names = _live_names(live, known.customer_names)
    table, step, source, summary = load_readings(readings, format)
    if step is None or step > pd.Timedelta(hours=1):
        raise InputError(f"{source}: a history needs many steps, of 5 to 60 minutes. Check its times.")
    dropped = {element.name for element in loaded.network.elements} - set(known.element_index)
    ignored = (*loaded.idle, *sorted(dropped))
    long, step_h = LongReadings(table, Topology(known), source, ignored), step / pd.Timedelta(hours=1)
    history = long.readings(long.series.sensors(), step_h, in_history=True)
    summary += long.series.notes
    is_live = (
        _reporting_at_end(table, history, known.customer_names, step)
        if names is None
        else np.isin(known.customer_names, names)
    )
    late = "arrival" in table and (table["arrival"] >= table["time"] + step).any()
    kind = settings.others or ("bills" if len(history.bills.kw) else "late" if late else "history")
    accuracies = Accuracy(**settings.accuracy.model_dump())
    metering = Metering(
        is_live, history.sensors, step_h, kind, settings.delay_hours, accuracies, settings.network == "full"
    )
    del long, table
    with problems.at("by_meter"):
        keys = (settings.accuracy, settings.gain, settings.rounding, settings.by_meter)
        metering = replace(metering, errors=error_table(MeteredNetwork(known, metering), *keys))
    problems.check()
    with threadpool_limits(1):
        prepared = PreparedHistory(MeteredNetwork(known, metering), history, settings.seed)
        trained = prepared.train(trainer, Workers(worker_count(workers), progress))
    notes = [*loaded.notes, *summary, _describe(metering, history, settings.seed)]
    zone = None if history.time.tz is None else str(history.time.tz)
    return Model(trained, settings.method.title, loaded.name, zone, ignored, tuple(notes))


def _live_names(live: str | Path | Sequence[str] | None, valid: list[str]) -> list[str] | None:
    if live is None:
        return None
    place = str(live) if isinstance(live, str | Path) else "live"
    names = read_names(live) if isinstance(live, str | Path) else [name.lower() for name in live]
    names = [name.removeprefix("load.") for name in names]
    if wrong := [name for name in names if name not in valid]:
        raise InputError(
            *(f"{place}: the feeder has no load '{name}'. {suggest(name, valid)}" for name in wrong[:8])
        )
    return names


def _reporting_at_end(table: pd.DataFrame, history: Readings, names: list[str], step: pd.Timedelta) -> Bools:
    time_ns = instants(history.time)
    recent = ~np.isnan(history.kw[time_ns > time_ns[-1] - RECENT_H * HOUR_NS]).all(axis=0)
    if "arrival" in table:
        late = (table["arrival"] >= table["time"] + step).groupby(table["element"], observed=True).mean()
        recent &= ~np.isin(names, late.index[late > 0.5])
    return np.asarray(recent)


def _describe(metering: Metering, history: Readings, seed: int) -> str:
    meters, accuracy = len({s.place for s in metering.sensors if s.kind.place == "branch"}), metering.accuracy
    unread = int(np.isnan(history.kw).all(axis=0).sum())
    return (
        f"Trained on {len(history):,} steps with seed {seed}: {metering.live.sum()} of {len(metering.live)} "
        f"customers live, the others as '{metering.others}', and {meters} flow meters. "
        f"{unread} customers have no interval history, and {lacks_kvar(history).sum()} have kW without kvar. "
        f"Accuracy: power ±{accuracy.power:g}, voltage ±{accuracy.voltage:g}, PMU ±{accuracy.pmu:g}."
    )
