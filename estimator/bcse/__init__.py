"""Three-phase branch-current state estimation (BCSE), and the load estimate (DLE) that follows from it."""

from estimator.bcse.measurements import Loads, Sensors, Telemetry
from estimator.bcse.solver import BCSE, State

__all__ = ["BCSE", "Loads", "Sensors", "State", "Telemetry"]
