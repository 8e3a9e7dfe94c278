"""Co-simulation: a controller that acts on the feeder from the estimate, and the HELICS federate."""
