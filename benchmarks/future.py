"""Accuracy on a true future: each test follows all of its training, for several origins and sets of meters.

``python -m benchmarks.future [WORLD ...]`` runs some of the worlds alone.
"""

import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import testbed

IOWA = Path(__file__).resolve().parents[2] / "shared" / "data" / "iowa240"
ORIGINS = ("2017-04-01", "2017-07-15", "2017-10-20")
TEST_DAYS = 14
PENETRATION = 0.35
HEADS = ["Line.CB_101", "Line.CB_201", "Line.CB_301"]
RIVAL = "rvm-closed"
METHODS = ["allocation", RIVAL, "joint"]
FIGURES = ["load_wape_pct", "current_error_pct", "voltage_error_pct", "coverage_90_pct", "share_of_rival"]

WORLDS: dict[str, dict[str, Any]] = {
    "exact": {"meters": {"flow": HEADS}},
    "utility": {  # the sensors and the wrong model of the scenario ``utility``
        "source": {"wander": 0.01},
        "meters": {
            "pmu": [],
            "flow": [],
            "scada": HEADS,
            "voltage": ["bus1"],
            "kvar": "three-phase",
            "gain": {"power": 0.01, "voltage": 0.005, "current": 0.01, "bus_voltage": 0.005},
            "rounding": {"power": 0.001, "voltage": 0.1, "current": 0.1, "bus_voltage": 1},
        },
        "faults": [
            {"kind": "random_impedance", "meters": ["primary"], "size": 0.1},
            {"kind": "random_impedance", "meters": ["transformers"], "size": 0.3},
            {"kind": "fixed_tap", "share": 0.06},
            {"kind": "lateral_phase", "share": 0.1},
        ],
        "calibrate": True,
    },
}
SETS = 2
"""Each origin has so many random sets of live meters of its own."""


def scenarios(world: str, folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """A scenario trains on every day that it does not test, so its file of loads ends with its test."""
    loads_kw = pd.read_csv(IOWA / "loads_kw.csv", index_col=0, parse_dates=True)
    for turn in range(SETS):
        for number, origin in enumerate(ORIGINS):
            last = f"{pd.Timestamp(origin) + pd.Timedelta(days=TEST_DAYS - 1):%Y-%m-%d}"
            loads_kw.loc[:last].to_csv(file := folder / f"{origin}.csv")
            live = np.random.default_rng([number, turn]).permutation(loads_kw.columns)
            meters = WORLDS[world]["meters"] | {"live": live[: round(PENETRATION * len(live))].tolist()}
            keys = {"feeder": IOWA / "Master.dss", "loads": {"kw": file}, "test": [[origin, last]]}
            yield f"{origin}, set {turn + 1}", WORLDS[world] | keys | {"meters": meters, "methods": METHODS}


def measure(cases: Iterable[tuple[str, dict[str, Any]]]) -> pd.DataFrame:
    """Print each case as it ends, and return each method's mean, least and greatest figures."""
    found = []
    for case, scenario in cases:
        metrics = testbed.run(scenario, workers=1).metrics.set_index("method")
        metrics["share_of_rival"] = metrics["current_error_pct"] / metrics.at[RIVAL, "current_error_pct"]
        print(f"{case}\n{metrics[FIGURES].to_string(float_format='{:.4g}'.format)}", flush=True)
        found.append(metrics[FIGURES])
    return pd.concat(found).groupby("method", sort=False).agg(["mean", "min", "max"])


def main(worlds: Iterable[str] = tuple(WORLDS)) -> None:
    for world in worlds:
        with tempfile.TemporaryDirectory() as folder:
            summary = measure(scenarios(world, Path(folder)))
        print(f"\nThe {world} world\n{summary.T.to_string(float_format='{:.4g}'.format)}\n")


if __name__ == "__main__":
    main(sys.argv[1:] or WORLDS)
