"""Three-phase branch-current state estimation (BCSE), and the load estimate (DLE) that follows from it."""

from estimator.bcse.measurements import LoadPrior, Sensors, Telemetry
from estimator.bcse.solver import BCSE, State

__all__ = ["BCSE", "LoadPrior", "Sensors", "State", "Telemetry"]
