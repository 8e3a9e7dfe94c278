"""Where the meters are, and what they read before anything goes wrong."""

import numpy as np

from estimator.arrays import Bools, Complexes, Floats
from estimator.measurements.metering import Accuracy, Metering, flow_conductors
from estimator.measurements.readings import Readings
from estimator.network import Network
from estimator.network.topology import Topology
from testbed.scenario.resolve import Experiment
from testbed.world.random_streams import stream
from testbed.world.truth import Truth

DEFAULT_PENETRATION = 0.35
ROWS = 2048


def make_metering(experiment: Experiment, network: Network) -> Metering:
    """The scenario's meters, with the flow meters numbered as in ``network``."""
    scenario, meters = experiment.scenario, experiment.scenario.meters
    if meters.live is not None:
        live = np.isin(network.customer_names, meters.live)
    else:
        penetration = DEFAULT_PENETRATION if meters.penetration is None else meters.penetration
        live = choose_live(len(network.customers), penetration, scenario.seed)
    return Metering(
        live=live,
        flows=flow_conductors(network, list(experiment.flow_meters)),
        step_h=experiment.step_h,
        others=meters.others,
        delay_h=meters.delay_hours + meters.batch_hours - 1 if meters.batch_hours > 1 else meters.delay_hours,
        accuracy=Accuracy(**meters.accuracy.model_dump()),
        secondaries=scenario.network == "full",
    )


def choose_live(customers: int, penetration: float, seed: int) -> Bools:
    """The first of a seeded order, so that the meters at a lower penetration are among those at a higher."""
    return stream(seed, "live meters").permutation(customers) < round(penetration * customers)


def measure(experiment: Experiment, truth: Truth, every_v: Complexes) -> Readings:
    """What a meter at every customer would read, with its noise; each meter has its own stream."""
    network, seed, accuracy = (
        experiment.feeder.network,
        experiment.scenario.seed,
        experiment.scenario.meters.accuracy,
    )
    topology, steps = Topology(network), len(experiment.time)
    flows = flow_conductors(network, list(experiment.flow_meters))
    nodes = np.array([network.elements[element].nodes[0, position] for element, position in flows], dtype=int)
    currents = network.current_matrix(list(flows))
    voltage_pu, flow_kva = np.empty(truth.demand.kw.shape), np.empty((steps, len(flows)), dtype=complex)
    for rows in (slice(start, start + ROWS) for start in range(0, steps, ROWS)):
        voltage_v = np.asarray(every_v[rows])
        voltage_pu[rows] = topology.meter_voltage_pu(voltage_v)
        flow_kva[rows] = voltage_v[:, nodes] * (currents @ voltage_v.T).T.conj() / 1000
    source_pu = every_v[:, network.source_nodes] / network.base_v[network.source_nodes]

    def noise(quantity: str, meters: list[str], share: float) -> Floats:
        draws = [stream(seed, "noise", quantity, meter).standard_normal(steps) for meter in meters]
        return np.reshape(draws, (len(meters), steps)).T * share / 3

    def power(kw: Floats, kvar: Floats, meters: list[str]) -> Floats:
        errors = noise("kw", meters, accuracy.power), noise("kvar", meters, accuracy.power)
        return np.stack([kw * (1 + errors[0]), kvar * (1 + errors[1])], axis=-1)

    customers, phases = network.customer_names, [network.nodes[node] for node in network.source_nodes]
    conductors = [f"{network.elements[element].name}.{position}" for element, position in flows]
    magnitude_pu = np.abs(source_pu) * (1 + noise("pmu", phases, accuracy.pmu))
    readings = Readings(
        time=experiment.time,
        power=power(truth.demand.kw, truth.demand.kvar, customers),
        voltage_pu=voltage_pu * (1 + noise("voltage", customers, accuracy.voltage)),
        flow=power(flow_kva.real, flow_kva.imag, conductors),
        pmu=np.stack(
            [magnitude_pu, np.degrees(np.angle(source_pu) + noise("angle", phases, accuracy.pmu))], -1
        ),
        settings=truth.settings,
    )
    return readings.without(truth.demand.filled, truth.demand.filled)
