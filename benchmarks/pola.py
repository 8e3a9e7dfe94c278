"""``joint`` against a ridge regression on the POLA feeders, with recorded phases that are random or all 1.

python -m benchmarks.pola
"""

import json
import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import testbed
from benchmarks.command import SHARED

POLA, FOLDERS = SHARED / "data" / "pola", ("large", "small", "small-by-phase")
NOMINAL_V, VOLTAGE_ACCURACY = 230.0, 0.005
SIGMAS_FOR_90_PCT = 1.645


def figures(folder: Path, all_on_phase_1: bool) -> dict[str, float]:
    phases = pd.read_csv(folder / "truth" / "phases.csv", index_col="customer")
    script = (folder / "Master.dss").read_text()
    if all_on_phase_1:
        phases["believed"] = 1
        script = re.sub(rf"(Load\.(?:{'|'.join(phases.index)}) bus1=\w+)\.\d", r"\1.1", script)
    with tempfile.TemporaryDirectory() as scratch:
        (master := Path(scratch, "Master.dss")).write_text(script)
        model = testbed.fit(
            master,
            folder / "history.parquet",
            live=folder / "live_meters.txt",
            accuracy={"voltage": VOLTAGE_ACCURACY},
        )
    tables, true = model.estimate(folder / "live.parquet").tables, _true_voltages(folder)
    error = (tables["customer_voltage_pu"][true.columns] - true).abs()
    covered = error <= SIGMAS_FOR_90_PCT * tables["customer_voltage_pu_std"][true.columns]
    visits = model.corrections.query("check != '' and kind != 'impedance'")
    moved = visits.query("kind == 'phase'").set_index("element")["found"]
    found = moved.reindex(phases.index).fillna(phases["believed"])
    return {
        "phases": len(phases),
        "right": int((found == phases["true"]).sum()),
        "meters_blamed": int((visits["kind"] != "phase").sum()) + len(tables["suspects"]),
        "error_v": NOMINAL_V * error.to_numpy().mean(),
        "coverage_pct": 100 * covered.to_numpy().mean(),
        "ridge_error_v": NOMINAL_V * (_by_ridge(folder)[true.columns] - true).abs().to_numpy().mean(),
    }


def _true_voltages(folder: Path) -> pd.DataFrame:
    """The hidden customers', each as the mean of its phases."""
    by_node = pd.read_parquet(folder / "truth" / "voltage_pu.parquet")
    return by_node.T.groupby(lambda column: column.split()[0]).mean().T


def _by_ridge(folder: Path) -> pd.DataFrame:
    """Each customer's voltage from all the live readings, with its own penalty by leave-one-out."""
    history, live = (
        pd.read_parquet(folder / name)
        .fillna({"phase": 0})
        .pivot(index="time", columns=["quantity", "element", "phase"], values="value")
        for name in ("history.parquet", "live.parquet")
    )
    wanted = history["voltage_v"].T.groupby("element").mean().T / NOMINAL_V
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 5, 29), alpha_per_target=True))
    ridge.fit(history[live.columns].to_numpy(), wanted.to_numpy())
    return pd.DataFrame(ridge.predict(live.to_numpy()), live.index, wanted.columns)


def main() -> None:
    if not POLA.exists():
        print(f"Skipped: there is no {POLA}.")
        return
    rows = []
    for name in FOLDERS:
        for recorded in ("random", "all on phase 1"):
            row = figures(POLA / name, all_on_phase_1=recorded != "random")
            rows.append({"folder": name, "recorded": recorded} | row)
            print(json.dumps(rows[-1]), flush=True)
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
