"""NetKet's side of the race must get the same network as srlab's, by every route that NetKet takes to it."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from srlab.compute.primitives import equations
from srlab.experiments.catalog import load
from srlab.experiments.varbench.peer import NetKet
from srlab.experiments.varbench.settings import Race
from srlab.stages.setup import setup_for
from srlab.store.checkpoints import Checkpoint

pytestmark = pytest.mark.slow


def test_netket_samples_and_evaluates_in_single_precision_and_small_batches():
    race = load("varbench", ["varbench.only=[j1j2-6x6]"])
    [problem] = race.section(Race).chosen
    config = problem.host_peer(race)
    config = replace(config, sampling=replace(config.sampling, burn_in=0))
    start = Checkpoint(0, setup_for(config).initial_coordinates(0), {}, {}, {})
    state = NetKet(problem.netket)._driver(config, start).state
    chains = state.sampler_state

    for route in (
        lambda variables: state.sampler.reset(state.model, variables, chains),
        lambda variables: state._apply_fun(variables, chains.σ),
    ):
        program = jax.make_jaxpr(route)(state.variables).jaxpr
        matrices = [each.invars[0].aval for each in equations(program) if each.primitive.name == "lu"]
        assert {each.dtype for each in matrices} == {np.dtype("float32")}
        assert max(each.size * each.shape[-1] for each in matrices) < 200_000  # jaxlib's work for a thread
