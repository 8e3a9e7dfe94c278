"""``joint`` through transfers over each tie of the Iowa feeder, and an outage, in worlds made by plain
OpenDSS.

python -m benchmarks.ties [--seeds 1 2 3] [--keep FOLDER]
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

import pandas as pd

import testbed
from benchmarks.field import FIELD, WORLDS, field
from testbed.results.folder import write_tables

MASTER = FIELD.with_name("iowa-ties.dss")
EVENTS = [  # the first hour, the end, the line that opens and the tie that closes
    (14, 50, "cb_203", "cb_102"),
    (62, 98, "cb_202", "cb_204"),
    (110, 146, "cb_302", "cb_303"),
    (156, 180, "cb_101", "cb_102"),
    (206, 214, "cb_302", None),
    (230, 266, "cb_301", "cb_204"),
    (282, 318, "cb_202", "cb_303"),
]
GRACE_STEPS = {"reported": 0, "unreported": 2}


def make(folder: Path, seed: int, kind: str) -> None:
    options = [*WORLDS["iowa"][1].split(), "--with", "ami", "--seed", seed]
    for first, end, line, tie in EVENTS if kind != "calm" else ():
        moves = [(first, "close", tie), (first, "open", line), (end, "close", line), (end, "open", tie)]
        options += [f"--event={hour}:{verb} line.{name} 1" for hour, verb, name in moves if name]
    if not (folder / "truth" / "errors.csv").exists():
        field("make", MASTER, folder, *options, *["--report-switches"] * (kind == "reported"))


def scores(folder: Path, first: int, end: int) -> dict[str, float]:
    return dict(json.loads(field("score", folder, folder / "estimate", "--hours", f"{first}:{end}")))


def measure(seed: int, home: Path) -> list[dict[str, object]]:
    folders = {kind: home / f"ties-{kind}-{seed}" for kind in ("calm", "unreported", "reported")}
    rows: list[dict[str, object]] = []
    for kind, folder in folders.items():
        make(folder, seed, kind)
        if kind != "unreported":  # it has the history of the world before it
            model = testbed.fit(
                MASTER, folder / "history.parquet", live=folder / "live_meters.txt", workers=1
            )
        write_tables(folder / "estimate", tables := model.estimate(folder / "live.parquet").tables)
        found, time = tables["events"], tables["status"].index
        print(f"Seed {seed}, {kind}: {len(found)} changes found, {len(tables['suspects'])} meters named")
        for first, end, line, tie in EVENTS if kind != "calm" else ():
            hours = slice(first + GRACE_STEPS[kind], end)
            near = found[found["start"].between(time[first - 1], time[end - 1])]
            now, calm = (scores(own, hours.start, end) for own in (folder, folders["calm"]))
            true_kw = pd.read_parquet(folder / "truth" / "load_kw.parquet")
            dead = [table.iloc[hours] == 0 for table in (true_kw, tables["load_kw"][true_kw.columns])]
            rows.append(
                {
                    "kind": kind,
                    "event": f"{line} opens" + f", {tie} closes" * bool(tie),
                    "right_lines": set(near["device"]) == {f"line.{name}" for name in (line, tie) if name},
                    "delay_steps": (near["start"].max() - time[first]) / pd.Timedelta(hours=1),
                    "right_dead": (dead[0].all() == dead[1].all())[true_kw.iloc[first - 1] != 0].all(),
                    "current_over_calm": now["current_error_pct"] / calm["current_error_pct"],
                    "current_coverage_pct": now["current_coverage_pct"],
                    "voltage_coverage_pct": now["voltage_coverage_pct"],
                }
            )
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--keep", type=Path, help="keep the worlds here, for another run")
    chosen = parser.parse_args(arguments or [])
    if not FIELD.exists():
        print(f"Skipped: there is no {FIELD}.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for seed in chosen.seeds for row in measure(seed, chosen.keep or Path(scratch))]
    table = pd.DataFrame(rows).groupby(["kind", "event"], sort=False)
    print(table.mean().assign(worst_over_calm=table["current_over_calm"].max()).round(2).to_string())


if __name__ == "__main__":
    main(sys.argv[1:])
