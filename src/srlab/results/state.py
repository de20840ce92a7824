"""A checkpoint as a NetKet `MCState`."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from srlab.devices import chunk_rows
from srlab.errors import require
from srlab.hardware import n_devices
from srlab.models.adapters import Apply, Inputs, Logs, Model, Variables, initial_variables
from srlab.models.projection import n_passes
from srlab.results.options import Options
from srlab.results.parts import model_of, sampler_of
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chain_states import place_chains
from srlab.stages.init import check_parameters, holds
from srlab.stages.saved import Saved
from srlab.stages.setup import UNPROJECTED, Setup
from srlab.systems.system import System

_PASSES = 1024  # through the network at once, on a CPU


@dataclass(frozen=True)
class Network:
    """A model under its projection and at its field, with the model's own variables. NetKet needs no more."""

    model: Model = field(compare=False)
    forward: Apply = field(repr=False)
    transverse_field: float | None
    invariances: Int[np.ndarray, "elements sites"] | None = field(compare=False, repr=False)

    def init(self, key: PRNGKeyArray, x: Inputs) -> Variables:
        return initial_variables(self.model, key, self._inputs(x))

    def apply(self, variables: Variables, x: Inputs, mutable: object = False) -> Logs:
        require(not mutable, "mutable", "a loaded state has no mutable variables")
        return self.forward(variables, self._inputs(x)).reshape(x.shape[:-1])

    def _inputs(self, x: Inputs) -> Inputs:
        x = x.reshape(-1, x.shape[-1])
        if self.transverse_field is None:
            return x
        return jnp.concatenate([x, jnp.full((len(x), 1), self.transverse_field, float)], axis=1)


def state_of(saved: Saved, step: int, system: System, options: Options) -> nk.vqs.MCState:
    config, checkpoint, phase = saved.in_steps(step), saved.checkpoints.load(step), saved.projection(step)
    at, positions = options.field_for(config), checkpoint.positions.get(str(MAIN))
    cause = f"the run's configurations are not in {system.hilbert}"
    require(positions is None or holds(system.hilbert, positions), "hamiltonian", cause)
    setup = Setup(system, model_of(saved, system, options), mixed=False)
    check_parameters(saved, checkpoint, setup)
    psi, model = setup.template(phase).at(checkpoint.coordinates), setup.model
    is_plain = phase == UNPROJECTED and at is None

    layout = setup.layout(config, step - 1)
    n_chains = layout.n_chains + -layout.n_chains % n_devices()
    chunk = 2 ** max(3, (chunk_rows(_PASSES) // n_passes(psi.apply)).bit_length() - 1)
    sampler = sampler_of(saved, system, options, n_chains, layout.moves)
    state = nk.vqs.MCState(
        sampler.replace(sweep_size=sampler.sweep_size * layout.sweeps, chunk_size=chunk),
        model if is_plain else Network(model, psi.apply, at, setup.invariances(phase)),
        variables=psi.variables,
        n_samples=n_chains * layout.length,
        chunk_size=chunk,
        sampler_seed=derive_seed(config.seed, "load", step) % 2**31,
    )
    if positions is not None:
        place_chains(state, positions)
    are_its_own = positions is not None and at is None and step > 0 and config.sampling.power == 2
    if not are_its_own:
        state.sample(n_discard_per_chain=layout.burn_in)
        state.reset()
    return state
