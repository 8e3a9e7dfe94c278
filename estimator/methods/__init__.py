"""The methods that make pseudo-measurements. Each module has a ``train`` that returns a ``Predictor``."""
