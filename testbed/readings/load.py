"""Readings from a user's file or DataFrame, as a checked long table."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from estimator.errors import InputError, suggest
from estimator.measurements.calendar import instants
from testbed.files import Document, FileFormat, load_yaml, read_readings
from testbed.files.yaml_problems import Problems

Source: TypeAlias = str | Path | pd.DataFrame


Format = str | Path | Mapping[str, Any] | None


def load_readings(
    readings: Source, format: Format
) -> tuple[pd.DataFrame, pd.Timedelta | None, str, list[str]]:
    """The long table, its step, its name for messages, and a summary of what was read."""
    if isinstance(readings, pd.DataFrame):
        table = checked_table(readings)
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


def checked_table(table: pd.DataFrame) -> pd.DataFrame:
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


SETTINGS_KEY = b"dsse-testbed"
"""Under this key the Parquet files state their meters' kind and accuracy, which ``fit`` takes as defaults."""


def stated_settings(path: Path) -> dict[str, Any]:
    """What a file of ``simulate`` says of its meters; nothing for any other file."""
    try:
        settings = dict(json.loads(pq.read_schema(path).metadata[SETTINGS_KEY]))
    except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
        return {}
    return {key: value for key, value in settings.items() if key != "version"}
