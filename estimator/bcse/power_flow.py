"""A plain power flow of many steps at once, for networks that change too often to plan BCSE on each."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.sensitivity import source_modes
from estimator.network import GROUND, Network

MAX_SWEEPS = 30
DIVERGED_PU = 1e-4


def across(ports: Ints, nodes: int) -> sparse.csr_array:
    """The matrix from node voltages to the voltages across (port, 2) pairs of nodes."""
    port, end = np.nonzero(ports != GROUND)
    return sparse.csr_array((1.0 - 2 * end, (port, ports[port, end])), shape=(len(ports), nodes))


def power_flow(
    network: Network,
    kva: Complexes,
    settings: Floats,
    source: Complexes | None = None,
    start_v: Complexes | None = None,
    tolerance_pu: float = 1e-5,
) -> Complexes:
    """(time, node) voltages under (time, customer) loads; NaN at a step that does not converge.

    ``source`` is each step's deviation of the source, as in ``source_modes``.
    """
    counts = np.array([len(customer.ports) for customer in network.customers])
    ports = across(np.vstack([customer.ports for customer in network.customers]), len(network.nodes))
    drawn, port_va = sparse.csr_array(ports.T), np.repeat(kva * 1000 / counts, counts, axis=1)
    modes, fixed = source_modes(network), network.source_current(network.emf_v)
    watched = np.flatnonzero(network.energised)[::-1][:: len(network.nodes) // 100 + 1]
    voltage_v = np.full((len(kva), len(network.nodes)), np.nan, dtype=complex)
    distinct, group = np.unique(settings.round(9), axis=0, return_inverse=True)
    for index, setting in enumerate(distinct):
        steps = np.flatnonzero(group.ravel() == index)
        solve = splu(network.admittance(setting), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
        given = fixed[:, None] + (np.zeros(len(steps)) if source is None else (source[steps] @ modes).T)
        found = solve(given) if start_v is None or np.isnan(start_v[steps, 0]).any() else start_v[steps].T
        for _ in range(MAX_SWEEPS):
            before, found = found, solve(given - drawn @ np.conj(port_va[steps].T / (ports @ found)))
            moved = np.abs((found[watched] - before[watched]) / network.base_v[watched, None]).max(axis=0)
            if not (moved > tolerance_pu).any():
                break
        voltage_v[steps] = np.where(moved < DIVERGED_PU, found, np.nan).T
    return voltage_v
