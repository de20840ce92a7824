"""`VMC_SR`'s `diag_shift` and `momentum`, as settings of a rule."""

import dataclasses

from srlab.errors import InputError
from srlab.rules import MARCH, SPRING, SR, WhitenedSR
from srlab.rules.rule import Rule
from srlab.rules.settings import Shift, check_shift


def chosen_rule(rule: Rule | None, diag_shift: Shift | None, momentum: Shift | None) -> Rule:
    if rule is None:
        return with_momentum(SR() if diag_shift is None else with_shift(SR(), diag_shift), momentum)
    for name, value in (("diag_shift", diag_shift), ("momentum", momentum)):
        if value is not None:
            raise InputError(
                f"give either rule or {name}, not both: a rule holds its own settings, "
                "as in rule=srlab.SPRING(shift=0.01, momentum=0.8)"
            )
    return rule


def with_shift(rule: Rule, shift: Shift) -> Rule:
    check_shift(shift, "diag_shift")
    return _with_field(rule, "shift", shift)


def with_momentum(rule: Rule, momentum: Shift | None) -> Rule:
    """SR with momentum is SPRING."""
    if type(rule) is SR or (type(rule) is SPRING and rule.max_step is None):
        return SR(shift=rule.shift) if momentum is None else SPRING(shift=rule.shift, momentum=momentum)
    is_off = momentum is None and type(rule) in (SPRING, MARCH, WhitenedSR)  # they have other settings
    return _with_field(rule, "momentum", 0.0 if is_off else momentum)


def _with_field(rule: Rule, name: str, value: Shift | None) -> Rule:
    if not (dataclasses.is_dataclass(rule) and name in {field.name for field in dataclasses.fields(rule)}):
        raise InputError(
            f"the rule {type(rule).__name__} has no field {name!r} to set; set driver.rule instead"
        )
    return dataclasses.replace(rule, **{name: value})
