"""What both a history and live readings need first: settings without gaps, and angles in one frame."""

from dataclasses import replace

import numpy as np
import pandas as pd

from estimator.arrays import Floats
from estimator.bcse.metered_network import MeteredNetwork
from estimator.measurements.readings import Readings


def carry_forward(settings: Floats, before: Floats) -> Floats:
    """A setting that is not reported stays as it last was."""
    return np.array(pd.DataFrame(np.vstack([before, settings])).ffill().to_numpy()[1:], dtype=float)


def align_angles(metered: MeteredNetwork, readings: Readings) -> Readings:
    """Turn a real PMU's angles, whose zero is arbitrary, into the model's frame."""
    model = np.angle(metered.topology.typical_v[metered.network.source_nodes])
    offset = np.degrees(np.angle(np.nansum(np.exp(1j * (np.radians(readings.pmu[..., 1]) - model)), axis=1)))
    turn = np.where(np.abs(offset) > 5, offset, 0.0)
    return replace(readings, pmu=readings.pmu - turn[:, None, None] * np.array([0, 1]))
