"""What is measured: the kinds of sensor, where they are, and their readings in time."""
