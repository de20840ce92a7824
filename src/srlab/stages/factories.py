"""Users' own systems, models and rules, named in a config as `module:attribute`."""

import ast
import inspect
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from numbers import Real

from srlab.config.coercion import dump
from srlab.config.physics import Factory, UpdateSection
from srlab.config.stored import essence
from srlab.errors import InputError, SettingError
from srlab.redaction import conceal, revealed
from srlab.rules import Rule
from srlab.rules.contract import check_instance
from srlab.stages.revisions import resolved
from srlab.store.digests import digest
from srlab.store.formats import fingerprint

_USUAL_SHIFT = 1e-4


def import_factory(section: Factory, key: str) -> Callable[..., object]:
    try:
        return getattr(import_module(section.factory.partition(":")[0]), section.attribute)
    except Exception as error:  # importing runs the user's code
        raise SettingError(f"{key}.factory", f"cannot load '{section.factory}': {error}") from None


def call_factory(section: Factory, key: str, *arguments: object, **keywords: object) -> object:
    function = import_factory(section, key)
    try:
        return function(*arguments, **keywords, **revealed(section.args))
    except Exception as error:
        cause = f"'{section.factory}' raised {type(error).__name__}: {conceal(str(error))}"
    # Out here, or the error would keep the first one and its secrets.
    raise SettingError(f"{key}.factory", cause)


def section_identity(section: object, annotation: object, key: str) -> dict[str, object]:
    """A factory's own module counts too, apart from comments and layout."""
    identity = essence(section, annotation)
    if isinstance(section, Factory):
        with suppress(OSError, TypeError):
            source = inspect.getsource(inspect.getmodule(import_factory(section, key)))  # type: ignore[arg-type]
            identity["code"] = fingerprint(ast.unparse(ast.parse(source)))
    return identity


def rule_identity(section: UpdateSection, key: str = "update") -> dict[str, object]:
    built = isinstance(section, Factory) and digest(rule_of(section, key))
    return section_identity(section, UpdateSection, key) | resolved(built=built)


def rule_of(section: UpdateSection, key: str = "update") -> Rule:
    if isinstance(section, Rule):
        return section
    rule = call_factory(section, key)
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
    maker = import_factory(section, "update") if isinstance(section, Factory) else type(section)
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
