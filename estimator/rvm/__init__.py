"""The relevance vector machine, as a scikit-learn regressor."""

from estimator.rvm.regressor import RVM

__all__ = ["RVM"]
