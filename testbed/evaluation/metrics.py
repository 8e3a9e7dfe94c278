"""The scores of an estimate against the truth."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import norm

from estimator.arrays import Bools, Complexes, Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.pipeline.estimate import Estimates
from testbed.scenario.resolve import Experiment
from testbed.world.simulation import Simulation

SMALL = 0.05
"""A percentage error leaves out the hours under this share of that load's or branch's mean."""

NO_CURRENT_A = 1e-3


@dataclass(frozen=True)
class Reference:
    """The truth over the test period, on the nodes and branches that the estimator knows."""

    kw: Floats  # (time, customer)
    scored: Bools  # (time, customer): there was no live power reading, and the truth was not filled in
    voltage_pu: Floats  # (time, node) magnitudes
    nodes: Bools  # (node,) energised
    base_v: Floats
    current_a: Complexes  # (time, branch)
    branches: Bools  # (branch,) primary, and carrying current

    @classmethod
    def of(cls, experiment: Experiment, simulation: Simulation, metered: MeteredNetwork) -> "Reference":
        true, known, truth, test = (
            experiment.feeder.network,
            metered.network,
            simulation.truth,
            experiment.test,
        )
        node = {name: index for index, name in enumerate(true.nodes)}
        branch = {name: index for index, name in enumerate(true.branch_names)}
        current_a = truth.current_a[:, [branch[name] for name in known.branch_names]]
        return cls(
            kw=truth.demand.kw[test],
            scored=np.isnan(simulation.live.kw) & ~truth.demand.filled[test],
            voltage_pu=np.abs(truth.voltage_v[:, [node[name] for name in known.nodes]]) / known.base_v,
            nodes=known.energised,
            base_v=known.base_v,
            current_a=current_a,
            branches=metered.topology.primary_branches,
        )

    def errors(self, estimates: Estimates) -> dict[str, tuple[Floats, Floats]]:
        """The scored errors of the loads, the voltages and the currents, each with its stated deviation."""
        carrying = self.branches & (np.abs(self.current_a).mean(axis=0) > NO_CURRENT_A)
        voltage = np.abs(estimates.voltage_v) / self.base_v - self.voltage_pu
        current = np.abs(estimates.current_a) - np.abs(self.current_a)
        return {
            "load": (
                (estimates.power[..., 0] - self.kw)[self.scored],
                estimates.power_std[..., 0][self.scored],
            ),
            "voltage": (voltage[:, self.nodes].ravel(), estimates.voltage_std_pu[:, self.nodes].ravel()),
            "current": (current[:, carrying].ravel(), estimates.current_std_a[:, carrying].ravel()),
        }


def share_pct(error: np.ndarray, size: np.ndarray) -> float:
    """100 Σ|error| / Σ|size|, over the values that were estimated."""
    known = ~np.isnan(error)
    total = np.abs(size[known]).sum()
    return float(100 * np.abs(error[known]).sum() / total) if total else np.nan


def coverage_pct(error: Floats, std: Floats, level: float = 0.9) -> float:
    return 100 * _mean(np.abs(error) <= norm.ppf(0.5 + level / 2) * std)


def score(reference: Reference, estimates: Estimates) -> dict[str, float]:
    kw, scored = reference.kw, reference.scored
    pseudo = estimates.pseudo_kw - kw
    large = scored & (np.abs(kw) > SMALL * np.abs(kw).mean(axis=0))
    true_a = reference.current_a[:, reference.branches]
    found_a = estimates.current_a[:, reference.branches]
    flowing = np.abs(true_a) > np.maximum(SMALL * np.abs(true_a).mean(axis=0), NO_CURRENT_A)
    errors = reference.errors(estimates)
    spread = _mean((pseudo[scored] - _mean(pseudo[scored])) ** 2)
    return {
        "pseudo_wape_pct": share_pct(pseudo[scored], kw[scored]),
        "load_wape_pct": share_pct(errors["load"][0], kw[scored]),
        "pseudo_mape_pct": 100 * _mean(np.abs(pseudo[large] / kw[large])),
        "current_error_pct": share_pct(found_a - true_a, true_a),
        "voltage_error_pct": 100 * _mean(np.abs(errors["voltage"][0])),
        "coverage_90_pct": coverage_pct(*errors["load"]),
        "voltage_coverage_90_pct": coverage_pct(*errors["voltage"]),
        "current_coverage_90_pct": coverage_pct(*errors["current"]),
        "load_interval_kw": 2 * norm.ppf(0.95) * _mean(errors["load"][1]),
        "voltage_interval_pct": 200 * norm.ppf(0.95) * _mean(errors["voltage"][1]),
        "current_interval_a": 2 * norm.ppf(0.95) * _mean(errors["current"][1]),
        "pseudo_precision_per_kw2": 1 / spread if spread else np.nan,
        "current_real_error_pct": share_pct((found_a - true_a).real, true_a.real),
        "current_imag_error_pct": share_pct((found_a - true_a).imag, true_a.imag),
        "current_magnitude_error_pct": share_pct(np.abs(found_a) - np.abs(true_a), true_a),
        "current_angle_error_deg": _mean(np.abs(np.angle(found_a[flowing] / true_a[flowing], deg=True))),
        "flagged_steps": int((estimates.status != "ok").sum()),
    }


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan
