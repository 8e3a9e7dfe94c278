"""How readings change with the loads and the source, to first order and in one sweep of the network."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from estimator.arrays import Complexes, Floats
from estimator.network import Network

SOURCE_STD_PU = (0.02, 0.002)
"""How far the source's voltage may stray from the model: in positive sequence, and in the other two."""


def by_injection(network: Network, gradient: sparse.csr_array, settings: Floats | None = None) -> Complexes:
    """(node + 1, output): where ``gradient @ dV`` is an output, its change for an ampere injected at a node.

    The last row is the earth.
    """
    adjoint = np.zeros((len(network.nodes) + 1, gradient.shape[0]), dtype=complex)
    if gradient.shape[0]:
        adjoint[:-1] = splu(network.admittance(settings)).solve(gradient.T.toarray(), trans="T")
    return adjoint


def by_load(network: Network, injected: Complexes, voltage_v: Complexes) -> Complexes:
    """(customer, output): the change for a kW more. For a kvar it is -j times this."""
    counts = np.array([len(customer.ports) for customer in network.customers])
    first, second = np.concatenate([customer.ports for customer in network.customers]).T
    voltage = np.append(voltage_v, 0)
    amps_per_kw = 1000 / np.repeat(counts, counts) / (voltage[first] - voltage[second]).conj()
    return np.add.reduceat(
        (injected[second] - injected[first]) * amps_per_kw[:, None], np.cumsum(counts) - counts
    )


def source_modes(network: Network) -> Complexes:
    """(sequence, node): the current injected when a symmetrical component strays by one deviation."""
    phase = np.arange(len(network.emf_v))
    turns = np.exp(2j * np.pi * np.outer(phase, phase) / len(phase))
    return np.array(
        [network.source_current(network.emf_v * turns[k] * SOURCE_STD_PU[1 if k else 0]) for k in phase]
    )
