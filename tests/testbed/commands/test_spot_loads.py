"""Completing a model with spot loads, against plain OpenDSS and the full model."""

import gzip

import numpy as np
import opendssdirect as dss
import pandas as pd
import pytest

import testbed
from feeders.feeder import load_feeder
from testbed.readings.customer_table import read_customers
from testbed.scenario.completion import completed
from tests.support.village import FEEDER, LIVE, village

PRIMARY = """
new circuit.c basekv={kv} bus1=s
new line.main bus1=s bus2=b length=1 units=km
new load.spot bus1=b{nodes} phases={phases} conn={conn} kv={kv} kw=30 kvar=12
set voltagebases=[{kv} {low_kv}] loadmult={loadmult}
calcvoltagebases
"""


def plain_opendss(text):
    engine = dss.NewContext()
    engine(f"{text}\nsolve")
    assert engine.Solution.Converged()
    return engine


def completion_of(
    folder, volts, listed=("a", "b"), nodes=".2", phases=1, conn="wye", kv=12.47, loadmult=1, low_kv=""
):
    """The customers read these volts, and the second draws twice the power of the first."""
    text = PRIMARY.format(kv=kv, nodes=nodes, phases=phases, conn=conn, loadmult=loadmult, low_kv=low_kv)
    (folder / "m.dss").write_text(text)
    rows = [
        (pd.Timestamp("2020-01-01"), name, 0, quantity, value)
        for kw, (name, read_v) in enumerate(volts.items(), 1)
        for quantity, value in (("kw", kw), ("voltage_v", read_v))
    ]
    readings = pd.DataFrame(rows, columns=["time", "element", "phase", "quantity", "value"]).astype(
        {"value": float}
    )
    listings = read_customers([{"customer": name, "load": "spot"} for name in listed], ["spot"])
    completion = completed(load_feeder(folder / "m.dss"), listings, readings)
    return completion, plain_opendss("\n".join([text, *completion.commands]))


@pytest.mark.parametrize(
    ("model", "read_v", "base_kv"),
    [
        ({"low_kv": ""}, (240, 240), 0.12 * 3**0.5),
        ({"low_kv": ".48"}, (240, 240), 0.12 * 3**0.5),
        ({"low_kv": "0.48, 0.208"}, (240, 240), 0.208),
        ({"low_kv": "0.48, 0.415, 0.208"}, (240, 240), 0.415),
        ({"low_kv": "0.48, 0.415, 0.208"}, (240, 120), 0.208),
        ({"low_kv": "0.416", "kv": 11}, (236, 236), 0.416),
        ({"low_kv": "0.416", "kv": 11, "nodes": "", "phases": 3}, (236, 236), 0.416),
    ],
)
def test_a_new_bus_follows_the_models_own_voltage_bases(tmp_path, model, read_v, base_kv):
    completion, engine = completion_of(tmp_path, dict(zip("ab", read_v, strict=True)), **model)
    network = completion.feeder.network
    assert network.base_v[network.nodes.index("spot_lv.1")] == pytest.approx(1000 * base_kv / 3**0.5)
    assert all(0.93 < pu < 1.005 for pu in engine.Circuit.AllBusMagPu())


@pytest.mark.parametrize(
    ("model", "nominal_v", "kva"),
    [
        ({}, (240, 120), 37.5),
        ({"nodes": ".2.3", "conn": "delta"}, (240, 240), 37.5),
        ({"nodes": ".2.3", "conn": "delta", "kv": 11}, (230, 230), 50),
        ({}, (277, 277), 37.5),
        ({"nodes": ".1.3", "phases": 2}, (120.09, 208), 45),
        ({"nodes": "", "phases": 3}, (120.09, 208), 45),
        ({"nodes": "", "phases": 3, "conn": "delta"}, (277.13, 480), 45),
        ({"nodes": "", "phases": 3, "conn": "delta", "kv": 20}, (230.94, 400), 50),
        ({"nodes": "", "phases": 3}, (7199.6, 7199.6), None),
        ({"nodes": "", "phases": 3, "kv": 0.4}, (230.94, 230.94), None),
    ],
)
def test_plain_opendss_gives_each_customer_the_voltage_that_its_meter_reads(tmp_path, model, nominal_v, kva):
    completion, engine = completion_of(
        tmp_path, {"a": 1.03 * nominal_v[0], "b": 0.98 * nominal_v[1]}, **model
    )
    assert completion.feeder.port_v == pytest.approx(nominal_v, rel=0.002)
    assert all(0.93 < pu < 1.001 for pu in engine.Circuit.AllBusMagPu())
    assert [transformer.kVA() for transformer in engine.Transformers] == [kva] * bool(kva)
    assert [e.name for e in completion.feeder.network.elements if e.inferred] == ["transformer.spot"] * bool(
        kva
    )


@pytest.mark.parametrize(
    ("read", "listed", "loadmult", "rated_kw"),
    [
        ("ab", "ab", 1, {"a": 10, "b": 20}),
        ("ab", "abcd", 1, {"spot": 15, "a": 5, "b": 10}),
        ("", "ab", 1, {"spot": 30}),
        ("ab", "abcd", 0.5, {"spot": 7.5, "a": 2.5, "b": 5}),
        (["spot", "café 1.x"], ["spot", "café 1.x"], 1, {"spot": 10, "café 1.x": 20}),
    ],
)
def test_the_ratings_add_up_to_the_spot_loads(tmp_path, read, listed, loadmult, rated_kw):
    completion, engine = completion_of(tmp_path, dict.fromkeys(read, 240), listed, loadmult=loadmult)
    assert {c.name: c.kw for c in completion.feeder.network.customers} == pytest.approx(rated_kw)
    supplied_kw = -engine.Circuit.TotalPower()[0] - engine.Circuit.Losses()[0] / 1000
    assert supplied_kw == pytest.approx(30 * loadmult, rel=1e-3)


def test_a_customer_that_reads_120_v_draws_on_both_legs(tmp_path):
    engine = completion_of(tmp_path, {"a": 121, "b": 242})[1]
    engine.Circuit.SetActiveElement("load.a")
    assert engine.CktElement.Powers()[0:4:2] == pytest.approx([5, 5], rel=0.02)


def test_the_table_is_read_in_any_form(tmp_path):
    text = "Customers of feeder 7\n\nNote;Spot load;Customer ID;Transformer (kVA)\n"
    text += "x;Load.S1;A;37,5\n;s2;7;\n;;Total;37,5\n"
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    frame = pd.DataFrame({"customer": ["a", "7"], "load": ["s1", "s2"], "transformer_kva": [37.5, None]})
    frame.to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    frame.to_parquet(tmp_path / "a.parquet")
    for table in (frame, *tmp_path.iterdir()):
        rows = [(row.customer, row.load, row.transformer_kva) for row in read_customers(table, ["s1", "s2"])]
        assert rows == [("a", "s1", 37.5), ("7", "s2", None)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,spot9,25", "the feeder has no load 'spot9'"),
        ("A,spot2,25", "'a' is listed twice, first in line 2"),
        ("b,spot1,50", "line 2 gives 'spot1' a transformer of another size"),
        ("spot2,spot1,25", "the feeder already has a load 'spot2'"),
        ("b,,25", "the row needs both"),
        ("b,spot2,large", "'large' is no size in kVA"),
        ("b,spot2,0", "a transformer's kVA must be above zero"),
        ("b kw=9 !,spot2,25", "OpenDSS cannot name a load"),
    ],
)
def test_a_wrong_row_is_named(tmp_path, row, message):
    (tmp_path / "c.csv").write_text(f"customer,load,transformer_kva\na,spot1,25\n{row}\n")
    with pytest.raises(testbed.InputError, match=f"c.csv, line 3: {message}"):
        read_customers(tmp_path / "c.csv", ["spot1", "spot2"])


def test_the_village_is_estimated_from_its_primary_and_a_table(tmp_path):
    nodes = ["n.1", "b.2", "b.3", "c.1", "c.3", "s.2"]
    lines = [line for line in FEEDER.read_text().splitlines() if "lv" not in line or "VoltageB" in line]
    lines[-2:-2] = [
        f"New Load.s{k} phases=1 bus1={node} kv=7.2 kw=33 pf=0.95" for k, node in enumerate(nodes)
    ]
    (master := tmp_path / "spot.dss").write_text("\n".join(lines))
    customers = pd.DataFrame({"customer": [f"home{k + 1}" for k in range(18)], "transformer_kva": 50})
    customers["load"] = [f"s{k // 3}" for k in range(18)]
    files = testbed.simulate(village(days=1, loads={"history_days": 10}), tmp_path / "files")
    history = files / "history.parquet"
    model = testbed.fit(master, history, "linear", live=LIVE, customers=customers, workers=1)
    found = model.estimate(files / "live.parquet", tmp_path / "out").tables["customer_voltage_pu"]
    true = pd.read_parquet(files / "truth/customer_voltage_pu.parquet")
    assert sorted(found) == sorted(true) and np.abs(found - true).to_numpy().mean() < 5e-4
    assert '"inferred":true' in (tmp_path / "out/report.html").read_text("utf-8")

    testbed.calibrate(master, history, tmp_path / "calibrated", customers=customers)
    script = tmp_path / "calibrated/Calibrated.dss"
    assert script.read_text("utf-8").partition("Redirect")[2].splitlines()[1].startswith("! Inferred")
    engine = plain_opendss(f'redirect "{script}"')
    assert all(0.9 < pu < 1.1 for pu in engine.Circuit.AllBusMagPu())
    assert {load.Name() for load in engine.Loads} == set(true)
    engine.Transformers.Name("s0")
    assert float(engine.Properties.Value("%imag")) < 0.2  # it starts at 0.5, and the village's is zero
