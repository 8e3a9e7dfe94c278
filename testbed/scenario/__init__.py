"""Scenario files: their keys, and how they become a checked experiment."""
