"""One folder an experiment: `settings.py`, `run.py` and `report.py`. Only `run.py` may load JAX."""
