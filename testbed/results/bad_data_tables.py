"""What the bad-data tests found, as lists for people."""

import numpy as np
import pandas as pd

from estimator.bad_data.meter_health import KINDS, PHASE
from estimator.bad_data.residuals import LIMITS
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements.readings import Readings
from estimator.measurements.sensor_kinds import FLOW_KVAR
from estimator.measurements.sensor_kinds import KINDS as SENSOR_KINDS
from estimator.measurements.sensors import bus_at
from estimator.pipeline.validate import Checks
from estimator.statistics import mean_of, quantile_of
from feeders.opendss.notes import few
from testbed.results.events import events_table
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


def check_tables(
    metered: MeteredNetwork, readings: Readings, checks: Checks | None, meters: bool = True
) -> Tables:
    if checks is None:
        return {}
    out = _meter_by_meter(metered, checks)
    step, meter = np.nonzero(out.to_numpy())
    element, quantity = (out.columns.get_level_values(level)[meter] for level in range(2))
    tables = {
        "rejected": pd.DataFrame({"time": readings.time[step], "element": element, "quantity": quantity}),
        "events": events_table(metered.network, readings.time, metered.metering.step_h, checks.switch_states),
        "suspects": _suspects(metered, readings.time, checks),
    }
    return tables | {"meters": _meters(metered, readings, checks, out)} if meters else tables


def _by_meter(
    metered: MeteredNetwork, power: np.ndarray, sensors: np.ndarray, join: np.ufunc
) -> pd.DataFrame:
    """Columns (element, family), with each meter's channels joined. A meter's main channels stand for it."""
    names, layout = metered.network.customer_names, metered.sensors
    columns = {(name, "power"): values for name, values in zip(names, power.T, strict=True)}
    minor = layout.is_angle | layout.of(FLOW_KVAR)
    for meter in layout.meters:
        main = meter.sensors if minor[meter.sensors].all() else meter.sensors[~minor[meter.sensors]]
        columns[meter.place, meter.family] = join.reduce(sensors[:, main], axis=1)
    return pd.DataFrame(columns)


def _meter_by_meter(metered: MeteredNetwork, checks: Checks) -> pd.DataFrame:
    out = _by_meter(metered, checks.power_out, checks.sensor_out, np.logical_or)
    for control, changed in zip(metered.network.controls, checks.setting_changed.T, strict=True):
        key = (metered.network.elements[control.element].name, "setting")
        out[key] = changed | out.get(key, False)
    for line in sorted({line for state in checks.switch_states for line in state.contradicted}):
        out[metered.network.elements[line].name, "state"] = [
            line in state.contradicted for state in checks.switch_states
        ]
    return out


def _suspects(metered: MeteredNetwork, time: pd.DatetimeIndex, checks: Checks) -> pd.DataFrame:
    """One row for each meter that was named, under the fault that it was last named for at length."""
    names, rows = [*metered.network.customer_names, *(meter.place for meter in metered.flow_meters)], []
    buses = [
        *metered.topology.customer_bus,
        *(bus_at(metered.network, meter.place) for meter in metered.flow_meters),
    ]
    for meter in np.flatnonzero(checks.kind.any(axis=0)):
        named = np.flatnonzero(checks.kind[:, meter])
        kind = int(np.bincount(checks.kind[named, meter], weights=np.arange(1, len(named) + 1)).argmax())
        figures = checks.gain_or_phase[checks.kind[:, meter] == kind, meter]
        figure = (
            figures[-1] if KINDS[kind] == "drift" or kind == PHASE else np.sort(figures)[len(figures) // 2]
        )
        hours, still = len(named) * metered.metering.step_h, bool(checks.kind[-1, meter])
        advice = ADVICE[KINDS[kind]].format(figure)
        rows.append(
            (names[meter], buses[meter], KINDS[kind], time[named[0]], time[named[-1]], hours, still, advice)
        )
    columns = ["meter", "bus", "fault", "first_named", "last_named", "hours", "ongoing", "advice"]
    return pd.DataFrame(rows, columns=columns).sort_values(
        ["ongoing", "hours"], ascending=False, ignore_index=True
    )


def _meters(metered: MeteredNetwork, readings: Readings, checks: Checks, out: pd.DataFrame) -> pd.DataFrame:
    """Each meter's count of readings, and the smallest error that the other sensors could show."""
    implied_std = _by_meter(metered, checks.power_implied_std, checks.sensor_implied_std, np.fmin)
    values = _by_meter(metered, readings.kw, metered.sensor_values(readings), np.fmax)
    smallest = LIMITS[0] * quantile_of(implied_std.to_numpy(), 0.5)
    family = values.columns.get_level_values(1)
    units = {kind.family: kind.unit for kind in reversed(SENSOR_KINDS.values())}
    table = pd.DataFrame(
        {
            "meter": values.columns.get_level_values(0),
            "quantity": values.columns.get_level_values(1),
            "readings": values.count().to_numpy(),
            "rejected": out[values.columns].sum().to_numpy(),
            "detectable_error": smallest,
            "unit": family.map(units),
            "critical": smallest
            > np.where(family != "voltage", mean_of(np.abs(values.to_numpy())), CRITICAL_PU),
        }
    )
    return table[table["readings"] > 0].reset_index(drop=True)


def wholly_rejected(tables: Tables) -> list[str]:
    """A sentence for each family of readings, if some meters' were all rejected."""
    meters = tables.get("meters", pd.DataFrame(columns=["meter", "quantity", "readings", "rejected"]))
    return [
        f"Every {family} reading of {few(own)} was rejected. "
        "Check its unit, its sign and its place in the model."
        for family, own in meters[meters["rejected"] >= meters["readings"]]
        .groupby("quantity")["meter"]
        .agg(list)
        .items()
    ]
