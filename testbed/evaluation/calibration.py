"""Calibrating a simulation's model, and scoring what was found against the faults that were put in."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.calibrate import Calibration
from estimator.network import Network
from estimator.network.topology import Topology
from estimator.parallel import Progress
from estimator.pipeline.train import calibrated
from testbed.scenario.resolve import Experiment
from testbed.world.simulation import Simulation

TAP_TOLERANCE = 0.005


def calibrate_simulation(
    experiment: Experiment, simulation: Simulation, progress: Progress
) -> tuple[Simulation, Calibration]:
    """The simulation with the estimator's network and meters as its history has mended them."""
    scenario, metered = experiment.scenario, MeteredNetwork(simulation.network, simulation.metering)
    found = calibrated(metered, simulation.history, scenario.calibrate, scenario.seed, progress)
    return replace(simulation, network=found.network, metering=found.metering), found


def score_calibration(
    true: Network, believed: Network, calibration: Calibration, faults: pd.DataFrame
) -> pd.DataFrame:
    """For each kind: how many were wrong, how many of those are now right, and how many right ones are not.

    Phases and pairings are counted by customer. An impedance is wrong if it is off by over a tenth.
    """
    rows = []
    supplies = [_supplies(network) for network in (true, believed, calibration.network)]
    for kind, (right, before, after) in zip(("phase", "pairing"), zip(*supplies, strict=True), strict=True):
        if len(believed.nodes) == len(true.nodes):
            rows.append(_counts(kind, before != right, after != right))
    for kind, tolerance in (("tap", TAP_TOLERANCE), ("impedance", 0.1)):
        own = faults[faults["quantity"] == f"{kind}_factor"]
        wrong = np.log(own["value"].astype(float)).groupby(own["element"]).sum()
        mended = pd.Series(
            {f.element: np.log(float(f.found)) for f in calibration.findings if f.kind == kind}, dtype=float
        )
        wrong, mended = wrong.align(mended, fill_value=0.0)
        rows.append(
            _counts(kind, wrong.abs().to_numpy() > tolerance, (wrong + mended).abs().to_numpy() > tolerance)
        )
    return pd.DataFrame(rows, columns=["kind", "wrong", "mended", "spoiled"])


def _supplies(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """(customer,): the primary phase that feeds each, or 0; and its service transformer."""
    topology, customers = Topology(network), range(len(network.customers))
    phases = [network.phase(nodes[0]) if (nodes := topology.phase_choices(k)) else 0 for k in customers]
    services = [(topology.service_transformers(k) or [-1])[0] for k in customers]
    return np.array(phases), np.array(services)


def _counts(kind: str, before: np.ndarray, after: np.ndarray) -> tuple[str, int, int, int]:
    return kind, int(before.sum()), int((before & ~after).sum()), int((~before & after).sum())
