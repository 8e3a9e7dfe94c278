"""Start here: prepare and train on a history, then validate live readings and estimate the state."""
