"""Calibration on flawed histories and incomplete models: what it must find, and what it must not claim."""

import numpy as np
import pandas as pd
import pytest

import testbed
from estimator.calibration.likelihood.hypothesis import Wiring
from estimator.calibration.likelihood.unknowns import Kind
from estimator.calibration.search import search
from estimator.network import zones
from tests.support.cases import run_case
from tests.support.village import FEEDER, village
from tests.testbed.commands.test_calibrate import AMI, solved

CHANGE = pd.Timestamp("2017-06-20")
WORKS = """
Edit Line.north bus1=b.3 bus2=n.3
Edit Transformer.t1 wdg=1 bus=n.3
Edit Transformer.t5 wdg=1 tap=0.975
"""
DROP = "phases=1 r1={0} x1=0.01 r0={0} x0=0.01 length=1"


def history_of(folder, master=FEEDER, meters=None, **keys):
    scenario = village(
        days=1, meters=AMI | (meters or {}), feeder=str(master), source={"wander": 0.01}, **keys
    )
    return pd.read_parquet(testbed.simulate(scenario, folder / "files") / "history.parquet")


def edited(folder, name, commands):
    (folder / name).write_text(f"Redirect '{FEEDER}'\n{commands}\nCalcVoltageBases")
    return folder / name


def visits(found):
    return found.corrections[found.corrections["check"] != ""].set_index("element")


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return history_of(tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def after_works(plain, tmp_path_factory):
    """From a date on, a lateral is on another phase, a tap has moved, and a meter sees two fifths."""
    folder = tmp_path_factory.mktemp("works")
    later = history_of(folder, edited(folder, "world.dss", WORKS))
    later = later[later["time"] >= CHANGE]
    bypassed = (later["element"] == "home11") & (later["quantity"] == "kw")
    table = pd.concat(
        [
            plain[plain["time"] < CHANGE],
            later.assign(value=later["value"].mask(bypassed, 0.4 * later["value"])),
        ]
    )
    return table, 0.6 * later["value"][bypassed].sum()


@pytest.mark.parametrize("zone_size", [zones.ZONE_SIZE, 5.0], ids=["one zone", "several zones"])
def test_changes_within_the_history_are_dated_and_unmetered_use_is_measured(
    after_works, zone_size, monkeypatch
):
    monkeypatch.setattr(zones, "ZONE_SIZE", zone_size)
    found = visits(testbed.calibrate(FEEDER, after_works[0], workers=1))
    assert found["kind"].to_dict() == {"transformer.t1": "phase", "transformer.t5": "tap", "home11": "theft"}
    assert list(found["found"][["transformer.t1", "transformer.t5"]]) == [3, 0.975]
    assert (abs(pd.to_datetime(found["since"]) - CHANGE) <= pd.Timedelta(hours=12)).all()
    kwh = float(found["cause"]["home11"].split(" kWh")[0].split()[-1].replace(",", ""))
    assert kwh == pytest.approx(after_works[1], rel=0.15)


def test_a_wrong_mapping_is_found_behind_a_tap_that_moves_within_the_history(tmp_path):
    moved = "Edit Load.home10 bus1=lv1.1"
    before, after = (
        history_of(tmp_path / name, edited(tmp_path, f"{name}.dss", commands))
        for name, commands in (("before", moved), ("after", f"{moved}\nEdit Transformer.t1 wdg=1 tap=1.025"))
    )
    table = pd.concat([before[before["time"] < CHANGE], after[after["time"] >= CHANGE]])
    found = visits(testbed.calibrate(FEEDER, table, workers=1))
    assert found["kind"].to_dict() == {"home10": "pairing", "transformer.t1": "tap"}


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ("Edit Transformer.t7 wdg=1 bus=b.2", {"transformer.t7": "phase"}),
        ("Edit Load.farm bus1=lv2.1", {"farm": "pairing"}),
    ],
    ids=["the phase is wrong", "the mapping is wrong"],
)
def test_a_lone_customer_that_left_for_another_phase_is_weighed_again(tmp_path, monkeypatch, truth, expected):
    """The first rounds are made to end with the farm on the neighbouring transformer of its true phase."""

    def move_the_farm(self):
        self.step()
        proposal, network = self.fit.hypothesis.copy(), self.fit.solution.network
        farm = [connection.customer for connection in proposal.connections].index(
            network.customer_names.index("farm")
        )
        proposal.rewire(farm, Wiring((network.nodes.index("lv2.1"),)))
        self.fit = self.fit.next(proposal)

    farm = (
        "New Transformer.t7 phases=1 buses=[b.1 lv7.1] kvs=[7.2 0.277] kvas=[25 25] xhl=2 %loadloss=1.4\n"
        "New Load.farm phases=1 bus1=lv7.1 kv=0.277 kw=12 pf=0.95\n"
    )
    history = history_of(tmp_path, edited(tmp_path, "world.dss", farm + truth), loads={"history_days": 12})
    monkeypatch.setattr(search.Search, "_find_connections", move_the_farm)
    found = testbed.calibrate(edited(tmp_path, "recorded.dss", farm), history, workers=1)
    assert visits(found)["kind"].to_dict() == expected


def test_a_tap_of_one_unit_of_a_bank_is_found_and_its_meters_are_not_blamed(tmp_path):
    bank = ["Edit Transformer.t3 wdg=2 bus=lv2.3", *(f"Edit Load.home{k} bus1=lv2.3" for k in (7, 8, 9))]
    recorded = edited(tmp_path, "recorded.dss", "\n".join(bank))
    world = edited(tmp_path, "world.dss", "\n".join([*bank, "Edit Transformer.t3 wdg=1 tap=1.025"]))
    found = visits(testbed.calibrate(recorded, history_of(tmp_path, world), workers=1))
    assert found[["kind", "found"]].to_dict("index") == {"transformer.t3": {"kind": "tap", "found": 1.025}}


def test_the_number_of_workers_changes_nothing(after_works, monkeypatch):
    monkeypatch.setattr(zones, "ZONE_SIZE", 5.0)
    table = after_works[0].query("time >= '2017-06-17' and time < '2017-06-24'")
    one, two = (testbed.calibrate(FEEDER, table, workers=count).corrections for count in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_a_frozen_tap_is_named_and_no_impedance_is_changed(shared):
    case = run_case(shared, "frozen-tap")
    found = case.model.corrections
    assert found.query("kind != 'gain'")[["element", "kind"]].values.tolist() == [
        ["transformer.reg", "telemetry"]
    ]
    error, coverage = case.scores("voltage_pu")
    assert error < 0.1 and coverage > 85
    assert {"a.1", "a.2", "a.3"} <= set(case.tables["violations"].iloc[:, 0])


def test_unreported_taps_are_inferred_and_lead_to_no_finding(plain):
    found = testbed.calibrate(FEEDER, plain.query("quantity != 'tap'"), workers=1)
    assert found.edits == () and visits(found).empty and "inferred from the readings" in " ".join(found.notes)


def test_spot_voltages_are_recognised_and_lead_to_no_finding(tmp_path):
    found = testbed.calibrate(FEEDER, history_of(tmp_path, meters={"spot_voltage": 0.4}), workers=1)
    assert found.edits == () and visits(found).empty and "spot readings" in " ".join(found.notes)


def test_a_flaw_that_is_not_modelled_is_described_and_no_meter_is_blamed(plain):
    """Every customer's kW is partly that of the hour before, as if its clock were a little late."""
    table = plain.sort_values("time")
    is_load = table["element"].astype(str).str.match("home|shop") & (table["quantity"] == "kw")
    before = table["value"][is_load].groupby(table["element"], observed=True).shift().fillna(table["value"])
    table.loc[is_load, "value"] = 0.6 * table["value"][is_load] + 0.4 * before
    found = testbed.calibrate(FEEDER, table, workers=1)
    assert "The model does not explain the data." in " ".join(found.notes)
    assert visits(found).empty and not (found.corrections["confidence"] >= 0.9).any()


def test_a_shift_that_the_held_out_days_lack_is_only_a_lead(plain):
    day = (plain["time"].max().normalize() - plain["time"].dt.normalize()).dt.days
    shifted = plain["element"].isin(["home10", "home11", "home12"]) & (plain["quantity"] == "voltage_pu")
    found = testbed.calibrate(
        FEEDER, plain.assign(value=plain["value"] * (1 + 0.025 * (shifted & (day % 3 != 1))))
    )
    assert found.leads[["element", "kind"]].values.tolist() == [["transformer.t4", "tap"]]
    assert "transformer.t4" not in set(found.corrections.query("kind == 'tap'")["element"])


def test_a_search_that_spoils_the_network_leaves_the_recorded_one(plain, monkeypatch):
    def spoil(self):
        proposal = self.fit.hypothesis.copy()
        proposal.unknowns.value[proposal.unknowns.among(Kind.TRANSFORMER)] = 1.0
        self.fit = self.fit.next(proposal)

    monkeypatch.setattr(search.Search, "run", spoil)
    found = testbed.calibrate(FEEDER, plain, workers=1)
    assert found.edits == () and "the recorded model is kept" in " ".join(found.notes)


def test_missing_services_are_inferred_and_opendss_solves_the_completed_model(tmp_path):
    """There are chains of houses, and a pole. Home 10 hangs beside a chain, on another transformer."""
    hangs_on = {k: f"lv{(k + 2) // 3}" for k in range(1, 19)}
    hangs_on |= {2: "h1", 3: "h2", 5: "h4", 6: "h5", 13: "h15", 10: "lv1", 17: "pole", 18: "pole"}
    services = [
        f"New Line.s{k} bus1={bus}.1 bus2=h{k}.1 {DROP.format(0.03 + 0.01 * (k % 3))}\nEdit Load.home{k} "
        f"bus1=h{k}.1"
        for k, bus in hangs_on.items()
    ]
    services.append(f"New Line.pole bus1=lv6.1 bus2=pole.1 {DROP.format(0.04)}")
    world, completed = edited(tmp_path, "world.dss", "\n".join(services)), tmp_path / "out" / "Calibrated.dss"
    found = testbed.calibrate(FEEDER, history_of(tmp_path, world), completed.parent, workers=1)
    assert visits(found)["found"].to_dict() == {"home10": "transformer.t1"}
    rows = found.corrections.query("kind == 'secondary'").set_index("element")
    on_houses = {name: house for name, house in rows["found"].items() if house.startswith("home")}
    assert on_houses == {f"home{k}": f"home{bus[1:]}" for k, bus in hangs_on.items() if bus[0] == "h"}
    assert list(rows.index[rows["cause"].str.contains("shares the pole home17_pole")]) == ["home17", "home18"]
    true, ours, recorded = (solved(master) for master in (world, completed, FEEDER))
    gaps = [
        (ours[f"home{k}_service.1"] - true[f"h{k}.1"], recorded[f"lv{(k + 2) // 3}.1"] - true[f"h{k}.1"])
        for k in hangs_on
    ]
    assert np.abs(gaps)[:, 0].max() < 0.003 and np.abs(gaps)[:, 1].max() > 0.015
    assert abs(ours["home17_pole.1"] - true["pole.1"]) < 0.003
    assert completed.read_text().count("! inferred") == 21
    assert testbed.check(completed).voltage_error_pu < 1e-6


@pytest.mark.parametrize("all_on_one_phase", [False, True])
def test_unknown_phases_are_found_with_the_neutrals_impedance(shared, tmp_path, all_on_one_phase):
    folder = shared / "data" / "pola" / "small"
    phases = pd.read_csv(folder / "truth" / "phases.csv", index_col=0)
    lines = pd.Series((folder / "Master.dss").read_text().splitlines())
    if all_on_one_phase:
        own = lines.str.extract(r"Load\.(\w+)")[0].isin(phases.index)
        lines[own], phases["believed"] = lines[own].str.replace(r"(bus1=\w+)\.\d", r"\1.1", regex=True), 1
    (tmp_path / "Master.dss").write_text("\n".join(lines))
    found = testbed.calibrate(
        tmp_path / "Master.dss", folder / "history.parquet", accuracy={"voltage": 0.005}
    )
    moved = visits(found)["found"].drop("c21")  # it never draws any power, and the data has no phase for it
    assert moved.to_dict() == phases.query("believed != true")["true"].to_dict()
    assert found.corrections.query("quantity == 'neutral'")["found"].item() < 0.1  # the data has no coupling
    (tmp_path / "Calibrated.dss").write_text("\n".join([*lines, *found.edits]))
    assert solved(tmp_path / "Calibrated.dss").min() > solved(tmp_path / "Master.dss").min()


def test_a_wrong_no_load_loss_does_not_drag_the_level_of_the_only_voltage_meter(tmp_path):
    history = history_of(tmp_path, meters={"pmu": ["vsource.source"]})
    history = history.query("quantity != 'voltage_pu' or element == 'vsource.source'")
    lossy = edited(tmp_path, "lossy.dss", "BatchEdit Transformer.t.* %noloadloss=1 %imag=3")
    gains = testbed.calibrate(lossy, history, workers=1).corrections.query("element == 'vsource.source'")
    assert (gains["found"] - 1).abs().le(0.004).all()
