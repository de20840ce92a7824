"""A stored run's system and model. This is the only place where loading imports a factory."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import netket as nk

from srlab.compute.precision import require_x64
from srlab.config.factory import Factory
from srlab.config.systems import Tfim
from srlab.errors import InputError, SettingError, require
from srlab.physics.characters import PLAIN
from srlab.physics.system import System, system_with
from srlab.redaction import MASK, mapped, read_again, variables_in
from srlab.results.options import Options
from srlab.sampling.moves import Moves, metropolis
from srlab.stages.factories import moves_of, section_identity
from srlab.stages.init import check_parameters
from srlab.stages.probes import PROBES, is_same_model
from srlab.stages.saved import Saved
from srlab.stages.setup import Setup, build_system
from srlab.store.checkpoints import Checkpoint
from srlab.store.operators import content_digest
from srlab.store.run import SECRETS, changed_secrets

_STAND_INS = {"system": "hamiltonian", "model": "model"}


def system_of(saved: Saved, options: Options) -> System:
    require_x64()
    if (given := options.hamiltonian) is not None:
        cause = f"must be a discrete NetKet operator, not a {type(given).__name__}"
        require(isinstance(given, nk.operator.DiscreteOperator), "hamiltonian", cause)
        return system_with(given)
    if not isinstance(saved.config.system, Factory):
        return build_system(saved.config.system)
    with _permitted(saved, "system", options) as section:
        # Not a cached one, as the factory's files may have changed.
        system = build_system.__wrapped__(section)
        _require_same(saved, "system", lambda stored: stored == content_digest(system.hamiltonian))
    return system


def hamiltonian_of(saved: Saved, system: System, options: Options) -> nk.operator.DiscreteOperator:
    """In the physical frame."""
    section, field = saved.config.system, options.field_for(saved.config)
    if isinstance(section, Tfim) and field is not None:
        return build_system(replace(section, field=(field,))).hamiltonian
    if system.frame is not None:
        return build_system(replace(section, sign_rule="none")).hamiltonian  # type: ignore[call-arg]
    return system.hamiltonian


def setup_of(saved: Saved, checkpoint: Checkpoint, system: System, options: Options) -> Setup:
    config, model = saved.config, options.model
    is_built = model is None and isinstance(config.model, Factory)
    with _permitted(saved, "model", options) if is_built else nullcontext(config.model) as section:
        model = section.build(config.system.facts, system.hilbert) if model is None else model
        setup = Setup(system, model, mixed=False, sector=config.sector or PLAIN)
        check_parameters(saved, checkpoint, setup)
        if is_built:
            _require_same(saved, "model", lambda stored: is_same_model(stored, setup))
    return setup


def sampler_of(
    saved: Saved, system: System, options: Options, n_chains: int, moves: Moves
) -> nk.sampler.MetropolisSampler:
    """The state is the same under any sampler, so the usual moves stand in for one that is not trusted."""
    if (section := saved.config.sampling.sampler) and not options.trust:
        message = (
            f"the state has the usual moves; pass trust=True to import the run's sampler, '{section.factory}'"
        )
        warnings.warn(message, stacklevel=2)
        moves = replace(moves, sampler=None)
    elif section:
        moves = moves_of(
            replace(saved.config.sampling, sampler=_with_secrets(saved, "sampling.sampler", section))
        )
    with _beside_the_caller():
        return metropolis(system, n_chains, moves)


@contextmanager
def _beside_the_caller() -> Iterator[None]:
    """A factory is also looked for where `srlab run` looks first."""
    here = str(Path.cwd())
    sys.path.insert(0, here)
    try:
        yield
    finally:
        sys.path.remove(here)


@contextmanager
def _permitted(saved: Saved, key: str, options: Options) -> Iterator[Any]:
    """Inside, this section's factory may be called."""
    section = getattr(saved.config, key)
    if not options.trust:
        raise InputError(
            f"this run's {key} comes from the factory '{section.factory}', with the arguments {section.args}, "
            f"and loading it runs that code; pass trust=True if you trust it, or {_STAND_INS[key]}= with your own"
        )
    with _beside_the_caller():
        try:
            yield _with_secrets(saved, key, section)
        except SettingError as error:
            if MASK not in str(section.args):
                raise
            advice = (
                f"The store does not hold the password in its args, so pass {_STAND_INS[key]}= with your own"
            )
            raise SettingError(error.key, f"{error.cause}. {advice}") from None


def _with_secrets(saved: Saved, key: str, section: Factory) -> Factory:
    """Its arguments from the environment, read again."""
    hashed = json.loads(saved.info.tags.get(SECRETS, "{}"))

    def read(path: str, value: object) -> object:
        if f"{key}.args.{path}" not in hashed or not variables_in(str(value)):
            return value
        try:
            secret = read_again(str(value))
        except KeyError as error:
            raise SettingError(
                f"{key}.args.{path}", f"comes from the environment variable {error}; set it"
            ) from None
        if changed_secrets(saved.info, {f"{key}.args.{path}": secret}):
            warnings.warn(f"{key}.args.{path}, which is {value}, has changed since the run", stacklevel=2)
        return secret

    return replace(section, args=mapped(read, section.args))


def _require_same(saved: Saved, key: str, is_same: Callable[[Any], bool]) -> None:
    """A run of format 1 recorded only the code of the factory's module."""
    section, probes = getattr(saved.config, key), saved.run.load(PROBES) or {}
    advice = f"restore it, or pass {_STAND_INS[key]}= with your own"
    if key in probes and not is_same(probes[key]):
        raise InputError(f"'{section.factory}' now builds another {key} than the run's; {advice}")
    if key not in probes and section_identity(section, None, key).get("code") != saved.identity[key].get(
        "code"
    ):
        raise InputError(
            f"the code of '{section.factory}' has changed since the run, so its {key} may differ; {advice}"
        )
