"""NetKet's own `VMC_SR` on a config's network, sampler and schedule. Nothing of srlab's numerics is in its steps."""

import io
import time
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax

from srlab.compute.devices import to_host
from srlab.compute.hardware import n_devices
from srlab.compute.lapack import in_small_batches
from srlab.config.physics import Phase
from srlab.config.schema import Config
from srlab.errors import NumericalError
from srlab.experiments.varbench.settings import Peer
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Variables
from srlab.physics.networks.projection import n_passes
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chain_states import place_chains
from srlab.sampling.moves import metropolis
from srlab.sampling.wavefunction import flatten, to_single, unflatten
from srlab.stages.setup import setup_for
from srlab.store.checkpoints import Checkpoint


@dataclass(frozen=True)
class _Network:
    """With the precision that srlab has, and in batches that let LAPACK use every core without a deadlock."""

    inner: Apply  # if it were named `apply`, NetKet's sampler would call it directly
    mixed: bool

    def __call__(self, variables: Variables, x: Inputs) -> Logs:
        logs = in_small_batches(self.inner, *(to_single((variables, x)) if self.mixed else (variables, x)))
        return logs.astype(jnp.promote_types(logs.dtype, float))


class NetKet:
    """Its momentum starts again with each phase, and after a resume."""

    def __init__(self, settings: Peer) -> None:
        self._settings = settings
        self._drivers: dict[Phase, nk.driver.VMC_SR] = {}  # only the current one

    @property
    def identity(self) -> Mapping[str, object]:
        return {"name": "netket", "revision": 2, "chunk": self._settings.chunk}

    def step(self, config: Config, now: Checkpoint, rate: float) -> tuple[Checkpoint, dict[str, object]]:
        began, phase = time.perf_counter(), config.train.phase(now.step)
        if phase not in self._drivers:
            self._drivers = {phase: self._driver(config, now)}
        driver = self._drivers[phase]
        driver.state.parameters = unflatten(driver.state.parameters, now.coordinates)
        energy, direction = driver.compute_loss_and_update()
        move = rate * to_host(flatten(direction))
        if not np.isfinite(move).all():
            raise NumericalError(f"step {now.step}: NetKet's update is not finite.")
        if isinstance(cap := self._settings.update.max_step, float):
            move *= cap / max(cap, float(np.linalg.norm(move)))
        positions = {str(MAIN): to_host(driver.state.sampler_state.σ)}
        metrics: dict[str, object] = {
            "energy": complex(energy.mean),
            "energy_error": float(energy.error_of_mean),
            "energy_variance": float(energy.variance),
            "batches": 1,
            "seconds": {"step": time.perf_counter() - began},
        }
        return replace(
            now, step=now.step + 1, coordinates=now.coordinates - move, positions=positions
        ), metrics

    def _driver(self, config: Config, now: Checkpoint) -> nk.driver.VMC_SR:
        setup, rule = setup_for(config), self._settings.update
        psi, layout = setup.template(config.train.phase(now.step)), setup.layout(config, now.step)
        n_chains = layout.n_chains + -layout.n_chains % n_devices()
        chunk = 2 ** max(0, (self._settings.chunk // n_passes(psi.apply)).bit_length() - 1)
        sampler = metropolis(setup.system, n_chains, layout.moves)
        state = nk.vqs.MCState(
            sampler.replace(sweep_size=sampler.sweep_size * layout.sweeps, chunk_size=chunk),
            apply_fun=_Network(psi.apply, psi.mixed),
            variables=jax.tree.map(jnp.asarray, psi.at(now.coordinates).variables),
            n_samples=n_chains * layout.length,
            n_discard_per_chain=0,
            chunk_size=chunk,
            sampler_seed=derive_seed(config.seed, "netket", now.step) % 2**31,
        )
        if (positions := now.positions.get(str(MAIN))) is not None:
            place_chains(state, positions)
        for _ in range(layout.burn_in):
            state.sample()
        with redirect_stdout(io.StringIO()):  # it announces its choices
            return nk.driver.VMC_SR(
                setup.system.hamiltonian,
                optax.identity(),
                variational_state=state,
                diag_shift=rule.shift,
                momentum=rule.momentum or None,
                mode="complex" if psi.is_complex else "real",
                on_the_fly=False,
            )
