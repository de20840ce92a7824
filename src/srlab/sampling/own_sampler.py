"""A state's own sampler, on srlab's forward pass and every core.

It repeats `MCState.sample`, and sets the same private attributes. A test holds it to NetKet's chains.
"""

from dataclasses import dataclass
from functools import partial

import jax
import netket as nk
import numpy as np
from jaxtyping import PyTree, Real
from netket.utils.types import ModuleOrApplyFun

from srlab.compute import cores
from srlab.compute.devices import to_host
from srlab.compute.programs.tracing import contains
from srlab.physics.networks.adapters import Inputs, Logs, Variables
from srlab.sampling.exchange import with_quick_moves
from srlab.sampling.wavefunction import Wavefunction, log_psi

_LEAST_CHAINS = 8  # on a core


@dataclass(frozen=True)
class _Machine:
    """The model, as a sampler and its rule see it."""

    model: ModuleOrApplyFun
    structure: PyTree  # of the wave function

    def apply(self, variables: Variables, x: Inputs, *args: object, **kwargs: object) -> Logs:
        if args or kwargs or x.ndim != 2:
            return self.model.apply(variables, x, *args, **kwargs)
        psi = jax.tree.unflatten(self.structure, []).with_variables(variables)
        return log_psi(psi, x).astype(jax.eval_shape(psi.apply, variables, x).dtype)

    def __getattr__(self, name: str) -> object:
        return getattr(self.model, name)


def samples_of(state: nk.vqs.MCState, psi: Wavefunction) -> Real[np.ndarray, "chains length sites"]:
    """`state.samples`, drawn now unless the state holds some."""
    if state._samples is None and _is_plain(state):
        chunk = min(psi.chunk, state.sampler.chunk_size or psi.chunk)
        empty = psi.bare().replace(variables={}, mixed=psi.mixed, chunk=chunk)
        machine, n_cores = _Machine(state._sampler_model, jax.tree.structure(empty)), _n_cores(state, psi)
        ways = [partial(_sample, state, machine, n_cores)] if n_cores > 1 else []
        ways += [partial(_sample, state, machine, 1)] if psi.is_rewritten or psi.mixed else []
        if ways:
            cores.first_that_works((machine, jax.tree.structure(state.sampler)), *ways, state.sample)
    return to_host(state.samples)


def _n_cores(state: nk.vqs.MCState, psi: Wavefunction) -> int:
    n_chains = state.sampler.n_chains
    most = min(psi.cores, n_chains // _LEAST_CHAINS)
    return max((n for n in range(2, most + 1) if n_chains % n == 0), default=1)


def _is_plain(state: nk.vqs.MCState) -> bool:
    """Another sampler, or a state that samples in its own way, may ask more of the model than log psi."""
    hooks = ("sample", "samples", "_sampler_model", "_sampler_variables")
    is_unchanged = all(getattr(type(state), hook) is getattr(nk.vqs.MCState, hook) for hook in hooks)
    return is_unchanged and type(state.sampler) is nk.sampler.MetropolisSampler


def _sample(state: nk.vqs.MCState, machine: _Machine, n_cores: int) -> None:
    """It changes the state only when all has gone well."""
    sampler = with_quick_moves(state.sampler.replace(chunk_size=None))
    variables, before = state.variables, state.sampler_state
    if n_cores > 1 and contains(
        _moves.trace(sampler, machine, variables, before).jaxpr.jaxpr, "pure_callback"
    ):
        n_cores = 1  # XLA would gather all chains for each call
    sampler, variables = cores.placed((sampler, variables), n_cores)
    chains = cores.placed(before, n_cores, sampler.n_chains)
    with cores.on_cores(n_cores):
        chains = sampler.reset(machine, variables, chains)
        if state.n_discard_per_chain > 0:
            _, chains = sampler.sample(
                machine, variables, state=chains, chain_length=state.n_discard_per_chain
            )
        drawn = sampler.sample(machine, variables, state=chains, chain_length=state.chain_length)
    state._samples, state.sampler_state = cores.returned(drawn) if n_cores > 1 else drawn
    state._sampler_state_previous = before


@partial(jax.jit, static_argnums=1)
def _moves(
    sampler: nk.sampler.MetropolisSampler,
    machine: _Machine,
    variables: Variables,
    chains: nk.sampler.SamplerState,
) -> PyTree:
    """Tracing this first also keeps a table that a rule builds on first use on JAX's own device."""
    rule, arguments = sampler.rule, (sampler, machine, variables, chains)
    restarted = rule.random_state(*arguments, chains.rng) if sampler.reset_chains else None
    return restarted, rule.reset(*arguments), rule.transition(*arguments, chains.rng, chains.σ)
