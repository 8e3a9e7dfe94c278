"""Where the meters are, and what they read before anything goes wrong."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.arrays import Bools, Complexes, Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements import sensor_kinds as kinds
from estimator.measurements.accuracy import Accuracy
from estimator.measurements.metering import Metering
from estimator.measurements.readings import Readings, split_channels
from estimator.measurements.sensors import SOURCE, Sensor, branch_of, conductors_at, nodes_at, sensors_of
from estimator.network import Network
from testbed.scenario.grid_meters import error_table
from testbed.scenario.resolve import Experiment
from testbed.scenario.switching_plan import SwitchingPlan
from testbed.world.random_streams import stream
from testbed.world.truth import Truth

DEFAULT_PENETRATION = 0.35
ROWS = 2048
MAGNITUDE_OF = {"current_deg": "current_a", "voltage_deg": "voltage_pu"}


def make_metering(experiment: Experiment, network: Network) -> Metering:
    """The scenario's meters, on ``network``."""
    scenario, meters = experiment.scenario, experiment.scenario.meters
    if meters.live is not None:
        live = np.isin(network.customer_names, meters.live)
    else:
        penetration = DEFAULT_PENETRATION if meters.penetration is None else meters.penetration
        live = choose_live(len(network.customers), penetration, scenario.seed)
    metering = Metering(
        live=live,
        sensors=sensors_of(network, experiment.grid_meters),
        step_h=experiment.step_h,
        others=meters.others,
        delay_h=meters.delay_hours + meters.batch_hours - 1 if meters.batch_hours > 1 else meters.delay_hours,
        accuracy=Accuracy(**meters.accuracy.model_dump()),
        secondaries=scenario.network == "full",
    )
    keys = (meters.accuracy, meters.gain, meters.rounding, meters.by_meter)
    return replace(metering, errors=error_table(MeteredNetwork(network, metering), *keys))


def choose_live(customers: int, penetration: float, seed: int) -> Bools:
    """The first of a seeded order, so that the meters at a lower penetration are among those at a higher."""
    return stream(seed, "live meters").permutation(customers) < round(penetration * customers)


def measure(experiment: Experiment, truth: Truth, every_v: Complexes) -> Readings:
    """What a meter at every customer, and each on the grid, would read. Each has its own random streams."""
    network, time, seed = experiment.feeder.network, experiment.time, experiment.scenario.seed
    metered, demand = MeteredNetwork(network, make_metering(experiment, network)), truth.demand
    matrix, errors = np.empty((len(time), len(metered.channels)), order="F"), metered.errors
    for rows in (slice(start, start + ROWS) for start in range(0, len(time), ROWS)):
        power = np.stack([demand.kw[rows], demand.kvar[rows]], axis=-1)
        matrix[rows] = metered.exact_readings(
            time[rows], power, np.asarray(every_v[rows]), truth.settings[rows]
        ).matrix
        if plan := experiment.switching:
            _follow_switching(
                matrix[rows], metered, plan, rows, np.asarray(every_v[rows]), truth.settings[rows]
            )
    for sensor, values, random, gain, step in zip(
        metered.channels, matrix.T, errors.random, true_gains(metered, seed), errors.step, strict=True
    ):
        noise = random * stream(seed, "noise", *_stream_name(network, sensor)).standard_normal(len(time))
        values[:] = values + np.degrees(noise) if sensor.kind.is_angle else values * (gain + noise)
        if step:
            values[:] = np.round(values / step) * step
    power, voltage_pu, grid = map(np.ascontiguousarray, split_channels(matrix, len(network.customers)))
    least_ports = {"all": 0, "three-phase": 3, "none": np.inf}[experiment.scenario.meters.kvar]
    power[:, [len(customer.ports) < least_ports for customer in network.customers], 1] = np.nan
    readings = Readings(time, power, voltage_pu, grid, truth.settings, metered.metering.sensors)
    return readings.without(demand.filled | truth.dead, demand.filled | truth.dead)


def _follow_switching(
    matrix: Floats,
    metered: MeteredNetwork,
    plan: SwitchingPlan,
    rows: slice,
    voltage_v: Complexes,
    settings: Floats,
) -> None:
    """Correct, in place, the exact readings of the lines that have moved. A zero phasor has no angle."""
    network, channels = metered.network, metered.channels
    for column, name in enumerate(plan.lines):
        own = np.flatnonzero([s.kind.place == "branch" and branch_of(s.place) == name for s in channels])
        moved = np.flatnonzero(plan.closed[rows, column] != plan.normal[column])
        if not (len(own) and len(moved)):
            continue
        matrix[np.ix_(moved, own)] = 0.0
        if not plan.normal[column]:
            elements = tuple(
                replace(e, admittance=e.closed_admittance)
                if e.name == name and e.closed_admittance is not None
                else e
                for e in network.elements
            )
            tied = MeteredNetwork(replace(network, elements=elements), metered.metering)
            no_power = np.zeros((len(moved), len(network.customers), 2))
            read = tied.exact_readings(pd.DatetimeIndex(moved), no_power, voltage_v[moved], settings[moved])
            matrix[np.ix_(moved, own)] = read.matrix[:, own]
    column_of = {(s.place, s.phase, s.kind.quantity): k for k, s in enumerate(channels)}
    for (place, phase, quantity), angle in column_of.items():
        if quantity in MAGNITUDE_OF:
            matrix[matrix[:, column_of[place, phase, MAGNITUDE_OF[quantity]]] == 0, angle] = np.nan


def true_gains(metered: MeteredNetwork, seed: int) -> Floats:
    """(channel,): the factor by which each reading is steadily too high."""
    return np.array(
        [
            1 + std * stream(seed, "gain", *_stream_name(metered.network, sensor)).standard_normal()
            if std
            else 1.0
            for sensor, std in zip(metered.channels, metered.errors.steady, strict=True)
        ]
    )


def _stream_name(network: Network, sensor: Sensor) -> tuple[str, str]:
    """These names fix the readings of users' scenarios, so they never change."""
    kind = sensor.kind
    if kind.place == "customer":
        return "voltage" if kind == kinds.CUSTOMER_VOLTAGE else kind.quantity, sensor.place
    node = nodes_at(network, sensor.place).get(sensor.phase)
    if node is not None and kind.family == "power":
        return kind.quantity, f"{sensor.place}.{conductors_at(network, sensor.place)[node][0]}"
    if node is not None and sensor.place == SOURCE and kind.accuracy == "pmu":
        return "angle" if kind.is_angle else "pmu", network.nodes[node]
    return kind.name, f"{sensor.place}.{sensor.phase}"
