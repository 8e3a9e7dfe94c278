"""The method ``joint``: all the loads together, given every live reading, with calibrated intervals."""

from functools import partial

from estimator.methods.base import MethodDefinition
from estimator.methods.clean_history import RobustOption
from estimator.methods.joint.training import train

METHOD = MethodDefinition(
    "joint", lambda options: partial(train, robust=options.robust), RobustOption, default=True
)
