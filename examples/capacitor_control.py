"""OpenDSS and the estimator, stepped together: a capacitor is switched on the estimate alone.

The far customer has no live meter, so nobody reads the voltage that the capacitor is there to hold up.
Run it with ``python examples/capacitor_control.py``.
"""

import tempfile
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

import testbed

MODEL = """
New Circuit.street basekv=12.47 pu=1.0
New Line.head bus1=sourcebus bus2=near r1=0.5 x1=1.0 r0=1.0 x0=2.5 length=2
New Line.tail bus1=near bus2=far r1=0.5 x1=1.0 r0=1.0 x0=2.5 length=5
New Load.near bus1=near kv=12.47 kw=800 pf=0.92
New Load.far bus1=far kv=12.47 kw=1300 pf=0.9
New Capacitor.bank bus1=far kv=12.47 kvar=750 states=[0]
Batchedit Load..* vminpu=0.7
Set VoltageBases=[12.47]
CalcVoltageBases
"""
ON_BELOW_PU, OFF_ABOVE_PU = 0.96, 0.998


def read_meters(dss, time, rng):
    """The substation's PMU, the flow meter at the head, and the capacitor's state, as a long table."""
    rows = [("capacitor.bank", 1, "state", dss.Capacitors.States()[0])]
    dss.Circuit.SetActiveBus("sourcebus")
    for phase, (size, angle) in enumerate(np.reshape(dss.Bus.puVmagAngle(), (3, 2)), start=1):
        rows += [("pmu", phase, "voltage_pu", size), ("pmu", phase, "voltage_deg", angle)]
    dss.Circuit.SetActiveElement("Line.head")
    flows = np.reshape(dss.CktElement.Powers()[:6], (3, 2)) * rng.normal(1, 0.01 / 3, (3, 2))
    for phase, (kw, kvar) in enumerate(flows, start=1):
        rows += [("line.head", phase, "kw", kw), ("line.head", phase, "kvar", kvar)]
    return pd.DataFrame(rows, columns=["element", "phase", "quantity", "value"]).assign(time=time)


def operate(model, kw, kvar, control=True):
    """For each step: the far bus's true and estimated voltage, and the capacitor's state."""
    dss, stepper, rng, log = opendssdirect.NewContext(), model.stepper(), np.random.default_rng(0), {}
    dss.Text.Commands(MODEL)
    dss.Capacitors.Name("bank")
    for time in kw.index:
        for name in kw.columns:
            dss.Text.Command(f"Edit Load.{name} kw={kw.at[time, name]} kvar={kvar.at[time, name]}")
        dss.Solution.Solve()
        state = stepper.step(read_meters(dss, time, rng))
        voltage_pu, margin_pu = state["voltage_pu"]["far.1"], 1.645 * state["voltage_pu_std"]["far.1"]
        dss.Circuit.SetActiveBus("far")
        log[time] = (dss.Bus.puVmagAngle()[0], voltage_pu, dss.Capacitors.States()[0])
        if control and voltage_pu - margin_pu < ON_BELOW_PU:
            dss.Capacitors.States([1])
        elif control and voltage_pu > OFF_ABOVE_PU:
            dss.Capacitors.States([0])
    return pd.DataFrame(log.values(), list(log), ["true_pu", "estimated_pu", "capacitor"])


def main():
    with tempfile.TemporaryDirectory() as folder:
        master = Path(folder) / "street.dss"
        master.write_text(MODEL)
        scenario = {"feeder": master, "loads": {"history_days": 60}, "meters": {"live": [], "flow": ["head"]}}
        files = testbed.simulate(scenario, Path(folder) / "readings")
        model = testbed.fit(master, files / "history.parquet", "joint", live=[], workers=1)
        kw, kvar = (pd.read_parquet(files / "truth" / f"load_{name}.parquet") for name in ("kw", "kvar"))
    logs = {
        "without control": operate(model, kw, kvar, control=False),
        "with control": operate(model, kw, kvar),
    }
    for name, log in logs.items():
        print(
            f"{name}: {(log['true_pu'] < 0.95).sum()} hours under 0.95 pu, lowest {log['true_pu'].min():.3f}"
        )
    return logs


if __name__ == "__main__":
    main()
