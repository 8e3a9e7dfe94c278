"""The search for the low-voltage trees, on voltages that are made by walking each customer's path."""

import networkx as nx
import numpy as np
import pytest

from estimator.calibration.search.forest_search import ForestSearch, Prior, Voltages
from estimator.calibration.search.forests import Forests

STEPS, NOISE_PU, USUAL = 600, 3e-4, 1e-3


def path_of(forest, line):
    path = [line]
    while path[-1] < len(forest):
        path.append(forest[path[-1]])
    return path


def drops_of(forests, forest, impedance, load):
    paths = [set(path_of(forest, customer)) for customer in range(forests.customers)]
    return load @ np.array([[sum(impedance[k] for k in one & other) for one in paths] for other in paths])


def search_for(forests, true, recorded, seed, primary_std=0.0):
    """The present forest has each service straight on its ``recorded`` transformer, with usual impedances."""
    rng, customers = np.random.default_rng(seed), forests.customers
    load = rng.gamma(2, 1, (STEPS, customers))
    fall = primary_std * rng.standard_normal((STEPS, forests.transformers))
    impedance, usual = USUAL * rng.lognormal(0, 0.3, forests.branches), np.full(forests.branches, USUAL)
    present = forests.without_poles(forests.lines + np.array(recorded))

    def voltage(forest, impedance):
        fed_from = [path_of(forest, customer)[-1] - forests.lines for customer in range(customers)]
        return -drops_of(forests, forest, impedance, load) - fall[:, fed_from]

    residual = voltage(true, impedance) - voltage(present, usual) + NOISE_PU * rng.standard_normal(load.shape)
    voltages = Voltages(
        np.hstack([load, load, fall]), np.ones(STEPS), residual / NOISE_PU**2, np.eye(customers) / NOISE_PU**2
    )
    against = 10.0 * (np.arange(forests.transformers) != np.array(recorded)[:, None])
    prior = Prior(usual, np.full(forests.lines, 3.0), against)
    return ForestSearch(forests, voltages, prior, present, usual).best([present]), impedance


@pytest.mark.parametrize("seed", range(5))
def test_every_neighbour_is_a_forest_whose_poles_are_spare_or_shared(seed):
    forests, rng = Forests(customers=6, poles=2, transformers=2), np.random.default_rng(seed)
    forest, most_poles = forests.without_poles(np.full(6, forests.lines)), 0
    for _ in range(8):
        found = forests.neighbours(forest)
        assert (found[0] == forest).all() and len(np.unique(found, axis=0)) == len(found)
        for other, fed in zip(found, forests.fed_by(found), strict=True):
            assert nx.is_directed_acyclic_graph(nx.DiGraph(enumerate(other.tolist())))
            assert all((other == pole).sum() != 1 for pole in (6, 7))
            assert all(set(np.flatnonzero(fed[k])) == set(path_of(other, k)) for k in range(forests.lines))
        forest = found[rng.integers(len(found))]
        most_poles = max(most_poles, forests.poles_in_use(found).sum(axis=1).max())
    assert most_poles == 2


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_a_pole_and_a_wrong_mapping_are_found_together(seed):
    """Customers 0 and 1 are a chain on the first transformer, which also feeds 2 though the record has it on
    the second. There, 4 and 5 share a pole that hangs on house 3, and 6 stands alone."""
    forests, pole, first, second = Forests(7, 2, 2), 7, 9, 10
    true = np.array([first, 0, first, second, pole, pole, second, 3, first])
    best, impedance = search_for(forests, true, [0, 0, 1, 1, 1, 1, 1], seed)
    assert best.parents.tolist() == true.tolist()
    assert forests.anchors(best.parents[None])[0].tolist() == [first, 0, first, second, 3, 3, second]
    np.testing.assert_allclose(np.delete(best.impedance, 8), np.delete(impedance, 8), rtol=0.1)
    assert best.parent_probability.min() > 0.9 and best.transformer_probability[2, 0] > 0.99


def test_services_side_by_side_gain_no_pole():
    forests = Forests(5, 2, 1)
    star = forests.without_poles(np.full(5, forests.lines))
    assert search_for(forests, star, [0] * 5, seed=0)[0].parents.tolist() == star.tolist()


@pytest.mark.parametrize(("primary_std", "least", "most"), [(0.0, 0.3, 0.7), (2e-4, 0.99, 1.0)])
def test_only_the_primary_voltage_tells_which_of_two_transformers_feeds_both_customers(
    primary_std, least, most
):
    best = search_for(Forests(2, 0, 2), np.array([3, 3]), [0, 1], seed=0, primary_std=primary_std)[0]
    assert best.parents[0] == best.parents[1]
    assert least <= best.transformer_probability[0, 1] <= most + 1e-9
