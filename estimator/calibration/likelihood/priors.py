"""Which unknowns a feeder has, and the first guess of how far each may be from the record."""

from collections.abc import Sequence

import numpy as np

from estimator.arrays import Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.calibration.likelihood.impedances import Impedances, feeding_branches
from estimator.calibration.likelihood.sample import Sample
from estimator.calibration.likelihood.solution import Solution
from estimator.calibration.likelihood.unknowns import CORES, GAINS, GROSS, IMPEDANCES, MOVED, Kind, Unknowns
from estimator.measurements.sensor_kinds import FLOW_KVAR
from estimator.network.edits import Connection
from estimator.statistics import mean_of

LEAST_GAIN = 3e-5
"""Even an exact meter is granted this systematic error, for what the linearisation leaves out."""

UNMODELLED_FLOW = 0.003
"""The share of a flow that may be constant losses which the model has wrong, as in transformers' cores."""

IMPEDANCE_STD, INFERRED_IMPEDANCE_STD, NEUTRAL_STD = 0.3, 0.5, 0.5
"""Of the log of the factor on a recorded impedance, and on a typical one; and of the factor on a neutral."""

CORE_STD = 0.7
"""Of the factors on a typical transformer's no-load loss and magnetising current."""

KVAR_STD, SHARED_KVAR_STD = 0.1, 0.3
"""Of kvar per kW: of one customer about the others, and of all together about the model."""

UNREAD_CONSTANT_LOAD = 0.1
"""Of the error in the losses and the kvar beyond a connection, as a share of the load there."""

PHASE_GAP_STD_PU = 0.002
"""Of the error in the mean gap between two phases' voltages. Elsewhere the meters' gains hide that error."""

MOSTLY_UNREPORTED = 0.5

GAIN_OF_CLASS = {"voltage": Kind.VOLTAGE_GAIN, "bus_voltage": Kind.BUS_GAIN, "pmu": Kind.PMU_GAIN}


def unknowns_of(
    recorded: MeteredNetwork,
    sample: Sample,
    first: Solution,
    impedances: Impedances,
    connections: Sequence[Connection] = (),
) -> Unknowns:
    """The unknowns of the meters and the loads; and of the network, if it has ``impedances`` to fit."""
    unknowns, sensors = Unknowns(), first.sensors
    unknowns.add(Kind.SOURCE, [0, 1], 1.0)
    unknowns.add(Kind.UNBALANCE, np.arange(2, 2 * len(recorded.network.emf_v)), 1.0)
    is_unreported = sample.unreported.mean(axis=0) > MOSTLY_UNREPORTED
    unknowns.add(Kind.SETTING, np.arange(len(is_unreported)), is_unreported * GROSS[Kind.SETTING].std)

    read = sample.is_read & ~sensors.is_angle
    gain_std = np.maximum(recorded.errors.steady[sensors.channel], LEAST_GAIN)
    kinds = np.array([GAIN_OF_CLASS.get(sensor.kind.accuracy, Kind.FLOW_GAIN) for sensor in sensors.each])
    for kind in GAINS:
        unknowns.add(kind, own := np.flatnonzero(read & (kinds == kind)), gain_std[own])
    flows = np.flatnonzero(read & sensors.on_branch)
    unknowns.add(
        Kind.FLOW_OFFSET, flows, UNMODELLED_FLOW * np.sqrt(mean_of(sample.values[:, flows] ** 2)) + 1e-9
    )
    # Those offsets and gains hold throughout. What they absorb of the model's errors does not, where a
    # connection changes its phase.
    phases = [index for index, connection in enumerate(connections) if connection.kind == "phase"]
    fed_kw = np.array([sample.size_kw[connections[k].customers(first.topology)].sum() for k in phases])
    for kind in (Kind.MOVED_KW, Kind.MOVED_KVAR):
        unknowns.add(kind, phases, UNREAD_CONSTANT_LOAD * fed_kw)
    unknowns.add(Kind.MOVED_VOLTAGE, phases, PHASE_GAP_STD_PU)
    unknowns.hold_at_zero(unknowns.among(*MOVED))  # until the connection is found to have changed
    # Only the losses would tell a lone voltage meter's gain, and any flaw of the model would pass for it.
    is_lone = sensors.is_voltage & (len(np.unique(sensors.meter_of[read & sensors.is_voltage])) == 1)
    unknowns.add(Kind.GROSS_GAIN, np.unique(sensors.meter_of[read & ~is_lone]), 0.0)

    unknowns.add(Kind.KVAR_PER_KW, plain := np.flatnonzero(sample.unread_kvar & ~sample.exports), KVAR_STD)
    for kind in (Kind.SHARED_KVAR_PER_KW, Kind.SHARED_CONSTANT_KVAR) if len(plain) else ():
        unknowns.add(kind, [0], SHARED_KVAR_STD)
    for kind in (Kind.EXPORTER_KVAR_PER_KW, Kind.EXPORTER_KVAR, Kind.EXPORTER_HIDDEN_KVAR):
        unknowns.add(kind, np.flatnonzero(sample.exports), 2 * KVAR_STD)
    unknowns.add(Kind.LOAD_LEVEL, own := np.flatnonzero(sample.level_std), sample.level_std[own])
    unknowns.add(Kind.MULTIPLIER, np.flatnonzero((sample.level_std == 0) & (sample.size_kw > 0)), 0.0)

    # Without any kvar read, more reactance looks the same as more kvar.
    reads_kvar = bool((read & sensors.of(FLOW_KVAR)).any() or not sample.unread_kvar.all())
    for kind in IMPEDANCES:
        std = INFERRED_IMPEDANCE_STD if kind == Kind.INFERRED_SERVICE else IMPEDANCE_STD
        unknowns.add(kind, elements := np.flatnonzero(impedances.kind == kind), std)
        unknowns.add(Kind.ALL_IMPEDANCES, [kind] * (len(elements) > 1), std)
        if (
            any(element in impedances.constants for element in elements.tolist())
            and kind != Kind.INFERRED_SERVICE
        ):
            unknowns.add(Kind.REACTANCE, [kind] * reads_kvar, IMPEDANCE_STD)
            unknowns.add(Kind.NEUTRAL, [kind], NEUTRAL_STD)
    for kind in CORES if impedances.cores else ():
        unknowns.add(kind, [0], CORE_STD)
    unknowns.add(Kind.GROSS_IMPEDANCE, np.flatnonzero(impedances.kind), 0.0)
    if impedances.kind.any():  # a tap shows only between voltage meters on its two sides
        meters, beyond = (sample.is_read & sensors.is_voltage).sum(), voltages_beyond_taps(sample, first)
        unknowns.add(Kind.TAP, [element for element, count in beyond.items() if 0 < count < meters], 0.0)
    return unknowns


def voltages_beyond_taps(sample: Sample, solution: Solution) -> dict[int, int]:
    """For each transformer that could be off its tap, how many voltages are read beyond it.

    Transformers in parallel are left out, since their voltages cannot tell whose tap is off.
    """
    topology, sensors, found = solution.topology, solution.sensors, dict[int, int]()
    places = np.sort(topology.numbers_of(sensors.buses)[sample.is_read & sensors.is_voltage])
    has_voltage = np.append(sample.is_read, False)[solution.voltage_sensor]  # -1 stands for no sensor
    for branch in feeding_branches(solution):
        for element in (k for k in branch if solution.network.elements[k].kind == "transformer"):
            bus = topology.far_bus(element)
            if len(branch) == 1:
                found[element] = int(np.ptp(np.searchsorted(places, topology.span_of(bus))))
            elif topology.is_wye_bank(bus):
                found[element] = int(has_voltage[topology.customers_fed_by(element)].sum())
    return found


def random_std(recorded: MeteredNetwork, sample: Sample) -> Floats:
    """(sensor,): the root mean square of each one's random error, with a floor that no model gets below."""
    sensors, errors = recorded.sensors, recorded.errors
    size = np.where(sensors.on_branch & ~sensors.is_angle, np.sqrt(mean_of(sample.values**2)), 1.0)
    rounding = errors.rounding_std[sensors.channel] * ~sensors.is_angle
    floor = np.where(sensors.on_branch, 1e-3 * size, 0.0) + 3e-5 * recorded.sensor_scale
    return np.asarray(np.maximum(np.hypot(size * errors.random[sensors.channel], rounding), floor))
