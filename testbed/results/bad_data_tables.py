"""What the defence found, as lists for people; and its score against the faults that were injected."""

import numpy as np
import pandas as pd

from estimator.bad_data.meter_health import KINDS, PHASE
from estimator.bad_data.residuals import LIMITS
from estimator.bcse.metered_network import Site
from estimator.measurements.readings import Readings
from estimator.pipeline.validate import Checks
from estimator.statistics import mean_of, quantile_of
from testbed.readings.matrix import PMU
from testbed.results.state_tables import Tables

CRITICAL_PU = 0.05
"""A voltage is critical if an error of this size could pass; a power, if an error of its own size could."""

ADVICE = {
    "stuck": "It repeats one value. Check its register and its link.",
    "zero": "It reads zero while the feeder says there is load. Check for a dead or bypassed meter.",
    "sign": "Its sign is reversed. Check its current transformers' polarity, or look for new generation.",
    "multiplier": "It reads about {:.2f} times the load. Check its multiplier and transformer ratios.",
    "drift": "Its error is growing, and it now reads about {:.2f} times the load. Test and recalibrate it.",
    "phase": "Its voltage follows phase {:.0f}. Check which phase its service is on.",
}
_NOT_DETECTED = ("outage", "dropout", "missing_tap", "impedance")


def check_tables(site: Site, readings: Readings, checks: Checks | None, meters: bool = True) -> Tables:
    if checks is None:
        return {}
    out = _meter_by_meter(site, checks)
    step, meter = np.nonzero(out.to_numpy())
    element, quantity = (out.columns.get_level_values(level)[meter] for level in range(2))
    tables = {
        "rejected": pd.DataFrame({"time": readings.time[step], "element": element, "quantity": quantity}),
        "suspects": _suspects(site, readings.time, checks),
    }
    return tables | {"meters": _meters(site, readings, checks, out)} if meters else tables


def _by_meter(site: Site, power: np.ndarray, sensors: np.ndarray, join: np.ufunc) -> pd.DataFrame:
    """Columns (element, "power" or "voltage"), with each flow meter's and the PMU's channels joined."""
    names, layout = site.network.customer_names, site.sensors
    columns = {(name, "power"): values for name, values in zip(names, power.T, strict=True)}
    columns |= {
        (name, "power"): join.reduce(sensors[:, own], axis=1) for name, own in site.flow_meters.items()
    }
    columns |= {
        (names[k], "voltage"): v for k, v in zip(site.gauged, sensors[:, layout.voltage_pu].T, strict=True)
    }
    return pd.DataFrame(columns | {(PMU, "voltage"): join.reduce(sensors[:, layout.pmu_pu], axis=1)})


def _meter_by_meter(site: Site, checks: Checks) -> pd.DataFrame:
    out = _by_meter(site, checks.power_out, checks.sensor_out, np.logical_or)
    for control, changed in zip(site.network.controls, checks.setting_changed.T, strict=True):
        key = (site.network.elements[control.element].name, "setting")
        out[key] = changed | out.get(key, False)
    return out


def _suspects(site: Site, time: pd.DatetimeIndex, checks: Checks) -> pd.DataFrame:
    """One row for each meter that was named, under the fault that it was last named for at length."""
    names, rows = [*site.network.customer_names, *site.flow_meters], []
    buses = [
        *site.topology.customer_bus,
        *(site.topology.buses(site.network.element_index[n])[0] for n in site.flow_meters),
    ]
    for meter in np.flatnonzero(checks.kind.any(axis=0)):
        named = np.flatnonzero(checks.kind[:, meter])
        kind = int(np.bincount(checks.kind[named, meter], weights=np.arange(1, len(named) + 1)).argmax())
        figures = checks.figure[checks.kind[:, meter] == kind, meter]
        figure = (
            figures[-1] if KINDS[kind] == "drift" or kind == PHASE else np.sort(figures)[len(figures) // 2]
        )
        hours, still = len(named) * site.metering.step_h, bool(checks.kind[-1, meter])
        advice = ADVICE[KINDS[kind]].format(figure)
        rows.append(
            (names[meter], buses[meter], KINDS[kind], time[named[0]], time[named[-1]], hours, still, advice)
        )
    columns = ["meter", "bus", "fault", "first_named", "last_named", "hours", "ongoing", "advice"]
    return pd.DataFrame(rows, columns=columns).sort_values(
        ["ongoing", "hours"], ascending=False, ignore_index=True
    )


def _meters(site: Site, readings: Readings, checks: Checks, out: pd.DataFrame) -> pd.DataFrame:
    """Each meter's count of readings, and the smallest error that the other sensors could show."""
    blur = _by_meter(site, checks.power_blur, checks.sensor_blur, np.fmin)
    values = _by_meter(site, readings.kw, site.telemetry(readings).value, np.fmax)
    smallest = LIMITS[0] * quantile_of(blur.to_numpy(), 0.5)
    power = values.columns.get_level_values(1) == "power"
    table = pd.DataFrame(
        {
            "meter": values.columns.get_level_values(0),
            "quantity": values.columns.get_level_values(1),
            "readings": values.count().to_numpy(),
            "rejected": out[values.columns].sum().to_numpy(),
            "detectable_error": smallest,
            "unit": np.where(power, "kW", "pu"),
            "critical": smallest > np.where(power, mean_of(np.abs(values.to_numpy())), CRITICAL_PU),
        }
    )
    return table[table["readings"] > 0].reset_index(drop=True)


def faulty_readings(faults: pd.DataFrame, time: pd.DatetimeIndex) -> pd.DataFrame:
    """The live readings that a fault made wrong: time, element, quantity (as in ``rejected``) and kind."""
    wrong = faults[faults["time"].isin(time) & ~faults["kind"].isin(_NOT_DETECTED)]
    lost = pd.MultiIndex.from_frame(faults.loc[faults["value"].isna(), ["time", "element"]])
    wrong = wrong[~pd.MultiIndex.from_frame(wrong[["time", "element"]]).isin(lost)]  # these never arrived
    family = {"kw": "power", "kvar": "power", "voltage_pu": "voltage", "tap": "setting"}
    return wrong.assign(quantity=wrong["quantity"].map(family))[
        ["time", "element", "quantity", "kind"]
    ].drop_duplicates()


def score_detection(faults: pd.DataFrame, time: pd.DatetimeIndex, tables: Tables) -> pd.DataFrame:
    """Precision and recall: of the rejected readings, in all and by kind, and of the meters named.

    A rejection does not say which kind of fault it suspects, so a kind's precision sets its true
    rejections against every false one.
    """
    keys, rejected, suspects = ["time", "element", "quantity"], tables["rejected"], tables["suspects"]
    checked = pd.MultiIndex.from_frame(tables["meters"][["meter", "quantity"]])
    wrong = faulty_readings(faults, time)
    wrong = wrong[pd.MultiIndex.from_frame(wrong[keys[1:]]).isin(checked) | (wrong["quantity"] == "setting")]
    caught = pd.MultiIndex.from_frame(wrong[keys]).isin(pd.MultiIndex.from_frame(rejected[keys]))
    excused = pd.MultiIndex.from_frame(faults.loc[faults["kind"] == "missing_tap", ["time", "element"]])
    moved = rejected["element"].isin(faults.loc[faults["kind"] == "phase", "element"]) & (
        rejected["quantity"] == "voltage"
    )
    judged = rejected[~pd.MultiIndex.from_frame(rejected[keys[:2]]).isin(excused) & ~moved]
    found = len(wrong[caught].drop_duplicates(keys))
    rows = [("readings", "all", len(wrong.drop_duplicates(keys)), found, len(judged) - found)]
    for kind in sorted(set(wrong["kind"])):
        own = (wrong["kind"] == kind).to_numpy()
        rows.append(("readings", kind, int(own.sum()), int(caught[own].sum()), len(judged) - found))
    moved_meters = faults[(faults["kind"] == "phase") & faults["element"].isin(tables["meters"]["meter"])]
    lasting = pd.concat([wrong[wrong["quantity"] == "power"], moved_meters])
    for kind in KINDS[1:]:
        struck = set(lasting.loc[lasting["kind"] == kind, "element"])
        named = set(suspects.loc[suspects["fault"] == kind, "meter"])
        if named or (struck and kind != "zero"):  # scattered zeros are no lasting fault
            rows.append(("meters", kind, len(struck), len(struck & named), len(named - struck)))
    table = pd.DataFrame(rows, columns=["level", "kind", "injected", "found", "false_alarms"])
    alarms = table["found"] + table["false_alarms"]
    return table.assign(
        recall_pct=100 * table["found"] / table["injected"], precision_pct=100 * table["found"] / alarms
    )
