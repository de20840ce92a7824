"""Calling a rule, and holding it to what it must return. Every message names the rule."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from srlab.errors import InputError
from srlab.regression.arguments import as_numbers, described, real_array
from srlab.regression.step import Step
from srlab.rules.rule import Rule, State, Update
from srlab.rules.settings import check_count

# What the driver and the training stage log beside the notes. The driver writes "/" as "_".
_LOGGED = re.compile(
    r"energy(_error|_variance|_imag)?|relative_error|acceptance|batches|solves|learning_rate"
    r"|update_(norm|error)|(shift|weight)[/_]\d+|seconds([/_].*)?"
)


@contextmanager
def naming(rule: Rule) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"rule {type(rule).__name__}: {error}") from error


def check_instance(rule: object) -> None:
    if not isinstance(rule, Rule):
        raise InputError(
            f"rule must be an instance of srlab.Rule, such as srlab.SR(shift=1e-4), not {rule!r}"
        )
    with naming(rule):
        check_count(rule.n_batches, "n_batches", 1)
        check_count(rule.revision, "revision", 1)


def first_state(rule: Rule, n_parameters: int) -> State:
    """The rule's initial state, as a checkpoint would give it back."""
    with naming(rule):
        return _storable(rule.initial_state(n_parameters), "initial_state")


def checked_update(rule: Rule, step: Step, state: State) -> tuple[Update, State]:
    """`rule.update`, with NumPy arrays in place of whatever it returned. `state` is never touched."""
    with naming(rule):
        before, lent = (_storable(state, "initial_state") for _ in range(2))
        returned = rule.update(step, lent)
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            found = "an Update alone" if isinstance(returned, Update) else described(returned)
            raise InputError(f"update must return a pair (srlab.Update, state), not {found}")
        if not _same(lent, before):
            raise InputError(
                "update changed its state in place; return a new dict, as in state | {'name': new}"
            )
        update, following = _plain(returned[0], step.n_parameters), _storable(returned[1], "update")
        if following.keys() != before.keys():  # a stored state may also hold names that the rule has dropped
            declared = list(rule.initial_state(step.n_parameters))
            if set(following) != set(declared):
                raise InputError(
                    f"update must return a state with the names that initial_state gives, {declared}, "
                    f"not {list(following)}"
                )
        return update, following


def _plain(update: object, n_parameters: int) -> Update:
    if not isinstance(update, Update):
        raise InputError(f"update must return a srlab.Update first, not {described(update)}")
    if not isinstance(update.notes, Mapping):
        raise InputError(f"the Update's notes must be a dict of named numbers, not {described(update.notes)}")
    return Update(
        real_array(update.direction, "the Update's direction", (n_parameters,)).copy(),
        real_array(update.shifts, "the Update's shifts", (None,), ()).flatten(),
        real_array(update.weights, "the Update's weights", (None,), ()).flatten(),
        {name: _note(name, value) for name, value in update.notes.items()},
    )


def _note(name: object, value: object) -> float:
    number = as_numbers(value)
    if not _is_name(name) or number is None or number.ndim or number.dtype.kind == "c":
        raise InputError(f"the Update's notes must be named real numbers, but {name!r} is {described(value)}")
    if _LOGGED.fullmatch(str(name)):
        raise InputError(f"the Update's notes need names of their own, but srlab itself logs {name!r}")
    return float(number) if number.dtype.kind == "f" else int(number)


def _storable(state: object, method: str) -> State:
    """A copy, which shares no memory with anything that the rule holds."""
    wanted = f"{method} must return its state as a flat dict of named arrays or numbers, for checkpoints"
    if not isinstance(state, Mapping):
        raise InputError(f"{wanted}, not {described(state)}")
    arrays = {}
    for name, value in state.items():
        array = as_numbers(value)
        if array is None or not _is_name(name):
            raise InputError(f"{wanted}, but {name!r} is {described(value)}")
        arrays[name] = array.copy()
    return arrays


def _is_name(name: object) -> bool:
    return isinstance(name, str) and name != "" and name.isprintable()


def _same(lent: State, before: State) -> bool:
    def unchanged(name: str) -> bool:
        return isinstance(lent[name], np.ndarray) and np.array_equal(lent[name], before[name], equal_nan=True)

    return lent.keys() == before.keys() and all(map(unchanged, before))
