"""A checkpoint as a NetKet `MCState`."""

from dataclasses import dataclass, field

import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from srlab.compute.devices import chunk_rows
from srlab.compute.hardware import n_devices
from srlab.errors import require
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Model, Variables, initial_variables
from srlab.physics.networks.projection import n_passes
from srlab.physics.system import System
from srlab.results.options import Options
from srlab.results.parts import sampler_of, setup_of
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chain_states import burn_in, place_chains
from srlab.stages.init import holds
from srlab.stages.saved import Saved
from srlab.stages.setup import UNPROJECTED

_PASSES = 1024  # through the network at once, on a CPU


@dataclass(frozen=True)
class Network:
    """A model under its projection, at its field and in the physical frame, with the model's own variables."""

    model: Model = field(compare=False)
    forward: Apply = field(repr=False)
    transverse_field: float | None
    sign_rule: tuple[float, ...] | None = field(repr=False)  # the phase of each up spin
    invariances: Int[np.ndarray, "elements sites"] | None = field(compare=False, repr=False)

    def init(self, key: PRNGKeyArray, x: Inputs) -> Variables:
        return initial_variables(self.model, key, self._inputs(x))

    def apply(self, variables: Variables, x: Inputs, mutable: object = False) -> Logs:
        require(not mutable, "mutable", "a loaded state has no mutable variables")
        logs = self.forward(variables, self._inputs(x)).reshape(x.shape[:-1])
        return logs if self.sign_rule is None else logs + 1j * ((x > 0) @ np.array(self.sign_rule))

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
    setup = setup_of(saved, checkpoint, system, options)
    psi, model = setup.template(phase).at(checkpoint.coordinates), setup.model
    signs = None if system.frame is None else tuple(system.frame.tolist())
    is_plain = phase == UNPROJECTED and at is None and signs is None
    invariances = None if signs else setup.invariances(phase)  # the signs may break them

    layout = setup.layout(config, step - 1)
    n_chains = layout.n_chains + -layout.n_chains % n_devices()
    chunk = 2 ** max(3, (chunk_rows(_PASSES) // n_passes(psi.apply)).bit_length() - 1)
    sampler = sampler_of(saved, system, options, n_chains, layout.moves)
    state = nk.vqs.MCState(
        sampler.replace(sweep_size=sampler.sweep_size * layout.sweeps, chunk_size=chunk),
        model if is_plain else Network(model, psi.apply, at, signs, invariances),
        variables=psi.variables,
        n_samples=n_chains * layout.length,
        chunk_size=chunk,
        sampler_seed=derive_seed(config.seed, "load", step) % 2**31,
    )
    if positions is not None:
        place_chains(state, positions)
    are_its_own = positions is not None and len(positions) == n_chains and at is None and step > 0
    if not are_its_own or config.sampling.power != 2:
        burn_in(state, layout.burn_in)
    return state
