"""A stored run's Hamiltonian, and its checkpoints as NetKet states. Only here does loading import a factory."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import netket as nk
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from srlab.compute.devices import chunk_rows
from srlab.compute.hardware import n_devices
from srlab.compute.precision import require_x64
from srlab.config.factory import Factory
from srlab.config.systems import Tfim
from srlab.errors import InputError, SettingError, require
from srlab.physics.characters import PLAIN
from srlab.physics.networks.adapters import Apply, Inputs, Logs, Model, Variables, initial_variables
from srlab.physics.networks.projection import n_passes
from srlab.physics.operators import holds
from srlab.physics.system import System, system_with
from srlab.redaction import MASK, mapped, read_again, variables_in
from srlab.results.observables import Subject
from srlab.results.options import Options
from srlab.sampling.batch import MAIN, derive_seed
from srlab.sampling.chain_states import burn_in, place_chains
from srlab.sampling.moves import Moves, metropolis
from srlab.stages.factories import moves_of, section_identity
from srlab.stages.init import check_parameters
from srlab.stages.probes import PROBES, is_same_model, system_digest
from srlab.stages.saved import Saved
from srlab.stages.setup import UNPROJECTED, Setup, build_system
from srlab.store.checkpoints import Checkpoint
from srlab.store.operators import content_digest
from srlab.store.run import SECRETS, changed_secrets

_STAND_INS = {"system": "hamiltonian", "model": "model"}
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


class Trained:
    """A training run, rebuilt as the caller of `srlab.load` allows."""

    def __init__(self, saved: Saved, options: Options) -> None:
        self._saved, self._config, self._options = saved, saved.config, options

    def hamiltonian(self) -> nk.operator.DiscreteOperator:
        """In the physical frame."""
        system, section = self._system, self._config.system
        at = self._options.field_for(self._config)
        if isinstance(section, Tfim) and at is not None:
            return build_system(replace(section, field=(at,))).hamiltonian
        if system.frame is not None:
            return build_system(replace(section, sign_rule="none")).hamiltonian  # type: ignore[call-arg]
        return system.hamiltonian

    def state(self, step: int) -> nk.vqs.MCState:
        system, saved = self._system, self._saved
        config, checkpoint, phase = saved.in_steps(step), saved.checkpoints.load(step), saved.projection(step)
        at, positions = self._options.field_for(config), checkpoint.positions.get(str(MAIN))
        cause = f"the run's configurations are not in {system.hilbert}"
        require(positions is None or holds(system.hilbert, positions), "hamiltonian", cause)
        setup = self._setup(checkpoint)
        psi, model = setup.template(phase).at(checkpoint.coordinates), setup.model_under(phase)
        signs = None if system.frame is None else tuple(system.frame.tolist())
        is_plain = (phase == UNPROJECTED or model is not setup.model) and at is None and signs is None
        invariances = None if signs else setup.invariances(phase)  # the signs may break them

        layout = setup.layout(config, step - 1)
        n_chains = layout.n_chains + -layout.n_chains % n_devices()
        chunk = 2 ** max(3, (chunk_rows(_PASSES) // n_passes(psi.apply)).bit_length() - 1)
        with _beside_the_caller():
            sampler = metropolis(system, n_chains, self._moves())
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

    def subject(self, step: int) -> Subject:
        """As it was trained: under its sign rule, at its precision, and with its model's local updates."""
        config, checkpoint = self._saved.in_steps(step), self._saved.checkpoints.load(step)
        require(not config.system.facts.is_family, "observables", "need one Hamiltonian, not a family")
        setup = self._setup(checkpoint)
        psi = setup.template(self._saved.projection(step)).at(checkpoint.coordinates)
        psi = psi.replace(mixed=config.compute.precision == "mixed")
        return Subject(psi, self._system, self._moves(), checkpoint.positions.get(str(MAIN)))

    @cached_property
    def _system(self) -> System:
        require_x64()
        if (given := self._options.hamiltonian) is not None:
            return system_with(given, "hamiltonian")
        if not isinstance(self._config.system, Factory):
            return build_system(self._config.system)
        with self._permitted("system") as section:
            # Not a cached one, as the factory's files may have changed.
            system = build_system.__wrapped__(section)
            self._require_same(
                "system", lambda stored: stored in (system_digest(system), content_digest(system.hamiltonian))
            )
        return system

    def _setup(self, checkpoint: Checkpoint) -> Setup:
        config, system, model = self._config, self._system, self._options.model
        is_built = model is None and isinstance(config.model, Factory)
        with self._permitted("model") if is_built else nullcontext(config.model) as section:
            model = section.build(config.system.facts, system) if model is None else model
            setup = Setup(system, model, mixed=False, sector=config.sector or PLAIN)
            check_parameters(self._saved, checkpoint, setup)
            if is_built:
                self._require_same("model", lambda stored: is_same_model(stored, setup))
        return setup

    def _moves(self) -> Moves:
        """The state is the same under any sampler, so the usual moves stand in for one that is not trusted."""
        sampling = self._config.sampling
        if (section := sampling.sampler) and not self._options.trust:
            advice = f"pass trust=True to import the run's sampler, '{section.factory}'"
            warnings.warn(f"the state has the usual moves; {advice}", stacklevel=2)
            return moves_of(replace(sampling, sampler=None))
        if section:
            with _beside_the_caller():
                section.load("sampling.sampler")
            sampling = replace(sampling, sampler=self._with_secrets("sampling.sampler", section))
        return moves_of(sampling)

    @contextmanager
    def _permitted(self, key: str) -> Iterator[Any]:
        """Inside, this section's factory may be called."""
        section, own = getattr(self._config, key), f"{_STAND_INS[key]}= with your own"
        if not self._options.trust:
            raise InputError(
                f"this run's {key} comes from the factory '{section.factory}', with the arguments {section.args}, "
                f"and loading it runs that code; pass trust=True if you trust it, or {own}"
            )
        with _beside_the_caller():
            try:
                yield self._with_secrets(key, section)
            except SettingError as error:
                if MASK not in str(section.args):
                    raise
                advice = f"The store does not hold the password in its args, so pass {own}"
                raise SettingError(error.key, f"{error.cause}. {advice}") from None

    def _with_secrets(self, key: str, section: Factory) -> Factory:
        """Its arguments from the environment, read again."""
        hashed = json.loads(self._saved.info.tags.get(SECRETS, "{}"))

        def read(path: str, value: object) -> object:
            if path not in hashed or not variables_in(str(value)):
                return value
            try:
                secret = read_again(str(value))
            except KeyError as error:
                raise SettingError(path, f"comes from the environment variable {error}; set it") from None
            if changed_secrets(self._saved.info, {path: secret}):
                warnings.warn(f"{path}, which is {value}, has changed since the run", stacklevel=2)
            return secret

        return replace(section, args=mapped(read, section.args, f".{key}.args"))

    def _require_same(self, key: str, is_same: Callable[[Any], bool]) -> None:
        """A run of format 1 recorded only the code of the factory's module."""
        section, probes = getattr(self._config, key), self._saved.run.load(PROBES) or {}
        advice = f"restore it, or pass {_STAND_INS[key]}= with your own"
        if key in probes:
            if not is_same(probes[key]):
                raise InputError(f"'{section.factory}' now builds another {key} than the run's; {advice}")
        elif section_identity(section, None, key).get("code") != self._saved.identity[key].get("code"):
            cause = f"the code of '{section.factory}' has changed since the run"
            raise InputError(f"{cause}, so its {key} may differ; {advice}")


@contextmanager
def _beside_the_caller() -> Iterator[None]:
    """A factory is also looked for where `srlab run` looks first."""
    here = str(Path.cwd())
    sys.path.insert(0, here)
    try:
        yield
    finally:
        sys.path.remove(here)
