"""A plain power flow of many steps at once, for networks that change too often to plan BCSE on each."""

import numpy as np
from scipy import sparse

from estimator.arrays import Complexes, Floats, Ints
from estimator.bcse.sweep_kernels import Ports, flow
from estimator.bcse.sweeps import source_rows, triangles
from estimator.linalg.simd import Workspace
from estimator.network import GROUND, Network

DIVERGED_PU = 1e-4


def across(ports: Ints, nodes: int) -> sparse.csr_array:
    """The matrix from node voltages to the voltages across (port, 2) pairs of nodes."""
    port, end = np.nonzero(ports != GROUND)
    return sparse.csr_array((1.0 - 2 * end, (port, ports[port, end])), shape=(len(ports), nodes))


def power_flow(
    network: Network,
    kva: Complexes,
    settings: Floats,
    start_v: Complexes,
    source: Complexes | None = None,
    tolerance_pu: float = 1e-6,
) -> Complexes:
    """(time, node) voltages under (time, customer) loads; NaN at a step that does not converge.

    ``source`` is each step's deviation of the source, as in ``source_modes``.
    """
    counts, nodes = np.array([len(customer.ports) for customer in network.customers]), len(network.nodes)
    owner = np.repeat(np.arange(len(counts)), counts)
    ports = Ports(
        network.base_v,
        np.vstack([customer.ports for customer in network.customers]),
        owner,
        1 / counts[owner],
    )
    states = np.hstack([kva, np.zeros((len(kva), len(network.emf_v))) if source is None else source])
    states = np.ascontiguousarray(states, dtype=complex).view(float)
    voltage_v, moved_pu = np.empty((len(kva), nodes), dtype=complex), np.empty(len(kva))
    voltage_v[:] = start_v
    scratch, sources = Workspace([*[2 * nodes + 2] * 4, states.shape[1]]).arrays, source_rows(network)
    distinct, group = np.unique(settings.round(9), axis=0, return_inverse=True)
    for index, setting in enumerate(distinct):
        lu, steps = (
            triangles(network.admittance(setting), np.arange(nodes), "MMD_AT_PLUS_A"),
            np.flatnonzero(group.ravel() == index),
        )
        flow(ports, sources, lu, scratch, steps, states, voltage_v.view(float), tolerance_pu, moved_pu)
    voltage_v[~(moved_pu < DIVERGED_PU)] = np.nan
    return voltage_v
