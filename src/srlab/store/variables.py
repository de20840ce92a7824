"""The variables that a piece of the user's code reads from around it."""

import builtins
import dis
import sys
import sysconfig
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

_NAMING = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "STORE_GLOBAL", "STORE_DEREF")


class Variable(NamedTuple):
    """A cell of a closure, or an entry of a namespace or of a mapping."""

    name: str
    owner: CellType | Mapping[Any, Any]
    key: object = None

    @property
    def place(self) -> tuple[int, object]:
        return id(self.owner), self.key

    def get(self) -> Any:
        """None until it is assigned."""
        with suppress(ValueError, KeyError):
            return self.owner.cell_contents if isinstance(self.owner, CellType) else self.owner[self.key]
        return None

    def set(self, value: object) -> None:
        if isinstance(self.owner, CellType):
            self.owner.cell_contents = value
        elif isinstance(self.owner, MutableMapping):
            self.owner[self.key] = value


def variables(function: FunctionType) -> list[Variable]:
    """Of a module, an object or a dict, such as a script's arguments, only the entries that the code picks."""
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if is_library(function):
        return [Variable(name, cell) for name, cell in cells.items()]
    found: dict[str, Variable] = {}
    for code in codes(function.__code__):
        steps = instructions(code)
        for index, step in enumerate(steps):
            name = step.argval
            if step.opname == "IMPORT_NAME" and (
                module := _own_module(function, name, steps[index - 2].argval)
            ):
                found[module.__name__] = Variable(name, sys.modules, module.__name__)
            elif step.opname in _NAMING and (name in cells or "DEREF" not in step.opname):
                whole = (
                    Variable(name, cells[name])
                    if "DEREF" in step.opname
                    else Variable(name, function.__globals__, name)
                )
                part = _picked(whole, steps[index + 1 :])
                if "DEREF" in step.opname or name in function.__globals__ or not hasattr(builtins, name):
                    found[part.name] = part
    return list(found.values())


def codes(code: CodeType) -> Iterator[CodeType]:
    """It, and those of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes(constant)


def instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]


def is_library(definition: object) -> bool:
    """Whether a function, a class or a module is srlab's, Python's or installed, and so nothing that the user edits."""
    if isinstance(definition, FunctionType):  # a decorator may have given it another's module
        return _is_installed(definition.__code__.co_filename)
    name = definition.__name__ if isinstance(definition, ModuleType) else str(definition.__module__)
    if name == "builtins" and isinstance(definition, type):  # where `exec` leaves its classes
        return not any(isinstance(member, FunctionType) for member in vars(definition).values())
    module = sys.modules.get(name)
    place = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    return name in sys.builtin_module_names or (name != "__main__" and _is_installed(place))


@cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    if (
        file.startswith("<frozen")
        or file in ("built-in", "frozen")
        or {"site-packages", "dist-packages"} & set(path.parts)
    ):
        return True
    return path.is_relative_to(sysconfig.get_path("stdlib")) or path.is_relative_to(Path(__file__).parents[1])


def _picked(variable: Variable, following: list[dis.Instruction]) -> Variable:
    """Follows `variable.attribute` and `variable["key"]`."""
    value, (step, after) = variable.get(), (following * 2)[:2]
    if isinstance(value, ModuleType) and is_library(value):
        return variable
    entries = {} if isinstance(value, type) else getattr(value, "__dict__", {})
    if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in entries and not _is_netkets(value):
        return _picked(Variable(f"{variable.name}.{step.argval}", entries, step.argval), following[1:])
    if step.opname == "LOAD_CONST" and after.opname == "BINARY_SUBSCR" and isinstance(value, dict):
        return _picked(Variable(f"{variable.name}[{step.argval!r}]", value, step.argval), following[2:])
    return variable


def _is_netkets(value: object) -> bool:
    """A state or a driver is saved whole."""
    return any(kind.__module__.startswith("netket.") for kind in type(value).__mro__)


def _own_module(function: FunctionType, name: str, level: int) -> ModuleType | None:
    """One of the user's that the function imports when it is called."""
    with suppress(Exception):  # the function may never get that far
        package = function.__globals__.get("__package__") if level else name.partition(".")[0]
        spec = find_spec(str(package))
        if spec and not _is_installed(spec.origin or ""):
            return import_module("." * level + name, package)
    return None
