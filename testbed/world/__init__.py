"""The simulated world: loads, their solution by OpenDSS, meters and faults. Only readings leave it."""
