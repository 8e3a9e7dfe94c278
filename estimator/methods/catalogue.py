"""The built-in methods, a line each, from the quickest to the slowest."""

from estimator.methods import joint, plugins, seasonal_rvm
from estimator.methods.baselines import allocation, ann, linear, mle

_DEFINITIONS = (
    allocation.METHOD,
    mle.METHOD,
    linear.METHOD,
    ann.METHOD,
    seasonal_rvm.OPEN_LOOP,
    seasonal_rvm.CLOSED_LOOP,
    seasonal_rvm.LEAK,
    joint.METHOD,
    plugins.SKLEARN,
)

METHODS = {definition.name: definition for definition in _DEFINITIONS}
