from srlab.experiments.catalog import load
from srlab.stages.setup import setup_for


def setup_of(system, model):
    return setup_for(load("tfim-train", [f"system={system}", f"model={model}", "compute.precision=double"]))
