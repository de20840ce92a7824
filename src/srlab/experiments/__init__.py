"""Runners: a config in, tracked runs out. Each module named after an experiment has `run(context)`."""
