"""The method ``joint``: all the loads together, given every live reading, with calibrated intervals."""

from estimator.methods.joint.error_filter import Carry
from estimator.methods.joint.features import Features, FlowFeatures
from estimator.methods.joint.predictor import Joint
from estimator.methods.joint.regression import Regression
from estimator.methods.joint.training import train
from estimator.methods.joint.trees import Trees
from estimator.methods.joint.variance_inflation import Surprise

STORED = (Joint, Features, FlowFeatures, Regression, Trees, Carry, Surprise)

__all__ = ["STORED", "train"]
