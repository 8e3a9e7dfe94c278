"""Three-phase branch-current state estimation (BCSE), and the load estimate (DLE) that follows from it."""

from estimator.bcse.measurements import LoadPrior, Telemetry
from estimator.bcse.sensor_layout import Sensors
from estimator.bcse.solver import BCSE, State

__all__ = ["BCSE", "LoadPrior", "Sensors", "State", "Telemetry"]
