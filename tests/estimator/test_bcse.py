from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from estimator.bcse import BCSE, LoadPrior, Sensors, Telemetry, solver
from estimator.bcse.equations import SOURCE_STD_PU
from estimator.bcse.metered_network import MeteredNetwork
from estimator.errors import InputError
from estimator.measurements.metering import Metering, flow_conductors
from estimator.measurements.readings import Readings
from estimator.network.topology import Topology
from estimator.pipeline.estimate import solve
from feeders.feeder import load_feeder
from testbed.scenario.default_flow_meters import place_flow_meters
from tests.support.power_flow import power_flow
from tests.support.random_feeders import write_random_feeder

MODELS = Path(__file__).parents[1] / "data" / "feeders"


class Plain:
    """Weighted least squares as in a textbook: a numerical Jacobian and a dense gain matrix."""

    def __init__(self, network, sensors):
        self.network, self.sensors, self.topology = network, sensors, Topology(network)
        self.flows = network.current_matrix(list(sensors.flows))
        self.at = [network.elements[element].nodes[0, position] for element, position in sensors.flows]

    def voltage(self, state, settings):
        """The state is every kW and kvar, then the source's symmetrical components, in deviations."""
        power, sequences = state[:-6].reshape(-1, 2), state[-6:].copy().view(complex)
        turns = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), np.arange(3)))
        emf_v = self.network.emf_v * (1 + (sequences * np.array(SOURCE_STD_PU)[[0, 1, 1]]) @ turns)
        moved = replace(self.network, emf_v=emf_v)
        moved.__dict__["admittance_terms"] = self.network.admittance_terms
        return power_flow(moved, settings, *power.T)

    def sense(self, voltage):
        flow = voltage[self.at] * (self.flows @ voltage).conj() / 1000
        source = (voltage / self.network.base_v)[self.network.source_nodes]
        meters = self.topology.meter_voltage_pu(voltage[None])[0, list(self.sensors.voltages)]
        return np.concatenate([flow.real, flow.imag, meters, np.abs(source), np.angle(source)])

    def estimate(self, mean, covariance, value, std, settings):
        prior = np.concatenate([mean.ravel(), np.zeros(6)])
        weight = np.eye(len(prior))
        weight[:-6, :-6] = np.linalg.inv(covariance)
        nudge, state = 0.03 * np.sqrt(np.append(np.diag(covariance), np.ones(6))), prior.copy()

        def h(at):
            return self.sense(self.voltage(at, settings))

        for _ in range(5):
            jacobian = np.column_stack([h(state + d) - h(state - d) for d in np.diag(nudge)]) / (2 * nudge)
            gain = weight + jacobian.T @ (jacobian / std[:, None] ** 2)
            state += np.linalg.solve(
                gain, weight @ (prior - state) + jacobian.T @ ((value - h(state)) / std**2)
            )
        return state, np.linalg.inv(gain)


def problem(master, steps=1, rank=0, seed=0):
    """A true state, and noisy measurements of it whose errors have the stated covariance."""
    network, rng = load_feeder(master).network, np.random.default_rng(seed)
    topology, count = Topology(network), len(network.customers)
    flows = flow_conductors(network, list(place_flow_meters(topology, 1)))
    sensors = Sensors(flows, tuple(range(0, count, 2)), 3)
    plain = Plain(network, sensors)
    power = 0.6 * np.array([(customer.kw, customer.kvar) for customer in network.customers])
    settings = network.default_settings + np.array([c.step * (c.quantity == "tap") for c in network.controls])
    sources = rng.standard_normal((steps, 6)) * (1.0 if steps > 1 else 0.3)
    voltage = np.array([plain.voltage(np.append(power, source), settings) for source in sources])
    exact = np.array([plain.sense(v) for v in voltage])
    std = np.full(len(sensors), 1e-4)
    std[sensors.voltage_pu], std[: sensors.flow_kvar.stop] = 7e-4, 0.002 * np.abs(power).sum()
    own = np.hypot(*power.T)[:, None] * rng.uniform(0.03, 0.15, power.shape)
    rho = rng.uniform(-0.8, 0.8, count) * bool(rank)
    factors = own[..., None] * rng.standard_normal((count, 2, rank))
    covariance = factors.reshape(2 * count, rank) @ factors.reshape(2 * count, rank).T
    for k in range(count):
        covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] += np.outer(own[k], own[k]) * [
            [1, rho[k]],
            [rho[k], 1],
        ]
    mean = rng.multivariate_normal(power.ravel(), covariance, steps).reshape(steps, count, 2)

    def each(array):
        return np.repeat(array[None], steps, axis=0)

    loads = LoadPrior(mean, each(own), *((each(rho), each(factors)) if rank else ()))
    telemetry = Telemetry(exact + std * rng.standard_normal(exact.shape), each(std), each(settings))
    return BCSE(topology, sensors, rank), plain, loads, telemetry, covariance, power, voltage


@pytest.mark.parametrize("rank", [0, 3])
@pytest.mark.parametrize("model", ["loop", "transformer_banks", "ungrounded_delta", "explicit_neutral", 1, 2])
def test_with_noise_it_finds_the_optimum_of_a_plain_gain_matrix(model, rank, tmp_path):
    master = MODELS / f"{model}.dss" if isinstance(model, str) else write_random_feeder(tmp_path, model)
    bcse, plain, loads, telemetry, covariance, *_ = problem(master, rank=rank)
    value, std, settings = telemetry.value[0], telemetry.std[0], telemetry.settings[0]
    expected, posterior = plain.estimate(loads.mean[0], covariance, value, std, settings)
    state = bcse.estimate(loads, telemetry, uncertainty=True)
    deviation = np.sqrt(np.diag(posterior))[:-6]
    assert (
        np.abs(state.power.ravel() - loads.mean.ravel()).max() > 0.1 * deviation.min()
    )  # the sensors matter
    assert np.abs((state.power.ravel() - expected[:-6]) / deviation).max() < 1e-3
    assert np.abs((state.voltage_v[0] - plain.voltage(expected, settings)) / bcse.network.base_v).max() < 1e-6
    np.testing.assert_allclose(state.uncertainty.power_std.ravel(), deviation, rtol=1e-3)


@cache
def monte_carlo(model, rank):
    return problem(MODELS / f"{model}.dss", steps=1000, rank=rank)


@pytest.mark.parametrize(
    ("model", "rank"), [("tiny_switch", 0), ("loop", 2), ("transformer_banks", 0), ("ungrounded_delta", 0)]
)
def test_the_standard_deviations_match_monte_carlo(model, rank):
    bcse, _, loads, telemetry, _, power, voltage = monte_carlo(model, rank)
    state, network = bcse.estimate(loads, telemetry, uncertainty=True), bcse.network
    true_a = np.abs(bcse.current_a(voltage))
    errors = {
        "load": (state.power - power, state.uncertainty.power_std),
        "voltage": (
            ((np.abs(state.voltage_v) - np.abs(voltage)) / network.base_v),
            state.uncertainty.voltage_std_pu,
        ),
        "current": (np.abs(bcse.current_a(state.voltage_v)) - true_a, state.uncertainty.current_std_a),
    }
    kept = {"load": slice(None), "voltage": network.energised, "current": true_a.mean(axis=0) > 0.5}
    for name, (error, std) in errors.items():
        scaled = error[:, kept[name]] / std[:, kept[name]]
        np.testing.assert_allclose(scaled.std(axis=0), 1, atol=0.1, err_msg=name)
    residual = bcse.residual(state.voltage_v, telemetry.value) / telemetry.std
    checked = state.uncertainty.redundancy.mean(axis=0) > 0.01
    np.testing.assert_allclose(
        residual.var(axis=0)[checked], state.uncertainty.redundancy.mean(axis=0)[checked], rtol=0.2
    )
    assert bcse.objective(loads, telemetry, state).mean() == pytest.approx(len(bcse.sensors) - 6, rel=0.2)


def test_sweeps_and_the_sparse_solver_agree():
    bcse, _, loads, telemetry, *_ = monte_carlo("transformer_banks", 0)
    assert bcse._sweeps
    general = BCSE(bcse.topology, bcse.sensors)
    general._sweeps = None
    quick, slow = bcse.estimate(loads, telemetry), general.estimate(loads, telemetry)
    assert (quick.iterations != slow.iterations).any()
    assert np.abs((quick.voltage_v - slow.voltage_v) / bcse.network.base_v).max() < 1e-7


@pytest.mark.parametrize(("model", "rank"), [("tiny_switch", 0), ("loop", 2)])
def test_a_step_does_not_depend_on_those_beside_it(model, rank):
    bcse, _, loads, telemetry, *_ = monte_carlo(model, rank)
    rows = np.array([700, 3, 41])
    together, apart = bcse.estimate(loads, telemetry), bcse.estimate(loads.take(rows), telemetry.take(rows))
    np.testing.assert_array_equal(together.voltage_v[rows], apart.voltage_v)


def test_a_bad_step_is_flagged_with_its_cause_and_the_others_are_kept():
    bcse, _, loads, telemetry, *_ = problem(MODELS / "shared_bus.dss", steps=4)
    network, count = bcse.network, loads.mean.shape[1]
    metered = MeteredNetwork(network, Metering(np.zeros(count, dtype=bool), (), 1.0))
    pmu = np.stack([telemetry.value[:, -6:-3], np.degrees(telemetry.value[:, -3:])], axis=-1)
    power, mean = np.full(loads.mean.shape, np.nan), loads.mean.copy()
    power[1], mean[2, 0] = 1e7, np.nan
    time = pd.date_range("2024-01-01", periods=4, freq="h")
    readings = Readings(
        time, power, power[..., 0] * np.nan, np.empty((4, 0, 2)), pmu * np.nan, telemetry.settings
    )
    state, status = solve(metered, readings, replace(loads, mean=mean))
    assert list(status[[0, 3]]) == ["ok", "ok"]
    assert "cannot carry the loads read" in status[1]
    assert status[2].startswith("unobservable") and network.customer_names[0] in status[2]
    np.testing.assert_allclose(state.power[[0, 1, 3]], loads.mean[[0, 1, 3]], atol=1e-6)


def test_a_heavy_mesh_is_refused_with_its_loops_named(monkeypatch):
    monkeypatch.setattr(solver, "MAX_FRONT", 10)
    topology = Topology(load_feeder(MODELS / "loop.dss").network)
    with pytest.raises(InputError, match=f"meshed.*{topology.loops[0]}"):
        BCSE(topology, Sensors((), (), 3))
