"""Each part of calibration's likelihood against a dense version, on a small feeder torn into several
zones."""

from dataclasses import replace

import numpy as np
import pytest

from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.hypothesis import Wiring
from estimator.calibration.likelihood.noise import SPOT
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.settings import _shared_fraction
from estimator.calibration.likelihood.unknowns import MOVED, Kind
from estimator.calibration.search.candidates import Evidence
from estimator.calibration.search.dating import best_date, change_point
from estimator.calibration.search.reconnections import Reconnection, Reconnections
from estimator.calibration.search.search import Search
from estimator.linalg.zoned import ZonedInverse, inverse_root, slices_of
from estimator.network import zones
from estimator.parallel import Workers, silent
from testbed.scenario.resolve import read_scenario, resolve
from testbed.world.simulation import simulate
from tests.support import dense_calibration as dense
from tests.support.village import FEEDER, village

LOOP = "New Line.loop bus1=b bus2=d linecode=trunk length=12 units=km"
LONG_LATERAL = """
New Line.further phases=1 bus1=n.1 bus2=m.1 linecode=spur length=2 units=km
New Transformer.t7 phases=1 buses=[m.1 lv7.1] kvs=[7.2 0.277] kvas=[50 50] xhl=2 %loadloss=1.4
~ %noloadloss=0.3 %imag=0.6
""" + "".join(f"New Load.far{k} phases=1 bus1=lv7.1 kv=0.277 kw=6 pf=0.95\n" for k in range(4))


@pytest.fixture(scope="module", params=["", LOOP], ids=["radial", "with a loop"])
def fit(request, tmp_path_factory):
    master = tmp_path_factory.mktemp("zones") / "master.dss"
    master.write_text(f"Redirect '{FEEDER}'\n{request.param}\n{LONG_LATERAL}\nCalcVoltageBases")
    meters = {"kvar": "three-phase", "gain": {"power": 0.01, "voltage": 0.005}, "others": "voltage"}
    world = simulate(
        resolve(read_scenario(village(feeder=str(master), meters=meters, loads={"history_days": 3}))), silent
    )
    elements = [
        replace(e, inferred=True) if e.name == "transformer.t7" else e for e in world.network.elements
    ]
    recorded = MeteredNetwork(replace(world.network, elements=tuple(elements)), world.metering)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(zones, "ZONE_SIZE", 4.0)
        found = Search(recorded, Sample.of(recorded, world.history), True, Workers(), lambda: None).fit
        assert len(found.slopes.zones) >= 4 and found.posterior
        yield found


def test_a_zoned_inverse_solves_and_draws_like_the_dense_matrix():
    rng, sizes = np.random.default_rng(0), [5, 1, 7]
    parts, bases = slices_of(sizes), [rng.standard_normal((size, 2)) for size in sizes]
    shared = rng.standard_normal((6, 3))
    factors = np.vstack([basis @ shared[2 * k : 2 * k + 2] for k, basis in enumerate(bases)])
    matrix = np.diag(rng.uniform(0.5, 2, sum(sizes))) + factors @ factors.T
    inverse = ZonedInverse([inverse_root(matrix[own, own]) for own in parts], bases, shared @ shared.T)
    vector = rng.standard_normal(sum(sizes))
    found = np.concatenate(inverse.solve([vector[own] for own in parts]))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, vector), atol=1e-8)
    draws = np.array([np.concatenate(inverse.draw(rng)) for _ in range(3000)])
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(matrix), atol=0.12)


def test_patterns_by_zone_are_the_whole_feeders_sensitivities(fit):
    slopes, point = fit.slopes, fit.solution.linearisation
    whole = point.load_sensitivity(fit.solution.sensors.gradient(point.voltage_v, point.settings))
    for zone in slopes.zones:
        own = np.flatnonzero(slopes.zone_of_customer == zone)
        patterns = slopes.of_loads(zone, own, 1j)
        assert len(patterns.columns) == len(slopes.response.zones[zone].columns)
        np.testing.assert_allclose(slopes.response.whole(patterns), whole[own].imag, rtol=1e-6, atol=1e-10)


def test_the_precision_is_the_inverse_of_the_dense_covariance_with_and_without_gaps(fit):
    scale, rng = fit.noise.scale.copy(), np.random.default_rng(0)
    scale[SPOT] = 0.3
    variance, sensors = fit.noise.stated_variance, len(fit.solution.sensors)
    covariance, precision = dense.covariance(fit, scale, variance), fit.noise_fit.precision(scale, variance)
    values, missing = (
        rng.multivariate_normal(np.zeros(sensors), covariance, 6),
        rng.random((6, sensors)) < 0.3,
    )
    missing[0], expected = False, np.zeros(values.shape)
    for step, read in enumerate(~missing):
        expected[step, read] = np.linalg.solve(covariance[np.ix_(read, read)], values[step, read])
    found = precision.times_with_gaps(values, missing)[:, :sensors]
    np.testing.assert_allclose((found - expected) * np.sqrt(variance), 0, atol=5e-3)
    np.testing.assert_allclose(precision.diagonal, np.diag(np.linalg.inv(covariance)), rtol=1e-4)
    for own in fit.noise_fit.disturbances:
        rows = dense.spread(fit, own.patterns)
        squares = (rows * np.linalg.solve(covariance, rows.T).T).sum(axis=1)
        np.testing.assert_allclose(precision.squares(own.patterns), squares, rtol=1e-3, atol=1e-7)


def test_the_jacobian_of_every_kind_of_unknown_matches_finite_differences(fit):
    unknowns, effects, rng = fit.hypothesis.unknowns, dense.all_effects(fit), np.random.default_rng(0)
    assert len(set(unknowns.kind)) >= 19
    for kind in set(unknowns.kind) - set(MOVED):  # those act only before a date; see the next test
        index, other = rng.choice(np.flatnonzero(unknowns.kind == kind)), fit.hypothesis.copy()
        other.unknowns.value[index] += 1e-2
        pair = np.array([dense.finite_difference(fit, other) / 1e-2, effects[index]])
        (true, both), (_, ours) = dense.inner(fit, pair, pair)
        assert true + ours - 2 * both < 0.1 * true, Kind(kind).name


def test_before_its_date_a_moved_load_shows_on_its_earlier_phase_of_the_flows(fit):
    date_ns, flows, checked = int(fit.sample.time_ns[40]), fit.solution.sensors.on_branch, 0
    for index, connection in enumerate(fit.hypothesis.connections):
        if connection.kind != "phase":
            continue
        hypothesis = fit.hypothesis.copy()
        hypothesis.rewire(index, Wiring.dated(connection.choices[0], date_ns, connection.choices[1]))
        dated, unknowns = fit.next(hypothesis), hypothesis.unknowns
        effects = dense.all_effects(dated)
        moved = np.flatnonzero(unknowns.among(*MOVED) & (unknowns.std > 0))
        assert unknowns.target[moved].tolist() == [index] * len(MOVED)
        moved = moved[unknowns.kind[moved] != Kind.MOVED_VOLTAGE]
        if not effects[moved].any():  # its earlier phase lies in another zone
            continue
        fed = np.isin(unknowns.target, connection.customers(dated.solution.topology))
        for unknown in (*moved, np.flatnonzero(unknowns.among(Kind.KVAR_PER_KW) & fed)[0]):
            other = hypothesis.copy()
            other.unknowns.value[unknown] += 1e-2
            true = dense.finite_difference(dated, other)[:, flows] / 1e-2
            assert np.linalg.norm(effects[unknown][:, flows] - true) < 0.15 * np.linalg.norm(true)
        checked += 1
    assert checked >= 2


def test_the_effect_of_a_reconnection_matches_the_power_flow_of_the_reconnected_feeder(fit):
    reconnections, kinds = Reconnections(fit), set()
    for index, connection in enumerate(fit.hypothesis.connections):
        if connection.kind == "phase" or index % 7 == 0:
            change, other = Reconnection(index, Wiring(connection.choices[-1])), fit.hypothesis.copy()
            change.make(other, 1.0)
            ours = dense.effects(fit, reconnections.jacobian(reconnections.zone_of[index], [change]))[0]
            pair = np.array([dense.finite_difference(fit, other), ours])
            pair -= fit.posterior.shapes.T @ (fit.posterior.shapes @ pair)  # other zones may absorb those
            (true, both), (_, ours) = dense.inner(fit, pair, pair)
            assert true + ours - 2 * both < 0.1 * true, connection
            kinds.add(connection.kind)
    assert kinds == {"phase", "pairing"}


def test_the_step_and_the_posterior_match_dense_normal_equations(fit):
    posterior, unknowns = fit.posterior, fit.hypothesis.unknowns
    free, sensors = np.flatnonzero(posterior.is_free), len(fit.solution.sensors)
    effects = dense.all_effects(fit)[free]
    information = dense.inner(fit, effects, effects) + np.diag(unknowns.std[free] ** -2)
    score = np.tensordot(effects, fit.weights.weighted[:, :sensors], 2)
    gap = posterior.change[free] - np.linalg.solve(information, score)
    assert gap @ information @ gap < max(0.003 * posterior.change[free] @ score, 2 * len(posterior.zones))
    ours = np.array([posterior.covariance_times(1.0 * (np.arange(len(unknowns)) == k))[k] for k in free])
    ratio = np.sqrt(ours / np.diag(np.linalg.inv(information)))
    assert np.median(ratio) == pytest.approx(1, abs=0.03) and 0.6 < ratio.min() < ratio.max() < 1.3


def test_a_candidates_evidence_has_its_zones_unknowns_integrated_out(fit):
    unknowns = fit.hypothesis.unknowns
    for zone, (own, posterior) in enumerate(zip(fit.jacobians, fit.posterior.zones, strict=True)):
        candidates = own.of(own.unknowns[unknowns.among(Kind.TAP, Kind.MULTIPLIER)[own.unknowns]])
        rows, free = dense.effects(fit, candidates), dense.effects(fit, posterior.jacobian)
        if len(rows):
            shared = posterior.root @ dense.inner(fit, free, rows)
            expected = dense.inner(fit, rows, rows) - shared.T @ shared
            found = Evidence.of(fit, zone, candidates).information
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3 * expected.max())


def test_a_score_less_its_unsettled_part_is_the_one_after_an_exact_step_of_the_zone(fit):
    unknowns, posterior = fit.hypothesis.unknowns, fit.posterior
    for zone, own in enumerate(fit.jacobians):
        rows = own.of(own.unknowns[unknowns.among(Kind.TAP, Kind.GROSS_GAIN)[own.unknowns]])
        found = rows.score(posterior.weighted_after) - posterior.unsettled_score(zone, rows)
        np.testing.assert_allclose(found, Evidence.of(fit, zone, rows).score, rtol=1e-3, atol=1.0)


@pytest.mark.parametrize("first", [7, 120, 190])
def test_a_change_is_dated_from_each_steps_score(first):
    rng = np.random.default_rng(first)
    information, true = rng.uniform(10, 40, 200), np.arange(200) >= first
    noise = rng.standard_normal(200) * np.sqrt(information)
    sigmas, step = change_point((information * true + noise)[None], information[None])
    assert step[0] == first and sigmas[0] > 10
    assumed = np.arange(200) >= 100
    assert best_date(information * (1.0 * true - assumed) + noise, information, assumed) == first


@pytest.mark.parametrize(
    ("offset", "noise", "expected"), [(0.45, 0.12, 0.45), (-0.3, 0.2, -0.3), (0.3, 1, 0)]
)
def test_the_fraction_of_a_step_that_a_taps_estimates_share_is_found_unless_they_blur(
    offset, noise, expected
):
    rng = np.random.default_rng(0)
    positions = rng.integers(10, 20, 1000) + offset + noise * rng.standard_normal(1000)
    assert _shared_fraction(positions) == pytest.approx(expected, abs=0.03)
