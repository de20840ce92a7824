"""From untyped text to frozen dataclasses, and back, guided by their annotations."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from srlab.config.text import Data, Keys, Section, Text
from srlab.errors import SettingError, require, suggestion
from srlab.redaction import guarded

DERIVED = {"derived": True}  # marks a field that srlab works out, which is no key and is not stored
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclasses.dataclass(frozen=True)
class Bound:
    lowest: float
    inclusive: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """A section whose `name` picks its dataclass. A `factory` key picks the one named "factory"."""

    kinds: Mapping[str, type]

    def name_in(self, section: Section) -> str | None:
        name = section.get("name") or ("factory" if "factory" in section else None)
        return None if name is None else _normal(name, self.kinds)


Count = Annotated[int, Bound(1)]
Several = Annotated[int, Bound(2)]
Whole = Annotated[int, Bound(0)]
Positive = Annotated[float, Bound(0, inclusive=False)]
NonNegative = Annotated[float, Bound(0)]
ChosenName = Annotated[str, "the `name` of a `Choice`"]


_type_hints = functools.cache(get_type_hints)


def annotations(kind: Any) -> dict[str, Any]:
    hints = _type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind) if field.metadata != DERIVED}


def choice_in(annotation: object) -> Choice | None:
    return next((m for m in getattr(annotation, "__metadata__", ()) if isinstance(m, Choice)), None)


def bare(annotation: object) -> Any:
    """The type of one value: without bounds, `| None` and lists. A `Choice` stays as it is."""
    while get_origin(annotation) in (Annotated, Union, UnionType, tuple) and not choice_in(annotation):
        annotation = get_args(annotation)[0]
    return annotation


def is_section(annotation: object) -> bool:
    kind = bare(annotation)
    return bool(choice_in(kind)) or dataclasses.is_dataclass(kind) or get_origin(kind) is dict


def kind_of(annotation: object, value: Data) -> Any:
    """The dataclass that the value is a section of, if that is known."""
    annotation = bare(annotation)
    if choice := choice_in(annotation):
        return choice.kinds.get(choice.name_in(value) or "") if isinstance(value, dict) else None
    return annotation if dataclasses.is_dataclass(annotation) else None


def keys_of(annotation: object, section: Section) -> dict[str, Any]:
    """The annotations of a section that is not built yet. What has no schema, as a factory's arguments, has none."""
    kind = kind_of(annotation, section)
    return ({"name": ChosenName} if choice_in(bare(annotation)) else {}) | (annotations(kind) if kind else {})


def walk(annotation: object, value: Any, change: Callable[[Any, Any, Keys], object], path: Keys = ()) -> Any:
    """A copy of the data, with `change(annotation, value, path)` in place of each value, from the top down."""
    value = change(annotation, value, path)
    if isinstance(value, dict):
        hints = keys_of(annotation, value)
        return {key: walk(hints.get(key), item, change, (*path, key)) for key, item in value.items()}
    if isinstance(value, list):
        return [walk(annotation, item, change, (*path, index)) for index, item in enumerate(value)]
    return value


def _normal(word: Data, choices: Collection[str]) -> str:
    """The choice that `word` spells, whatever its case and spacing; else the word itself."""
    spelled = re.sub(r"[\s_-]+", "", str(word).lower())
    return next((c for c in choices if re.sub(r"[_-]", "", c.lower()) == spelled), str(word).strip())


def _choose(word: Data, choices: Collection[str], key: str) -> str:
    choice = _normal(word, choices)
    require(choice in choices, key, f"unknown choice '{choice}'; {suggestion(choice, choices)}")
    return choice


def _join(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key


def build(annotation: Any, value: Any, key: str = "") -> Any:
    """Raises `SettingError` with the full dotted key. Nothing is interpolated, so stored data reads back as it is."""
    if choice := choice_in(annotation):
        section = {"name": value} if isinstance(value, str) else value
        require(isinstance(section, dict), key, "expected a section with a name")
        name = choice.name_in(section)
        require(name, f"{key}.name", f"is missing; choose from {', '.join(choice.kinds)}")
        kind = choice.kinds[_choose(name, choice.kinds, f"{key}.name")]
        made = _section(kind, {k: v for k, v in section.items() if k != "name"}, key, ("name",))
        return build(annotation, made.stands_for(), key) if hasattr(made, "stands_for") else made
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        result, bound = build(arguments[0], value, key), arguments[1]
        limit = f"at least {bound.lowest}" if bound.inclusive else f"above {bound.lowest}"
        within = result >= bound.lowest if bound.inclusive else result > bound.lowest
        require(within, key, f"must be {limit}, not {result}")
        return result
    if origin in (Union, UnionType):
        return None if value is None and NoneType in arguments else _either(arguments, value, key)
    if origin is tuple:
        items = value if isinstance(value, list) else [] if value is None else [value]
        return tuple(build(arguments[0], item, f"{key}.{i}") for i, item in enumerate(items))
    if dataclasses.is_dataclass(annotation) or origin is dict:
        value = {"name": value} if isinstance(value, str) and hasattr(annotation, "goes_by_name") else value
        require(value is None or isinstance(value, dict), key, "expected a section of 'key: value' lines")
        return guarded(guess(value or {}, key)) if origin is dict else _section(annotation, value or {}, key)
    require(value is not None, key, "has no value")
    require(not isinstance(value, dict | list), key, "expected a single value")
    if origin is Literal:
        return _choose(value, arguments, key)
    return str(value).strip() if annotation is str else _scalar(annotation, str(value).strip(), key)


def _either(kinds: tuple[Any, ...], value: Data, key: str) -> object:
    """One of several words may also be a number. Of any other union, only the first type can be written."""
    if get_origin(kinds[0]) is Literal:
        for kind in (kind for kind in kinds if kind in (int, float)):
            with suppress(SettingError):
                return build(kind, value, key)
    return build(kinds[0], value, key)


def _section(kind: Any, section: Section, path: str, also: tuple[str, ...] = ()) -> object:
    hints = annotations(kind)
    for key in section:
        comma = " (a decimal comma? write 1.5)" if re.fullmatch(r"\d[\deE+-]*", key) else ""
        require(key in hints, _join(path, key), f"unknown key{comma}; {suggestion(key, [*hints, *also])}")
    for field in dataclasses.fields(kind):
        is_given = field.name in section or _default(field) is not dataclasses.MISSING
        require(is_given, _join(path, field.name), "is missing")
    values = {str(key): build(hints[key], value, _join(path, key)) for key, value in section.items()}
    try:
        return kind(**values)
    except SettingError as error:
        raise SettingError(_join(path, error.key), error.cause) from None


def _default(field: dataclasses.Field[object]) -> object:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _scalar(kind: type, word: str, key: str) -> float:
    if kind is bool:
        require(word.lower() in _BOOLEANS, key, f"expected true or false, not '{word}'")
        return _BOOLEANS[word.lower()]
    digits = word.replace("\N{MINUS SIGN}", "-")
    require("," not in word, key, f"'{word}' has a comma; write a decimal point (1.5), or a list as [1, 5]")
    try:
        number = float(digits)
    except ValueError:
        raise SettingError(key, f"expected a number, not '{word}'") from None
    require(math.isfinite(number), key, f"must be a finite number, not '{word}'")
    if kind is float:
        return number
    require(
        number.is_integer() and abs(number) < 2**53, key, f"expected a whole number below 2^53, not '{word}'"
    )
    return int(number)


def guess(value: Data, key: str = "") -> Data:
    """Types for a factory's arguments, which have no schema. Quoted text stays text."""
    if isinstance(value, dict):
        return {str(name): guess(item, _join(key, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [guess(item, f"{key}.{index}") for index, item in enumerate(value)]
    if isinstance(value, Text) and not value.quoted:
        word = value.lower().replace("\N{MINUS SIGN}", "-")
        if word in _BOOLEANS:
            return _BOOLEANS[word]
        require(word.lstrip("+-.") != "nan", key, f"'{value}' is not a number; quote it if it is text")
        for kind in (int, float):
            with suppress(ValueError):
                return kind(word.replace(".inf", "inf"))
    return str(value) if isinstance(value, Text) else value


def dump(value: Any, annotation: Any = None, usual: Callable[[type], Section] = lambda _: {}) -> Any:
    """Plain data that `build` reads back. A key that has the `usual` value for its section is left out."""
    if isinstance(value, tuple):
        return [dump(item, bare(annotation), usual) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    choice, omitted = choice_in(annotation), usual(type(value))
    names = [name for name, kind in choice.kinds.items() if kind is type(value)] if choice else []
    keys = {key: dump(getattr(value, key), hint, usual) for key, hint in annotations(type(value)).items()}
    kept = {key: item for key, item in keys.items() if (key, item) not in omitted.items()}
    return {"name": names[0]} | kept if names else kept


def with_defaults(annotation: object, value: Data) -> Data:
    """A section with the keys that it leaves out. Any other value is returned as it is."""
    choice = choice_in(bare(annotation))
    section: Data = {"name": value} if choice and isinstance(value, str) else value
    if not (isinstance(section, dict) and (kind := kind_of(annotation, section))):
        return value
    hints = annotations(kind)
    defaults = {
        field.name: dump(default, hints[field.name])
        for field in dataclasses.fields(kind)
        if field.name in hints and (default := _default(field)) is not dataclasses.MISSING
    }
    return defaults | section | ({"name": choice.name_in(section)} if choice else {})


def typed(annotation: object, value: Data) -> Data:
    """A single value as `build` will type it. A bad one is left for `build` to refuse."""
    kind = bare(annotation)
    with suppress(SettingError):
        if kind is None:
            return guess(value)
        if value is not None:
            return dump(build(kind, value), kind)
    return str(value) if isinstance(value, str) and kind is not None else value
