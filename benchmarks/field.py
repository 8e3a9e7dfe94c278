"""``joint`` in worlds that differ from their model, made by plain OpenDSS with ../shared/field/field.py.

python -m benchmarks.field [--worlds iowa homes] [--flaws none ami,gis] [--seeds 6 7 8] [--keep FOLDER]
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import pandas as pd
from opendssdirect import dss
from opendssdirect.OpenDSSDirect import OpenDSSDirect

import testbed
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


def without_banks(master: Path, file: Path) -> Path:
    """Write the same circuit with separate low-voltage buses for each unit of a bank of transformers.

    field.py cannot take the secondaries from a model in which several transformers share a bus, as a few of
    ckt5's do. Each unit and each of its service lines has a node of its own, so only the names change.
    """
    engine = _opened(master)
    secondaries = {unit.Name(): engine.CktElement.BusNames()[1].lower() for unit in engine.Transformers}
    units_at = Counter(map(_bus, secondaries.values()))
    banked = {name: node for name, node in secondaries.items() if units_at[_bus(node)] > 1}
    edits = [f"edit transformer.{name} wdg=2 bus={_own_bus(node)}" for name, node in banked.items()]
    houses = set()
    for line in engine.Lines:
        near, far = line.Bus1().lower(), line.Bus2().lower()
        if near in banked.values():
            edits.append(f"edit line.{line.Name()} bus1={_own_bus(near)} bus2={_own_bus(far)}")
            houses.add(far)
    for load in engine.Loads:
        if (node := engine.CktElement.BusNames()[0].lower()) in houses:
            edits.append(f"edit load.{load.Name()} bus1={_own_bus(node)}")
    file.write_text("\n".join([f'redirect "{master}"', *edits, "makebuslist", "calcvoltagebases", ""]))
    return file


def _own_bus(node: str) -> str:
    bus, _, phase = node.partition(".")
    return f"{bus}_phase{phase}.{phase}"


def measure(world: str, flaws: str, seed: int, home: Path) -> dict[str, object]:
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
    return {"world": world, "flaws": flaws, "seed": seed} | figures(folder)


def figures(folder: Path) -> dict[str, object]:
    """Fit and estimate a world. Score the estimate, and the findings that ask for a visit."""
    customers = folder / "customers.csv"
    start = time.process_time()
    model = testbed.fit(
        folder / "Believed.dss",
        folder / "history.parquet",
        live=folder / "live_meters.txt",
        customers=customers if customers.exists() else None,
        workers=1,
    )
    seconds, tables = time.process_time() - start, model.estimate(folder / "live.parquet").tables
    with tempfile.TemporaryDirectory() as estimate:
        write_tables(Path(estimate), tables)
        row = json.loads(field("score", folder, estimate))
    true, customer_of = pd.read_csv(folder / "truth" / "errors.csv", dtype=str), _customers_by_place(folder)
    true[["element", "true"]] = true[["element", "true"]].map(lambda name: customer_of.get(name, name))
    findings = model.corrections.assign(
        element=model.corrections["element"].map(lambda name: customer_of.get(name, name))
    )
    right = {_key(*error) for error in true.query("kind in @DISCRETE").values}
    visits = findings.query("check != '' and kind != 'impedance'")
    is_right = pd.Series(
        [_key(*row) in right for row in visits[["element", "kind", "found"]].values], visits.index, bool
    )
    dates = pd.to_datetime(true.query("kind in ('works', 'theft')")["true"].str[-19:])
    on_houses = dict(true.query("kind == 'secondary'")[["element", "true"]].values)
    inferred = dict(findings.query("kind == 'secondary'")[["element", "found"]].values)
    since = pd.to_datetime(visits["since"][is_right & (visits["since"] != "")])
    return row | {
        "wrong": len(right),
        "corrected": int(is_right.sum()),
        "false": int((~is_right).sum()),
        "false_and_sure": int((~is_right & (visits["confidence"] >= 0.9)).sum()),
        "dated": len(since),
        "dated_rightly": sum(bool((abs(dates - date) <= DATED_WITHIN).any()) for date in since),
        "shared_services": len(on_houses),
        "on_the_right_house": sum(inferred.get(name) == house for name, house in on_houses.items()),
        "unexplained": int(any(note.startswith(UNEXPLAINED) for note in model.notes)),
        "named_live": len(tables["suspects"]),
        "fit_s": seconds,
    }


def _customers_by_place(folder: Path) -> dict[str, str]:
    """The customer of each house's bus and service line. An inferred service is known by its customer."""
    engine = _opened(folder / "truth" / "World.dss")
    at_bus = {_bus(engine.CktElement.BusNames()[0]): load.Name() for load in engine.Loads}
    services = {f"line.{line.Name()}": at_bus.get(_bus(line.Bus2())) for line in engine.Lines}
    return at_bus | {line: customer for line, customer in services.items() if customer}


def _opened(master: Path) -> OpenDSSDirect:
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine(f'redirect "{master.resolve()}"')
    return engine


def _bus(terminal: str) -> str:
    return terminal.lower().partition(".")[0]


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
                        rows.append(measure(world, flaws, seed, chosen.keep or Path(scratch)))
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
