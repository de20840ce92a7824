"""Runs `guided` with JAX set up as the command line sets it up, which must come before NetKet's import."""

from importlib import import_module

from srlab.experiments.catalog import load
from srlab.launch.process import configure

if __name__ == "__main__":
    configure(load("varbench", []).compute)
    import_module("benchmarks.guided").against_plain()
