"""``joint`` in worlds that differ from their model, made by plain OpenDSS with ../shared/field/field.py.

python -m benchmarks.field [--worlds iowa homes] [--flaws none ami,gis] [--seeds 1 2 3] [--keep FOLDER]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import testbed
from testbed.results.folder import write_tables
from testbed.scenario.bundled import locate

SHARED = Path(__file__).resolve().parents[2] / "shared"
DATA, FIELD = SHARED / "data", SHARED / "field" / "field.py"
HOMES = f"--kw {DATA / 'london/loads_kw.csv'} --live-from 2013-08-01"
WORLDS = {
    "iowa": (
        DATA / "iowa240/Master.dss",
        f"--kw {DATA / 'iowa240/loads_kw.csv'} --flow line.cb_101,line.cb_201,line.cb_301 --live-from "
        "2017-08-01",
    ),
    "homes": (locate("feeder", "feeder220"), f"{HOMES} --flow line.head,line.t7"),
    "ckt5": (
        DATA / "opendss/ckt5/Master_ckt5.dss",
        f"{HOMES} --flow line.mdv201_connector --history-days 60 --live-days 7",
    ),
}
FLAWS = ["none", "ami", "ami,scada", "ami,gis", "ami,scada,pv", "all"]
DISCRETE = ["phase", "tap", "pairing"]


def field(*arguments: object) -> str:
    command = [sys.executable, FIELD, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def measure(world: str, flaws: str, seed: int, home: Path) -> dict[str, object]:
    (master, options), folder = WORLDS[world], home / f"{world}-{flaws}-{seed}"
    if not (folder / "truth" / "errors.csv").exists():
        field("make", master, folder, *options.split(), "--with", flaws, "--seed", seed)
    start = time.process_time()
    model = testbed.fit(master, folder / "history.parquet", live=folder / "live_meters.txt", workers=1)
    seconds, tables = time.process_time() - start, model.estimate(folder / "live.parquet").tables
    write_tables(folder / "estimate", tables)
    row = {
        "world": world,
        "flaws": flaws,
        "seed": seed,
        **json.loads(field("score", folder, folder / "estimate")),
    }
    row |= {"rejected_pct": 100 * tables["meters"]["rejected"].sum() / tables["meters"]["readings"].sum()}
    row |= {"named": len(tables["suspects"]), "fit_s": seconds}
    true = pd.read_csv(folder / "truth" / "errors.csv", dtype=str).query("kind in @DISCRETE")
    if true.empty:
        return row | {
            "wrong": 0,
            "mended": 0,
            "false": int(not any("changed nothing" in n for n in model.notes)),
        }
    found = testbed.calibrate(master, folder / "history.parquet").corrections.query("kind in @DISCRETE")
    ours = {
        (element, kind, str(value)) for element, kind, value in found[["element", "kind", "found"]].values
    }
    right = set(true.itertuples(index=False, name=None))
    return row | {"wrong": len(right), "mended": len(right & ours), "false": len(ours - right)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", default=["iowa", "homes"], choices=WORLDS)
    parser.add_argument("--flaws", nargs="+", default=FLAWS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--keep", type=Path, help="keep the worlds here, for another run")
    chosen, rows = parser.parse_args(arguments or []), []
    if not FIELD.exists():
        print(f"Skipped: there is no {FIELD}.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        for seed in chosen.seeds:
            for world in chosen.worlds:
                for flaws in chosen.flaws:
                    rows.append(measure(world, flaws, seed, chosen.keep or Path(scratch)))
                    print(json.dumps(rows[-1], default=float), flush=True)
    print(
        pd.DataFrame(rows)
        .drop(columns="seed")
        .groupby(["world", "flaws"], sort=False)
        .mean()
        .round(3)
        .to_string()
    )


if __name__ == "__main__":
    main(sys.argv[1:])
