from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from estimator.errors import InputError
from feeders.circuit import Circuit
from feeders.feeder import load_feeder
from feeders.opendss.engine import activate, enabled_of, open_engine
from feeders.power_flow import solve_series
from tests.support.power_flow import disagreement, swinging_loads
from tests.support.random_feeders import write_random_feeder

MODELS = Path(__file__).parents[1] / "data" / "feeders"
PUBLIC = {  # master file: its nodes, and the kinds of control that must move
    "iowa240/Master.dss": (915, {"tap"}),
    "opendss/13Bus/IEEE13Nodeckt.dss": (41, {"tap"}),
    "opendss/34Bus/ieee34Mod1.dss": (95, {"tap"}),
    "opendss/37Bus/ieee37.dss": (117, {"tap"}),
    "opendss/123Bus/IEEE123Master.dss": (278, {"tap"}),
    "opendss/LVTestCase/Master.dss": (2721, set()),
    "opendss/ckt5/Master_ckt5.dss": (3437, set()),
    "opendss/8500-Node/Master.dss": (8531, {"tap", "state"}),
    "opendss/8500-Node/Master-unbal.dss": (8531, {"tap", "state"}),
    "opendss/LVTestCaseNorthAmerican/Master.dss": (1170, set()),
}


def assert_exact(feeder, **loads):
    """Returns the kinds of control that moved."""
    truth, voltage_error, current_error = disagreement(feeder, **loads)
    assert voltage_error < 1e-6
    assert current_error < 1e-5
    moved = np.ptp(truth.settings, axis=0) > 0
    return {control.quantity for control, move in zip(feeder.network.controls, moved, strict=True) if move}


def extended(folder, name, lines):
    (folder / "m.dss").write_text(f"Redirect '{MODELS / name}'\n{lines}\n", encoding="utf-8")
    return load_feeder(folder / "m.dss")


def solve(feeder, levels):
    time, kw, kvar = swinging_loads(feeder.network, levels)
    return solve_series(feeder, time, kw, kvar, np.ones(len(time), bool))


@pytest.mark.parametrize("master", PUBLIC)
def test_the_network_matches_opendss_on_public_feeders(shared, master):
    feeder = load_feeder(shared / "data" / master)
    assert (len(feeder.network.nodes), assert_exact(feeder, levels=(0.2, 1.0))) == PUBLIC[master]


@pytest.mark.parametrize("master", sorted(MODELS.glob("*.dss")), ids=lambda path: path.stem)
def test_the_network_matches_opendss_on_awkward_feeders(master):
    assert_exact(load_feeder(master))


def test_the_network_matches_opendss_on_random_feeders(tmp_path):
    feeders = [load_feeder(write_random_feeder(tmp_path, seed)) for seed in range(20)]
    assert set().union(*map(assert_exact, feeders)) == {"tap", "state"}
    assert all(feeder.network.energised.all() and not feeder.idle for feeder in feeders)


@pytest.mark.parametrize("name", ["reactors", "open_line", "loop", "transformer_banks", "parallel_lines"])
def test_the_cleaned_model_solves_as_opendss_solves_the_file(name):
    feeder = load_feeder(MODELS / f"{name}.dss")
    network = feeder.network
    kw, kvar = np.array([[[customer.kw, customer.kvar] for customer in network.customers]]).transpose(2, 0, 1)
    ours = solve_series(feeder, pd.DatetimeIndex(["2024-01-01"]), kw, kvar, np.array([False]))
    with open_engine() as engine:
        engine.Text.Commands(
            f"redirect '{feeder.path}'\nbatchedit load..* vminpu=0.6 vmaxpu=2\ndisable fuse.*\n"
            "set tolerance=1e-8 maxiterations=200\nsolve"
        )
        volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
        theirs = dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True))
    error_v = ours.voltage_v[0] - [theirs[node] for node in network.nodes]
    assert np.max(np.abs(error_v) / network.base_v) < 1e-6


@pytest.mark.parametrize("name", ["shared_bus.dss", "generation.dss", "explicit_neutral.dss"])
def test_customers_draw_the_given_power(tmp_path, name):
    sagging = (
        "Vsource.source.pu=0.85\nSet loadmult=0.5 genmult=2 year=9 %growth=5 mode=daily loadmodel=admittance"
    )
    feeder = extended(tmp_path, name, sagging)
    _, kw, kvar = swinging_loads(feeder.network, (1, 1, 1, -0.5, 0, 1))
    kw[1], kvar[2] = 0, 0
    with open_engine() as engine:
        circuit = Circuit(engine, feeder)
        assert enabled_of(engine, "load") == list(feeder.stand_ins)
        for step in range(len(kw)):
            circuit.solve(0, kw[step], kvar[step])
            drawn = [
                np.array(activate(engine, load).Powers()).view(complex).sum() for load in feeder.stand_ins
            ]
            np.testing.assert_allclose(drawn, kw[step] + 1j * kvar[step], rtol=1e-7, atol=1e-7)


def test_every_controlled_capacitor_switches():
    feeder = load_feeder(MODELS / "stepped_capacitor.dss")
    settings = solve(feeder, (0.2, 1.0, 0.5, 0.05, 1.2)).settings
    banks = np.array([feeder.network.elements[control.element].name for control in feeder.network.controls])
    assert set(banks) - set(banks[np.ptp(settings, axis=0) > 0]) == {"capacitor.opened"}
    assert settings[:, banks == "capacitor.timed"].ravel().tolist() == [0, 0, 1, 1, 0]
    assert not settings[:, banks == "capacitor.opened"].any()


def test_taps_remember_the_steps_before():
    feeder = load_feeder(MODELS / "no_bases.dss")
    assert solve(feeder, (0.05, 0.7)).settings[1] < solve(feeder, (1.6, 0.7)).settings[1]


def test_controls_that_the_model_turns_off_stay_off(tmp_path):
    feeder = extended(tmp_path, "no_bases.dss", "Set ControlMode=OFF")
    assert not feeder.network.controls
    assert_exact(feeder)


def test_hunting_controls_are_held(tmp_path):
    hunting = (
        "RegControl.sub.band=0.01\nNew Capacitor.c a kv=13.2 kvar=2000\n"
        "New CapControl.c capacitor=c element=Line.head type=kvar ptratio=1 ctratio=1 on=100 off=50"
    )
    assert "tap" in assert_exact(extended(tmp_path, "no_bases.dss", hunting))


@pytest.mark.parametrize("level", [30, 1e3, 1e12])
def test_a_step_that_cannot_be_solved_is_named(level):
    with pytest.raises(InputError, match=r"loop.dss: at 2024-01-01 01:00:00, .*loads are in kW"):
        solve(load_feeder(MODELS / "loop.dss"), (1, level, 1))


def test_a_missing_power_is_named():
    with pytest.raises(InputError, match="kW of b at 2024-01-01 01:00:00"):
        solve(load_feeder(MODELS / "loop.dss"), (1, np.nan))


def test_recording_progress_and_output(tmp_path):
    feeder = load_feeder(MODELS / "no_bases.dss")
    time, kw, kvar = swinging_loads(feeder.network)
    whole = solve_series(feeder, time, kw, kvar, np.ones(5, bool))
    out = np.lib.format.open_memmap(tmp_path / "v.npy", "w+", complex, whole.voltage_v.shape)
    record, done = np.array([0, 1, 0, 0, 1], bool), []
    part = solve_series(feeder, time, np.asfortranarray(kw), kvar, record, done.append, out)
    assert part.voltage_v is out
    assert sum(done) == 5
    np.testing.assert_array_equal(out, whole.voltage_v)
    np.testing.assert_array_equal(part.current_a, whole.current_a[record])
