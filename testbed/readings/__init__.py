"""Between long tables of readings and the estimator's arrays."""
