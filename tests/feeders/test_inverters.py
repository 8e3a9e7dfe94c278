"""Inverters and batteries, against OpenDSS's own PVSystem, Storage and InvControl."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from estimator.errors import InputError
from estimator.network.inverters import Inverters
from feeders.batteries import self_consumption
from feeders.feeder import load_feeder
from feeders.fidelity import compare_with_script
from feeders.opendss.engine import activate, open_engine
from feeders.power_flow import solve_series
from feeders.synthetic.loads import synthetic_kvar, synthetic_kw

SMART = Path(__file__).parents[1] / "data" / "feeders" / "scripts" / "smart-inverters.dss"
WEAK = """New Circuit.t basekv=12.47 pu={pu} bus1=s
New Line.l s b r1=4 x1=6 r0=8 x0=12
New Load.b bus1=b kv=12.47 kw=200 pf=0.95 vminpu=0.5 vmaxpu=2
New Load.one bus1=b.1 phases=1 kv=7.2 kw=60 vminpu=0.5 vmaxpu=2
New XYCurve.vv npts=4 xarray=[0.92 0.99 1.01 1.08] yarray=[0.6 0 0 -0.6]
New XYCurve.vw npts=4 xarray=[0.5 1.02 1.1 1.5] yarray=[1 1 0.2 0.2]
New XYCurve.charging npts=4 xarray=[0.5 0.9 1 1.5] yarray=[0.2 0.2 1 1]
Set VoltageBases=[12.47]
CalcVoltageBases
"""
TIGHT = """BatchEdit InvControl..* varchangetolerance=1e-9 voltagechangetolerance=1e-9
BatchEdit InvControl..* activepchangetolerance=1e-9 deltaq_factor=0.2 deltap_factor=0.2
Set tolerance=1e-11 maxiterations=500 maxcontroliter=3000
Solve"""


def load(folder, text):
    (folder / "m.dss").write_text(text)
    return load_feeder(folder / "m.dss")


def opendss(master, name, edits=""):
    with open_engine() as engine:
        engine.Text.Commands(f"redirect '{master}'\n{edits}\n{TIGHT}")
        volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
        power = np.array(activate(engine, name).Powers()).view(complex).sum()
        return dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True)), power


def snapshot(feeder, available_kw):
    customers = feeder.network.customers
    kw = np.array([[available_kw.get(c.name, c.kw) for c in customers]], dtype=float)
    kvar = np.array([[c.kvar for c in customers]])
    return solve_series(feeder, pd.DatetimeIndex(["2024-06-01"]), kw, kvar, np.array([False]))


def distance_pu(feeder, solution, theirs_v):
    network = feeder.network
    return np.max(np.abs(solution.voltage_v[0] - [theirs_v[n] for n in network.nodes]) / network.base_v)


@pytest.mark.parametrize("seed", range(30))
def test_ratings_limit_an_inverter_as_in_opendss(tmp_path, seed):
    rng = np.random.default_rng(seed)
    settings = [
        f"kva={rng.choice([420, 500, 600])}",
        rng.choice(["pf=1", "pf=0.85", "pf=-0.9", "kvar=250", "kvar=-150"]),
        rng.choice(["", "kvarmax=120 kvarmaxabs=120"]),
        rng.choice(["", "wattpriority=yes", "pfpriority=yes"]),
        rng.choice(["", "%pmpp=60"]),
        rng.choice(["", "%pminnovars=10 %pminkvarmax=40"]),
    ]
    text = f"New PVSystem.p bus1=b kv=12.47 pmpp=500 %cutin=0 %cutout=0 vmaxpu=2 {' '.join(settings)}"
    feeder = load(tmp_path, WEAK.format(pu=1) + text)
    customer = feeder.network.customers[-1]
    for sun in (0.05, 0.3, 1.0):
        kw, kvar = Inverters([customer.inverter]).uncontrolled(np.array([-500.0 * sun]))
        theirs = opendss(feeder.path, "pvsystem.p", f"pvsystem.p.irradiance={sun}")[1]
        assert complex(kw[0], kvar[0]) == pytest.approx(theirs, abs=1e-3), text
    assert complex(customer.kw, customer.kvar) == pytest.approx(theirs, abs=1e-3)


PV = "New PVSystem.p bus1=b kv=12.47 pmpp=900 kva=950 %cutin=0 %cutout=0 vminpu=0.5 vmaxpu=2"
BATTERY = "New Storage.p bus1=b kv=12.47 kwrated=900 kva=1000 kwhrated=4000 %stored=50 vminpu=0.5 vmaxpu=2"
VV, VW = "mode=voltvar vvc_curve1=vv", "mode=voltwatt voltwatt_curve=vw"
CURVES = {
    "of the headroom": (1.03, f"{PV} irradiance=0.7", VV, -630),
    "of the limit": (1.05, PV, f"{VV} refreactivepower=varmax", -900),
    "watts first": (1.05, f"{PV} wattpriority=yes", f"{VV} refreactivepower=varmax", -900),
    "own limits": (1.05, f"{PV} kvarmaxabs=200", f"{VV} refreactivepower=varmax", -900),
    "low, at night": (0.95, f"{PV} irradiance=0", VV, 0),
    "off at night": (0.95, f"{PV} irradiance=0 %cutin=5 %cutout=5 varfollowinverter=yes", VV, 0),
    "past the curve": (1.09, f"{PV} irradiance=0.5", VV, -450),
    "highest phase": (1.03, f"{PV} irradiance=0.7", f"{VV} monvoltagecalc=max", -630),
    "named buses": (
        1.03,
        f"{PV} irradiance=0.7",
        f"{VV} monbus=[b.1.2 b.2.3] monbusesvbase=[12470 12470]",
        -630,
    ),
    "volt-watt": (1.05, PV, VW, -900),
    "volt-watt at a power factor": (1.05, f"{PV} pf=0.98", VW, -900),
    "of the available": (1.05, f"{PV} irradiance=0.7", f"{VW} voltwattyaxis=pavailablepu", -630),
    "both": (1.06, PV, "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax", -900),
    "discharging": (1.03, f"{BATTERY} kw=600", VV, -600),
    "charging": (0.98, f"{BATTERY} kw=-600", f"{VV} refreactivepower=varmax", 600),
    "discharge curtailed": (1.05, f"{BATTERY} kw=900", VW, -900),
    "charge curtailed": (0.98, f"{BATTERY} kw=-900", f"{VW} voltwattch_curve=charging", 900),
}


@pytest.mark.parametrize(("pu", "inverter", "control", "available_kw"), CURVES.values(), ids=CURVES)
def test_curves_come_to_rest_where_invcontrol_does(tmp_path, pu, inverter, control, available_kw):
    feeder = load(tmp_path, f"{WEAK.format(pu=pu)}{inverter}\nNew InvControl.c {control}")
    name = feeder.network.customer_names[-1]
    theirs_v, theirs = opendss(feeder.path, name)
    solution = snapshot(feeder, {name: available_kw})
    assert complex(*solution.inverter_power[0, 0]) == pytest.approx(theirs, abs=0.01)
    assert distance_pu(feeder, solution, theirs_v) < 1e-6
    assert not compare_with_script(feeder).differences


def test_several_inverters_rest_together():
    feeder = load_feeder(SMART)
    theirs_v, farm = opendss(SMART, "pvsystem.farm", "batchedit storage..* state=discharging")
    solution = snapshot(feeder, {"pvsystem.roof": -9})
    assert distance_pu(feeder, solution, theirs_v) < 1e-6
    assert farm.real > -1480 and farm.imag > 100  # both curves are at work


def test_a_curve_too_steep_for_plain_iteration_comes_to_rest(tmp_path):
    steep = "New XYCurve.steep npts=4 xarray=[0.5 1.02 1.02 1.5] yarray=[0 0 -1 -1]"
    text = f"{WEAK.format(pu=1.04)}{steep}\n{PV}\nNew InvControl.c mode=voltvar vvc_curve1=steep"
    feeder = load(tmp_path, text)
    voltage_pu = np.abs(snapshot(feeder, {"pvsystem.p": -300}).voltage_v[0]) / feeder.network.base_v
    assert voltage_pu[-3:].mean() == pytest.approx(1.02, abs=1e-4)


def test_an_inverter_keeps_the_kvar_at_which_the_script_freezes_it(tmp_path):
    text = f"{WEAK.format(pu=1.03)}{PV}\nNew InvControl.c {VV}\n"
    text += "Set maxcontroliter=99\nSolve\nSet controlmode=off"
    feeder = load(tmp_path, text)
    customer = feeder.network.customers[-1]
    assert not customer.inverter.controlled and customer.kvar > 30
    assert not compare_with_script(feeder).differences


@pytest.mark.parametrize(
    ("control", "advice"),
    [
        ("mode=wattpf", "mode=VOLTVAR"),
        (f"{VV} hysteresis_offset=-0.01", "Hysteresis_Offset=0"),
        (f"{VV} voltage_curvex_ref=avg", "Voltage_CurveX_Ref=Rated"),
    ],
)
def test_the_advice_for_a_refused_control_works(tmp_path, control, advice):
    text = f"{WEAK.format(pu=1)}{PV}\nNew InvControl.c vvc_curve1=vv {control}"
    with pytest.raises(InputError, match=f"line 11: cannot model invcontrol.c.*{advice}"):
        load(tmp_path, text)
    assert load(tmp_path, f"{text} {advice}").network.customers[-1].inverter.volt_var


def test_fixed_kvar_does_not_follow_the_sun(tmp_path):
    customers = load(tmp_path, f"{WEAK.format(pu=1)}{PV} kvar=100 %pmpp=40").network.customers[-1:]
    time = pd.date_range("2017-06-01", periods=24 * 7, freq="h")
    kw = synthetic_kw(customers, time, 0)
    assert (synthetic_kvar(customers, time, kw, 0) == -100).all()
    assert kw.min() == -360 and np.count_nonzero(kw == -360) > 20  # clipped, not scaled


def stored_kwh(battery, kw):
    change = np.where(kw > 0, kw * battery.charge_efficiency, kw / battery.discharge_efficiency)
    return battery.stored_kwh + np.cumsum(change)


def test_batteries_serve_their_own_bus_within_their_energy():
    feeder = load_feeder(SMART)
    network, time = feeder.network, pd.date_range("2017-06-01", periods=24 * 7, freq="h")
    kw = synthetic_kw(network.customers, time, 0)
    columns = [battery.customer for battery in feeder.batteries]
    kw[:, columns] = self_consumption(network, feeder.batteries, kw, 1.0)
    named = dict(zip(network.customer_names, kw.T, strict=True))
    net_kw = named["home"] + named["pvsystem.roof"]
    assert (named["storage.home"] * net_kw <= 0).all() and (abs(named["storage.home"]) <= abs(net_kw)).all()
    kvar = synthetic_kvar(network.customers, time, kw, 0)
    solution = solve_series(feeder, time, kw, kvar, np.zeros(len(time), bool), scheduled=feeder.batteries)
    for powers_kw in (kw, solution.drawn(kw, kvar)[0]):
        for battery in feeder.batteries:
            energy_kwh = stored_kwh(battery, powers_kw[:, battery.customer])
            assert (
                battery.reserve_kwh - 1e-9 < energy_kwh.min() < energy_kwh.max() < battery.capacity_kwh + 1e-9
            )
            assert np.ptp(energy_kwh) > 0.3 * battery.capacity_kwh
