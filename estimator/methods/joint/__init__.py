"""The method ``joint``: all the loads together, given every live reading, with calibrated intervals."""

from estimator.methods.joint.carry import Carry
from estimator.methods.joint.features import Features, FlowFeatures
from estimator.methods.joint.fitting import train
from estimator.methods.joint.predictor import Joint
from estimator.methods.joint.regression import Regression
from estimator.methods.joint.surprise import Surprise
from estimator.methods.joint.trees import Trees

STORED = (Joint, Features, FlowFeatures, Regression, Trees, Carry, Surprise)

__all__ = ["STORED", "train"]
