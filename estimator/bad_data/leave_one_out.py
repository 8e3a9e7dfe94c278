"""What the rest of the feeder says of each reading: its leave-one-out value, from one BCSE."""

from dataclasses import dataclass, replace

import numpy as np

from estimator.arrays import Bools, Floats, Ints
from estimator.bcse import LoadPrior, Telemetry
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements.readings import Readings

LEAST_POWER = 1e-3
LEAST_OF_SCALE = 1e-4
"""The checks never trust a customer's power, or another reading, more than this share of its rating:
no model is that good."""

SET_ASIDE = 1e3
"""A reading that is set aside stays in BCSE with its deviation times this, so that it is still judged."""


@dataclass(frozen=True)
class Evidence:
    network_kw: Floats  # (time, customer) the load that the other sensors imply
    network_std: Floats
    innovation: Floats  # (time, sensor) the reading less what all else implies
    innovation_std: Floats
    objective: Floats  # (time,)
    voltage_pu: Floats  # (time, node)

    def put(self, steps: Ints, other: "Evidence") -> None:
        for name, values in vars(self).items():
            values[steps] = getattr(other, name)


def problem(
    metered: MeteredNetwork, readings: Readings, pseudo: LoadPrior, power_out: Bools, sensor_out: Bools
) -> tuple[LoadPrior, Telemetry]:
    """BCSE's input, with some readings set aside."""
    doubted = (power_out & ~np.isnan(readings.kw))[..., None]
    # A doubted reading may be true, so BCSE must be free to reach it without blaming another sensor.
    reach = np.fmin(np.abs(readings.power - pseudo.mean) / 2, 10 * metered.rated_kva[:, None])
    loose = replace(pseudo, std=np.where(doubted, np.maximum(3 * pseudo.std, reach), pseudo.std))
    loads = metered.loads(readings.without(power_out, np.zeros_like(power_out)), loose)
    loads = replace(loads, std=np.maximum(loads.std, LEAST_POWER * metered.rated_kva[:, None]))
    telemetry = _telemetry(metered, readings)
    vague = SET_ASIDE * telemetry.std * np.fmax(1, np.abs(telemetry.value) * ~metered.sensors.on_branch)
    return loads, replace(telemetry, std=np.where(sensor_out, vague, telemetry.std))


def weigh(
    metered: MeteredNetwork, readings: Readings, pseudo: LoadPrior, power_out: Bools, sensor_out: Bools
) -> Evidence:
    loads, telemetry = problem(metered, readings, pseudo, power_out, sensor_out)
    bcse = metered.bcse(loads.rank)
    state = bcse.estimate(loads, telemetry, uncertainty=True, tolerance_pu=1e-6)
    assert state.uncertainty
    failed = np.where(state.converged, 1.0, np.nan)[:, None]
    with np.errstate(all="ignore"):
        # The posterior is the prior times the network's likelihood, so dividing by the prior leaves that.
        prior = loads.total_std[..., 0] ** 2
        gained = np.clip(1 - state.uncertainty.power_std[..., 0] ** 2 / prior, 1e-12, 1 - 1e-12)
        redundancy = np.clip(state.uncertainty.redundancy, 1e-12, 1)
        doubt = state.sensor_std**2 - telemetry.std**2  # of a current's direction
        others = state.sensor_std**2 * (1 / redundancy - 1) + np.maximum(doubt, 0)
        return Evidence(
            network_kw=(loads.mean[..., 0] + (state.power - loads.mean)[..., 0] / gained) * failed,
            network_std=np.sqrt(prior * (1 / gained - 1)),
            innovation=metered.sensors.residual(telemetry.value, state.voltage_v, telemetry.settings)
            / redundancy
            * failed,
            innovation_std=np.sqrt(others + _telemetry(metered, readings).std ** 2),
            objective=bcse.objective(loads, telemetry, state),
            voltage_pu=np.abs(state.voltage_v) / metered.network.base_v,
        )


def expected_flows(
    metered: MeteredNetwork, readings: Readings, pseudo: LoadPrior, power_out: Bools
) -> tuple[Floats, Floats]:
    """(time, flow meter): the kW that the loads alone imply, and the sum of those loads' sizes.

    A meter's channels confirm one another, so a wrong multiplier hides from each one's own residual.
    """
    loads = metered.loads(
        readings.without(power_out, np.zeros_like(power_out)), LoadPrior(pseudo.mean, pseudo.std)
    )
    nothing = np.full((len(readings), len(metered.balance.sensors)), np.nan)
    state = metered.balance.estimate(loads, Telemetry(nothing, nothing, readings.settings), tolerance_pu=1e-5)
    flow_kw = metered.sensors.read(state.voltage_v, readings.settings)
    expected = np.where(state.converged[:, None], metered.flow_totals(flow_kw), np.nan)
    gross = np.abs(loads.mean[..., 0]) @ metered.below_flow_meters.T
    return expected, np.fmax(gross, np.abs(expected)) + LEAST_POWER * metered.rated_kva.sum()


def _telemetry(metered: MeteredNetwork, readings: Readings) -> Telemetry:
    telemetry = metered.telemetry(readings)
    least = LEAST_OF_SCALE * metered.sensor_scale
    return replace(telemetry, std=np.maximum(telemetry.std, least))
