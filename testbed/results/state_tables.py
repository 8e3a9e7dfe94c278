"""States as DataFrames, indexed by time, with OpenDSS's names as columns."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from estimator.arrays import Complexes, Floats
from estimator.network import Network
from estimator.pipeline.estimate import Estimates
from testbed.results.planning import flow_tables, transformers_table, voltage_profile_table

Tables = dict[str, pd.DataFrame]

VOLTAGE_LIMITS_PU = (0.95, 1.05)
"""ANSI C84.1 range A."""

LIKELY = 0.1
"""A violation is listed from this probability."""


def state_tables(
    network: Network,
    time: pd.DatetimeIndex,
    kw: Floats,
    kvar: Floats,
    voltage_v: Complexes,
    current_a: Complexes,
) -> Tables:
    return {
        "load_kw": pd.DataFrame(kw, time, network.customer_names, copy=False),
        "load_kvar": pd.DataFrame(kvar, time, network.customer_names, copy=False),
        "voltage_pu": pd.DataFrame(np.abs(voltage_v) / network.base_v, time, network.nodes, copy=False),
        "voltage_deg": pd.DataFrame(np.angle(voltage_v, deg=True), time, network.nodes, copy=False),
        "current_a": pd.DataFrame(np.abs(current_a), time, network.branch_names, copy=False),
        "current_deg": pd.DataFrame(np.angle(current_a, deg=True), time, network.branch_names, copy=False),
    }


def estimate_tables(network: Network, time: pd.DatetimeIndex, estimates: Estimates) -> Tables:
    """The series, and the lists that sum them up for a planner."""
    tables = series_tables(network, time, estimates)
    return tables | {
        "transformers": transformers_table(network, tables),
        "voltage_profile": voltage_profile_table(network, tables),
    }


def series_tables(network: Network, time: pd.DatetimeIndex, estimates: Estimates) -> Tables:
    """Each has a row for each step."""
    kw, kvar = np.moveaxis(estimates.power, -1, 0)
    tables = state_tables(network, time, kw, kvar, estimates.voltage_v, estimates.current_a)
    voltage_pu, std = tables["voltage_pu"].to_numpy(), np.maximum(estimates.voltage_std_pu, 1e-12)
    outside = ndtr((VOLTAGE_LIMITS_PU[0] - voltage_pu) / std) + ndtr(
        (voltage_pu - VOLTAGE_LIMITS_PU[1]) / std
    )
    dead = np.array(
        [
            s.configured.dead_nodes if s.configured else np.zeros(len(network.nodes), bool)
            for s in estimates.switch_states
        ]
    )
    std_a = estimates.current_std_a, estimates.transformer_std_a
    tables |= flow_tables(network, time, estimates.voltage_v, estimates.current_a, estimates.settings, std_a)
    return tables | {
        "load_kw_low": pd.DataFrame(estimates.kw_interval[..., 0], time, network.customer_names, copy=False),
        "load_kw_high": pd.DataFrame(estimates.kw_interval[..., 1], time, network.customer_names, copy=False),
        "pseudo_kw": pd.DataFrame(estimates.pseudo_kw, time, network.customer_names, copy=False),
        "pseudo_kw_std": pd.DataFrame(estimates.pseudo_kw_std, time, network.customer_names, copy=False),
        "load_kw_std": pd.DataFrame(estimates.power_std[..., 0], time, network.customer_names, copy=False),
        "load_kvar_std": pd.DataFrame(estimates.power_std[..., 1], time, network.customer_names, copy=False),
        "voltage_pu_std": pd.DataFrame(estimates.voltage_std_pu, time, network.nodes, copy=False),
        "current_a_std": pd.DataFrame(estimates.current_std_a, time, network.branch_names, copy=False),
        "voltage_violation": pd.DataFrame(
            outside * network.energised * ~dead, time, network.nodes, copy=False
        ),
        "dead": pd.DataFrame(dead, time, network.nodes, copy=False),
        "status": pd.DataFrame({"status": estimates.status.astype(str)}, time),
    }


def ratings_a(network: Network) -> Floats:
    """(branch,): each line's normal rating; NaN where the model has none."""
    ratings = np.array([network.elements[line].rating_a for line, _ in network.branches], dtype=float)
    return np.where(ratings > 0, ratings, np.nan)


def violations_table(network: Network, tables: Tables) -> pd.DataFrame:
    """The nodes and lines that are at some step likely enough to be outside their limits, the worst first."""
    current, ratings = tables["current_a"], ratings_a(network)
    overload = pd.DataFrame(ndtr((current - ratings) / tables["current_a_std"])).fillna(0)
    rows = []
    for quantity, chance in (("voltage_pu", tables["voltage_violation"]), ("current_a", overload)):
        for name in chance.columns[chance.max() >= LIKELY]:
            values = tables[quantity][name]
            values = values[~tables["dead"][name]] if quantity == "voltage_pu" else values
            worst = (values - 1).abs().idxmax() if quantity == "voltage_pu" else values.idxmax()
            spread = tables[f"{quantity}_std"].at[worst, name]
            rows.append(
                (name, quantity, chance[name].max(), chance[name].sum(), worst, values[worst], spread)
            )
    table = pd.DataFrame(
        rows, columns=["element", "quantity", "probability", "expected_steps", "worst_time", "value", "std"]
    )
    return table.sort_values("expected_steps", ascending=False, kind="stable", ignore_index=True)
