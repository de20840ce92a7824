"""Users' own rules and samplers, named in a config as `module:attribute`."""

import ast
import inspect
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

import netket as nk

from srlab.config.coercion import dump
from srlab.config.factory import Factory
from srlab.config.physics import Sampling, UpdateSection
from srlab.config.stored import essence
from srlab.errors import InputError, SettingError, require
from srlab.rules import Rule
from srlab.rules.contract import check_instance
from srlab.sampling.moves import Moves
from srlab.stages.revisions import resolved
from srlab.store.digests import digest
from srlab.store.formats import fingerprint

_USUAL_SHIFT = 1e-4


def section_identity(section: object, annotation: object, key: str) -> dict[str, object]:
    """A factory's own module counts too, apart from comments and layout."""
    identity = essence(section, annotation)
    if isinstance(section, Factory):
        with suppress(OSError, TypeError):
            source = inspect.getsource(inspect.getmodule(section.load(key)))  # type: ignore[arg-type]
            identity["code"] = fingerprint(ast.unparse(ast.parse(source)))
    return identity


def rule_identity(section: UpdateSection, key: str = "update") -> dict[str, object]:
    built = isinstance(section, Factory) and digest(rule_of(section, key))
    return section_identity(section, UpdateSection, key) | resolved(built=built)


def rule_of(section: UpdateSection, key: str = "update") -> Rule:
    if isinstance(section, Rule):
        return section
    rule = section.call(key)
    if not isinstance(rule, Rule):
        cause = f"'{section.factory}' must give an instance of srlab.Rule, not a {type(rule).__name__}"
        raise SettingError(f"{key}.factory", cause)
    try:
        check_instance(rule)
    except InputError as error:
        raise SettingError(f"{key}.factory", str(error)) from None
    return rule


def setting_of(section: UpdateSection, name: str) -> float | None:
    """The rule's value of a numeric setting, if its section takes one of that name."""
    maker = section.load("update") if isinstance(section, Factory) else type(section)
    parameter = inspect.signature(maker).parameters.get(name)
    if parameter is None:
        return None
    given = section.args if isinstance(section, Factory) else vars(section)
    value = given.get(name, parameter.default)
    return float(value) if isinstance(value, Real) else None


def training_shift(section: UpdateSection) -> float:
    """The baselines' shift: the training rule's, or the usual one if that rule has none."""
    shift = setting_of(section, "shift")
    return _USUAL_SHIFT if shift is None else shift


def method_name(section: UpdateSection) -> str:
    """For tables: a built-in rule's key, or the factory's name."""
    return section.attribute if isinstance(section, Factory) else dump(section, UpdateSection)["name"]


def moves_of(sampling: Sampling) -> Moves:
    own = _OwnSampler(sampling.sampler) if sampling.sampler else None
    return Moves(sampling.global_flips, sampling.exchanges == "two_bonds", own)


@dataclass(frozen=True)
class _OwnSampler:
    """Compares by value, so that equal samplers share compiled code."""

    section: Factory

    def __call__(self, hilbert: nk.hilbert.DiscreteHilbert, n_chains: int) -> nk.sampler.MetropolisSampler:
        sampler = self.section.call("sampling.sampler", hilbert, n_chains=n_chains)
        key = "sampling.sampler.factory"
        # The others keep more between steps than the positions that a checkpoint stores, or cannot be compiled.
        kind = nk.sampler.MetropolisSampler
        if not isinstance(sampler, kind) or type(sampler) is not kind:
            cause = f"must return a netket.sampler.MetropolisSampler, not a {type(sampler).__name__}"
            raise SettingError(key, f"{cause}; use other samplers in a script, with srlab.VMC")
        require(sampler.hilbert == hilbert, key, f"its sampler must act on {hilbert}")
        require(
            sampler.n_chains == n_chains,
            key,
            f"its sampler must have the {n_chains} chains that it is asked for",
        )
        require(sampler.machine_pow == 2, key, "SR needs samples from |psi|^2, so machine_pow must be 2")
        return sampler
