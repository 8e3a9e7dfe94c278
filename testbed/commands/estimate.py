"""A trained model in its user's hands: stored, opened, and run in a batch or step by step."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from estimator.bcse.metered_network import MeteredNetwork
from estimator.errors import InputError
from estimator.measurements.calendar import LONG_AGO_NS, instants
from estimator.measurements.readings import Readings
from estimator.parallel import Progress, silent
from estimator.pipeline import storage
from estimator.pipeline.estimate import OnlineEstimator
from estimator.pipeline.train import FittedModel
from estimator.pipeline.validate import Validator
from testbed.cache import digest
from testbed.evaluation.holdout import holdout_table
from testbed.files.ratings import check_ratings
from testbed.readings.load import Format, Source, checked_table, load_readings
from testbed.readings.long_table import LongReadings
from testbed.results.bad_data_tables import check_tables, wholly_rejected
from testbed.results.events import events_table
from testbed.results.folder import claim, results_folder, write_file, write_tables
from testbed.results.state_tables import Tables, estimate_tables, series_tables, violations_table


@dataclass(frozen=True)
class Estimate:
    """What ``Model.estimate`` found. The tables are those of the results folder, by name."""

    tables: Tables
    notes: tuple[str, ...]  # what was read, assumed and set aside
    report: Path | None  # None if nothing was written


@dataclass(frozen=True, eq=False)
class Model:
    """Get one from ``fit`` or ``Model.load``. It holds its feeder, so it needs no other file."""

    _trained: FittedModel = field(repr=False)
    method: str
    feeder: str
    timezone: str | None
    _ignored: tuple[str, ...] = field(repr=False)  # in the feeder's files, but not in the estimator's network
    notes: tuple[str, ...] = field(repr=False)

    def save(self, path: str | Path) -> None:
        """Write the model to a file, which holds no code.

        Args:
            path: The file. It may replace another model, but nothing else.

        Example:
            >>> import testbed
            >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
            >>> model = testbed.fit("feeder220", files / "history.parquet", "mle")
            >>> model.save("feeder.model")
        """
        _store(Path(path), "model", self._content())

    @classmethod
    def load(cls, path: str | Path) -> "Model":
        """Open a model of this or any earlier release.

        Args:
            path: A file of ``dsse fit`` or ``Model.save``.

        Example:
            >>> import testbed
            >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
            >>> model = testbed.fit("feeder220", files / "history.parquet", "mle")
            >>> model.save("feeder.model")
            >>> testbed.Model.load("feeder.model").method
            'mle'
        """
        content = storage.decode("model", Path(path))
        if list(content) != list(_KEYS) or not isinstance(content["trained"], FittedModel):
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
        """Estimate the state at every step of some live readings.

        Args:
            readings: A file, a folder, or a long DataFrame.
            out: The folder for the tables and the report; without it, nothing is written.
            format: How to read a file: a mapping of the format options, or a YAML file of them.
            defence: Whether to test the readings, and reject the bad ones.
            progress: It is called with a stage's name, how much of it is done, and its total.

        Example:
            >>> import testbed
            >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
            >>> model = testbed.fit("feeder220", files / "history.parquet", "mle")
            >>> model.estimate(files / "live.parquet").tables["load_kw"].shape
            (168, 220)
        """
        if out is not None:
            claim(Path(out), "estimate")
        table, step, source, notes = load_readings(readings, format)
        step_h, metered = self._trained.metering.step_h, self._metered
        check_ratings(table, metered.network.customers, source, each=False)
        if step is not None and (step / pd.Timedelta(hours=step_h)) % 1:
            raise InputError(
                f"{source}: its step is {step.total_seconds() / 60:g} minutes, and the model's is "
                f"{step_h * 60:g}. Set `step_minutes: {step_h * 60:g}` with --format, or fit on this step."
            )
        (live, assumed), stepper = self._readings(table, source), self.stepper(defence=defence)
        with threadpool_limits(1):
            validated = stepper._validator.validate(live, progress)
            estimates = stepper._estimator.advance(validated, progress)
        tables = estimate_tables(metered.network, live.time, estimates) | check_tables(
            metered, live, validated.checks
        )
        tables |= {
            "events": events_table(metered.network, live.time, step_h, validated.switch_states),
            "violations": violations_table(metered.network, tables),
            "holdout": holdout_table(metered, validated, estimates),
        }
        notes = [*notes, *assumed, *wholly_rejected(tables)]
        if out is None:
            return Estimate(tables, tuple(notes), None)
        from testbed.report.estimate import estimate_report  # matplotlib is slow to import

        with results_folder(Path(out), "estimate") as folder:
            write_tables(folder, tables)
            page = estimate_report(
                self.method, self.feeder, metered, validated.readings, tables, [*notes, *self.notes]
            )
            (folder / "report.html").write_text(page, encoding="utf-8")
        return Estimate(tables, tuple(notes), Path(out).absolute() / "report.html")

    def stepper(self, state: str | Path | None = None, *, defence: bool = True) -> "Stepper":
        """A running estimator, which takes one step at a time.

        Args:
            state: A file of ``Stepper.save`` to go on from; without it, the estimator starts afresh.
            defence: Whether to test the readings. A saved state keeps its own choice.

        Example:
            >>> import testbed
            >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
            >>> model = testbed.fit("feeder220", files / "history.parquet", "mle")
            >>> stepper = model.stepper()
        """
        return Stepper(self, state, defence)

    @cached_property
    def _metered(self) -> MeteredNetwork:
        return MeteredNetwork(self._trained.network, self._trained.metering)

    def _content(self) -> dict[str, Any]:
        values = (self._trained, self.method, self.feeder, self.timezone, self._ignored, self.notes)
        return dict(zip(_KEYS, values, strict=True))

    @cached_property
    def _identity(self) -> str:
        trained = self._trained
        return digest(
            self.method, trained.network.nodes, trained.metering.live, trained.thresholds.profile.mean
        )

    def _readings(self, table: pd.DataFrame, source: str) -> tuple[Readings, list[str]]:
        """The arrays, and notes of what was assumed or set aside."""
        zoned = pd.DatetimeIndex(table["time"][:1]).tz is not None
        if zoned != (self.timezone is not None):
            raise InputError(
                f"{source}: its times have {'a' if zoned else 'no'} time zone, and the history's had "
                f"{self.timezone or 'none'}. Give both the same, with `timezone` in --format."
            )
        metered = self._metered
        long = LongReadings(table, metered.topology, source, self._ignored)
        readings = long.readings(metered.metering.sensors, metered.metering.step_h, in_history=False)
        return replace(
            readings, time=readings.time.tz_convert(self.timezone)
        ) if zoned else readings, long.series.notes


_KEYS = ("trained", "method", "feeder", "timezone", "ignored", "notes")


class Stepper:
    """Give it each step's readings in turn, and get that step's state. It agrees with ``Model.estimate``."""

    def __init__(self, model: Model, state: str | Path | None, defence: bool) -> None:
        saved = None if state is None else storage.decode("state", Path(state))
        if saved and saved.get("model") != model._identity:
            raise InputError(f"{state}: this state is another model's. Open it with the model that saved it.")
        trained, self._model = model._trained, model
        defence = saved["defence"] if saved else defence
        self._validator = Validator(
            model._metered, trained.usual_settings, trained.thresholds if defence else None
        )
        self._estimator, self._last_ns = OnlineEstimator(trained, model._metered), LONG_AGO_NS
        if saved:
            self._validator.memory |= saved["intake"]  # what an older state lacks starts afresh
            self._estimator.memory |= saved["tracker"]
            self._last_ns = saved["last_ns"]

    def step(self, readings: pd.DataFrame, time: Any = None) -> dict[str, Any]:
        """One step's state: a Series for each table, its ``status``, ``rejected`` and ``suspects``.

        Its ``events`` are the switchings and outages that were found or ended at this step.

        Args:
            readings: A long table of that step, with any late readings and bills that have just arrived.
            time: The step's time. Give it if the table may be empty.

        Example:
            >>> import testbed
            >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
            >>> model = testbed.fit("feeder220", files / "history.parquet", "mle")
            >>> import pandas as pd
            >>> time, readings = next(iter(pd.read_parquet(files / "live.parquet").groupby("time")))
            >>> model.stepper().step(readings, time)["status"]
            'ok'
        """
        model, metered = self._model, self._model._metered
        table = checked_table(
            readings if time is None or "time" in readings else readings.assign(time=pd.Timestamp(time))
        )
        if time is not None:  # a row without a value marks the step, even if nothing reported
            mark = {"element": metered.network.customer_names[0], "phase": 0, "quantity": "kvar"}
            first = pd.DataFrame([{"time": pd.Timestamp(time), **mark, "value": np.nan}])
            table = pd.concat([first, table], ignore_index=True) if len(table) else first
        elif table.empty:
            raise InputError("readings: the table is empty, so its step is unknown. Give `time`.")
        live = model._readings(table, "readings")[0]
        if len(live) != 1 or instants(live.time)[0] <= self._last_ns:
            raise InputError(
                f"readings: give one step at a time, each later than the last; these start at {live.time[0]}."
            )
        validated = self._validator.validate(live)
        tables = series_tables(metered.network, live.time, self._estimator.advance(validated))
        self._last_ns = int(instants(live.time)[0])
        state: dict[str, Any] = {name: frame.iloc[0] for name, frame in tables.items()}
        state["status"] = state["status"].item()
        checks = check_tables(metered, live, validated.checks, meters=False)
        events = events_table(metered.network, live.time, metered.metering.step_h, validated.switch_states)
        found = [metered.network.elements[line].name for line in validated.switch_states[0].found]
        news = events["device"].isin(found) | events["end"].notna()
        return state | checks | {"events": events[news].reset_index(drop=True)}

    def save(self, path: str | Path) -> None:
        """Write all that the estimator remembers, so that another process can go on from here.

        Args:
            path: The file. It may replace another state, but nothing else.

        Example:
            >>> import testbed
            >>> files = testbed.simulate({"feeder": "feeder220", "loads": {"history_days": 3}}, "readings")
            >>> model = testbed.fit("feeder220", files / "history.parquet", "mle")
            >>> model.stepper().save("now.state")
            >>> again = model.stepper("now.state")
        """
        memories = {
            "intake": self._validator.memory,
            "tracker": self._estimator.memory,
            "last_ns": self._last_ns,
        }
        _store(
            Path(path),
            "state",
            {"model": self._model._identity, "defence": self._validator.thresholds is not None, **memories},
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
