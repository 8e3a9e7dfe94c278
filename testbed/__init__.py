"""Experiments: scenarios, meters, faults, scores, studies, reports and the command line."""
