"""``joint`` in worlds that differ from their model, made by plain OpenDSS with ../shared/field/field.py.

python -m benchmarks.field [--worlds iowa homes] [--flaws none ami,gis] [--seeds 6 7 8] [--true-model]
                           [--keep FOLDER]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import testbed
from benchmarks.field_models import services_of, without_banks
from estimator.calibration.findings.of_fit import UNEXPLAINED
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
FLAWS = [
    "ami,gis",
    *(
        f"ami,gis,{flaw}"
        for flaw in ("unreported", "works", "theft", "snapshots", "secondaries", "spot-loads")
    ),
    "all,life",
    "all,life,secondaries",
]
DISCRETE = ["phase", "tap", "pairing", "theft"]
DATED_WITHIN = pd.Timedelta(days=3)
PEAK_OVER_MEAN = 8


class UnsolvedWorldError(Exception):
    """field.py cannot make a world, even with its loads capped."""


def field(*arguments: object) -> str:
    command = [sys.executable, FIELD, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def measure(world: str, flaws: str, seed: int, home: Path, true_model: bool = False) -> dict[str, object]:
    (master, options), folder = WORLDS[world], home / f"{world}-{flaws.replace(',', '+')}-{seed}"
    if not (folder / "truth" / "errors.csv").exists():
        if world == "ckt5" and {"secondaries", "spot-loads"} & set(flaws.split(",")):
            home.mkdir(parents=True, exist_ok=True)
            master = without_banks(master, home / "ckt5-without-banks.dss")
        make = ["make", master, folder, *options.split(), "--with", flaws, "--seed", seed]
        try:
            field(*make)
        except subprocess.CalledProcessError:  # on some seeds, a home's spike stalls OpenDSS
            shutil.rmtree(folder, ignore_errors=True)
            try:
                field(*make, "--peak", PEAK_OVER_MEAN)
            except subprocess.CalledProcessError as error:
                raise UnsolvedWorldError from error
    return {"world": world, "flaws": flaws, "seed": seed} | figures(folder, true_model)


def figures(folder: Path, true_model: bool = False) -> dict[str, object]:
    """Fit and estimate a world, and score the estimate and the findings."""
    customers = folder / "customers.csv"
    start = time.process_time()
    model = testbed.fit(
        folder / ("truth/World.dss" if true_model else "Believed.dss"),
        folder / "history.parquet",
        live=folder / "live_meters.txt",
        customers=customers if customers.exists() and not true_model else None,
        calibrate=not true_model,
        workers=1,
    )
    seconds, tables = time.process_time() - start, model.estimate(folder / "live.parquet").tables
    with tempfile.TemporaryDirectory() as estimate:
        write_tables(Path(estimate), tables)
        row = json.loads(field("score", folder, estimate))
    return (row if true_model else row | _score_findings(folder, model.corrections)) | {
        "unexplained": int(any(note.startswith(UNEXPLAINED) for note in model.notes)),
        "named_live": len(tables["suspects"]),
        "fit_s": seconds,
    }


def _score_findings(folder: Path, findings: pd.DataFrame) -> dict[str, int]:
    """Those that ask for a visit, and the inferred secondaries. A service is known by its customer."""
    services = services_of(folder / "truth" / "World.dss")
    true = pd.read_csv(folder / "truth" / "errors.csv", dtype=str)
    true, findings = (table.replace({"element": services.customer_of}) for table in (true, findings))
    right = {_key(*error) for error in true.query("kind in @DISCRETE").values}
    visits = findings.query("check != '' and kind != 'impedance'")
    is_right = pd.Series(
        [_key(*row) in right for row in visits[["element", "kind", "found"]].values], visits.index, bool
    )
    dates = pd.to_datetime(true.query("kind in ('works', 'theft')")["true"].str[-19:])
    since = pd.to_datetime(visits["since"][is_right & (visits["since"] != "")])
    hangs_on = findings.query("kind == 'secondary'")[["element", "found"]].values
    on_houses = {(name, on) for name, on in hangs_on if not on.startswith("transformer.")}
    return {
        "wrong": len(right),
        "corrected": int(is_right.sum()),
        "false": int((~is_right).sum()),
        "false_and_sure": int((~is_right & (visits["confidence"] >= 0.9)).sum()),
        "dated": len(since),
        "dated_rightly": sum(bool((abs(dates - date) <= DATED_WITHIN).any()) for date in since),
        "shared_services": len(services.neighbour_of),
        "on_the_right_house": len(on_houses & services.neighbour_of.items()),
        "on_a_wrong_house": len(on_houses - services.neighbour_of.items()),
    }


def _name(element: str) -> str:
    """An inferred transformer has the name of its spot load."""
    return element.replace("spot_", "")


def _key(element: str, kind: str, value: object) -> tuple[str, str, object]:
    found = round((float(str(value)) - 1) / 0.025) if kind == "tap" else _name(str(value))
    return _name(element), kind, None if kind == "theft" else found


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", nargs="+", default=["homes"], choices=WORLDS)
    parser.add_argument("--flaws", nargs="+", default=FLAWS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[6, 7, 8])
    parser.add_argument("--true-model", action="store_true", help="fit on the true model, uncalibrated")
    parser.add_argument("--keep", type=Path, help="keep the worlds here, for another run")
    chosen, rows = parser.parse_args(arguments or []), []
    if not FIELD.exists():
        print(f"Skipped: there is no {FIELD}.")
        return
    with tempfile.TemporaryDirectory() as scratch:
        for seed in chosen.seeds:
            for world in chosen.worlds:
                for flaws in chosen.flaws:
                    try:
                        rows.append(
                            measure(world, flaws, seed, chosen.keep or Path(scratch), chosen.true_model)
                        )
                    except UnsolvedWorldError:
                        print(f"Skipped: field.py cannot make {world} with {flaws} on seed {seed}.")
                        continue
                    print(json.dumps(rows[-1], default=float), flush=True)
    if not rows:
        return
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
