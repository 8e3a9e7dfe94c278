"""A trained model in its user's hands: stored, opened, and run in a batch or step by step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from estimator.bcse.metered_network import Site
from estimator.errors import InputError, suggest
from estimator.measurements.calendar import instants
from estimator.measurements.readings import Readings
from estimator.parallel import Progress, silent
from estimator.pipeline import storage
from estimator.pipeline.estimate import Tracker
from estimator.pipeline.train import Trained
from estimator.pipeline.validate import Intake
from testbed.cache import digest
from testbed.evaluation.holdout import holdout_table
from testbed.files import Document, FileFormat, load_yaml, read_readings
from testbed.files.yaml_problems import Problems
from testbed.readings.long_table import LongReadings
from testbed.results.bad_data_tables import check_tables
from testbed.results.folder import claim, results_folder, write_file, write_tables
from testbed.results.state_tables import Tables, estimate_tables, violations_table

Source: TypeAlias = str | Path | pd.DataFrame
Format = str | Path | Mapping[str, Any] | None


@dataclass(frozen=True)
class Estimate:
    """What ``Model.estimate`` found. The tables are those of the results folder, by name."""

    tables: Tables
    notes: tuple[str, ...]  # what was read, assumed and set aside
    report: Path | None  # None if nothing was written


@dataclass(frozen=True, eq=False)
class Model:
    """Get one from ``fit`` or ``Model.load``. It holds its feeder, so it needs no other file."""

    _trained: Trained = field(repr=False)
    method: str
    feeder: str
    timezone: str | None
    _ignored: tuple[str, ...] = field(repr=False)  # in the feeder's files, but not in the estimator's network
    notes: tuple[str, ...] = field(repr=False)

    def save(self, path: str | Path) -> None:
        _store(Path(path), "model", self._content())

    @classmethod
    def load(cls, path: str | Path) -> "Model":
        content = storage.decode("model", Path(path))
        if list(content) != list(_KEYS) or not isinstance(content["trained"], Trained):
            raise InputError(f"{path}: this is not a model of `dsse fit`. Fit one again.")
        return cls(*content.values())

    def estimate(
        self,
        readings: Source,
        out: str | Path | None = None,
        *,
        format: Format = None,
        defence: bool = True,
        progress: Progress = silent,
    ) -> Estimate:
        """Estimate every step of some live readings. With ``out``, write the tables and a report there."""
        if out is not None:
            claim(Path(out), "estimate")
        table, step, source, notes = load_readings(readings, format)
        step_h, site = self._trained.metering.step_h, self._site
        if step is not None and (step / pd.Timedelta(hours=step_h)) % 1:
            raise InputError(
                f"{source}: its step is {step.total_seconds() / 60:g} minutes, and the model's is "
                f"{step_h * 60:g}. Set `step_minutes: {step_h * 60:g}` with --format, or fit on this step."
            )
        live, stepper = self._readings(table, source), self.stepper(defence=defence)
        with threadpool_limits(1):
            admitted = stepper._intake.admit(live, progress)
            estimates = stepper._tracker.advance(admitted, progress)
        tables = estimate_tables(site.network, live.time, estimates) | check_tables(
            site, live, admitted.checks
        )
        tables |= {
            "violations": violations_table(site.network, tables),
            "holdout": holdout_table(site, admitted, estimates),
        }
        if out is None:
            return Estimate(tables, tuple(notes), None)
        from testbed.report.estimate import estimate_report  # matplotlib is slow to import

        with results_folder(Path(out), "estimate") as folder:
            write_tables(folder, tables)
            page = estimate_report(
                self.method, self.feeder, site, admitted.readings, tables, [*notes, *self.notes]
            )
            (folder / "report.html").write_text(page, encoding="utf-8")
        return Estimate(tables, tuple(notes), Path(out).absolute() / "report.html")

    def stepper(self, state: str | Path | None = None, *, defence: bool = True) -> "Stepper":
        """A running estimator: new, or as ``Stepper.save`` left it in the file ``state``."""
        return Stepper(self, state, defence)

    @cached_property
    def _site(self) -> Site:
        return Site(self._trained.network, self._trained.metering)

    def _content(self) -> dict[str, Any]:
        values = (self._trained, self.method, self.feeder, self.timezone, self._ignored, self.notes)
        return dict(zip(_KEYS, values, strict=True))

    @cached_property
    def _identity(self) -> str:
        trained = self._trained
        return digest(self.method, trained.network.nodes, trained.metering.live, trained.guard.profile.mean)

    def _readings(self, table: pd.DataFrame, source: str) -> Readings:
        zoned = pd.DatetimeIndex(table["time"][:1]).tz is not None
        if zoned != (self.timezone is not None):
            raise InputError(
                f"{source}: its times have {'a' if zoned else 'no'} time zone, and the history's had "
                f"{self.timezone or 'none'}. Give both the same, with `timezone` in --format."
            )
        site = self._site
        long = LongReadings(table, site.network, source, self._ignored)
        readings = long.readings(site.metering.flows, site.metering.step_h, site.topology, in_history=False)
        return replace(readings, time=readings.time.tz_convert(self.timezone)) if zoned else readings


_KEYS = ("trained", "method", "feeder", "timezone", "ignored", "notes")


class Stepper:
    """Give it each step's readings in turn, and get that step's state. It agrees with ``Model.estimate``."""

    def __init__(self, model: Model, state: str | Path | None, defence: bool) -> None:
        saved = None if state is None else storage.decode("state", Path(state))
        if saved and saved.get("model") != model._identity:
            raise InputError(f"{state}: this state is another model's. Open it with the model that saved it.")
        trained, self._model = model._trained, model
        defence = saved["defence"] if saved else defence
        self._intake = Intake(model._site, trained.usual_settings, trained.guard if defence else None)
        self._tracker, self._last_ns = Tracker(trained, model._site), -(2**62)
        if saved:
            self._intake.memory, self._tracker.memory, self._last_ns = (
                saved["intake"],
                saved["tracker"],
                saved["last_ns"],
            )

    def step(self, readings: pd.DataFrame, time: Any = None) -> dict[str, Any]:
        """One step's state: a Series for each table, its ``status``, and ``rejected`` and ``suspects``.

        ``readings`` is a long table of that step, with any late readings and bills that have just arrived.
        Give ``time`` if it may be empty.
        """
        model, site = self._model, self._model._site
        table = _checked(
            readings if time is None or "time" in readings else readings.assign(time=pd.Timestamp(time))
        )
        if time is not None:  # a PMU row without a value marks the step, even if nothing reported
            mark = {
                "element": "pmu",
                "phase": site.network.phase(site.network.source_nodes[0]),
                "quantity": "voltage_pu",
            }
            first = pd.DataFrame([{"time": pd.Timestamp(time), **mark, "value": np.nan}])
            table = pd.concat([first, table], ignore_index=True) if len(table) else first
        elif table.empty:
            raise InputError("readings: the table is empty, so its step is unknown. Give `time`.")
        live = model._readings(table, "readings")
        if len(live) != 1 or instants(live.time)[0] <= self._last_ns:
            raise InputError(
                f"readings: give one step at a time, each later than the last; these start at {live.time[0]}."
            )
        admitted = self._intake.admit(live)
        tables = estimate_tables(site.network, live.time, self._tracker.advance(admitted))
        self._last_ns = int(instants(live.time)[0])
        state: dict[str, Any] = {name: frame.iloc[0] for name, frame in tables.items()}
        state["status"] = state["status"].item()
        checks = check_tables(site, live, admitted.checks, meters=False)
        return state | checks

    def save(self, path: str | Path) -> None:
        memories = {"intake": self._intake.memory, "tracker": self._tracker.memory, "last_ns": self._last_ns}
        _store(
            Path(path),
            "state",
            {"model": self._model._identity, "defence": self._intake.guard is not None, **memories},
        )


def check_target(path: Path, kind: str) -> None:
    """A model or a state may replace only a file of its own kind."""
    if path.exists() and storage.kind_of(path) != kind:
        raise InputError(
            f"{path}: this exists and is no dsse-testbed {kind}, so it stays. Choose another name."
        )


def _store(path: Path, kind: str, content: dict[str, Any]) -> None:
    check_target(path, kind)
    encoded = storage.encode(kind, content)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_file(path, encoded)


def load_readings(
    readings: Source, format: Format
) -> tuple[pd.DataFrame, pd.Timedelta | None, str, list[str]]:
    """The long table, its step, its name for messages, and a summary of what was read."""
    if isinstance(readings, pd.DataFrame):
        table = _checked(readings)
        if table.empty:
            raise InputError("readings: the table is empty.")
        gaps = np.diff(np.unique(instants(pd.DatetimeIndex(table["time"][table["quantity"] != "bill_kwh"]))))
        return table, pd.Timedelta(int(gaps.min()), "ns") if len(gaps) else None, "readings", []
    document = (
        load_yaml(format) if isinstance(format, str | Path) else Document(Path("format"), dict(format or {}))
    )
    problems = Problems(document)
    mapping = problems.validate(FileFormat)
    problems.check()
    read = read_readings(readings, mapping)
    return read.frame, read.step, str(readings), read.summary


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    """A caller's long table, with a phase and real times."""
    if table.empty:
        return table.reindex(columns=["time", "element", "phase", "quantity", "value"])
    for column in ("time", "element", "quantity", "value"):
        if column not in table:
            raise InputError(
                f"readings: the table has no column '{column}'. {suggest(column, map(str, table.columns))}"
            )
    if not pd.api.types.is_datetime64_any_dtype(table["time"]) or table[
        ["time", "element", "quantity"]
    ].isna().any(axis=None):
        raise InputError(
            "readings: every row needs an element, a quantity and a time. Convert times with pd.to_datetime."
        )
    table = table.assign(phase=table["phase"].fillna(0) if "phase" in table else 0)
    if not pd.api.types.is_numeric_dtype(table["value"]) or np.isinf(table["value"]).any():
        raise InputError("readings: every value must be a finite number, or NaN for none.")
    if (twice := table.duplicated(["time", "element", "phase", "quantity"])).any():
        row = table[twice].iloc[0]
        raise InputError(
            f"readings: {row['element']} has two values of {row['quantity']} at {row['time']}. Keep one."
        )
    return table
