"""A preset or a file, what it extends, its scale and the overrides, merged into one config."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeVar, cast, get_args

from srlab.config.coercion import annotations, build
from srlab.config.interpolation import resolve
from srlab.config.keys import resolved_config
from srlab.config.layers import as_layer, combine, origin
from srlab.config.schema import Config, Scale
from srlab.config.sweeps import alternatives
from srlab.config.systems import SystemSection
from srlab.config.text import MAX_DEPTH, Data, Section, Text, is_within, parse, read_file, text
from srlab.errors import InputError, SettingError, require, suggestion
from srlab.redaction import redact

_PACKAGE = Path(__file__).parents[1]
# In a wheel, or in a checkout.
_PRESETS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
_MAX_EXTENDS = 16
_SWEEP_HINT = "; to run once with each value, use srlab run -m"

C = TypeVar("C", bound=Config)


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PRESETS.glob("*.yaml"))}


def load(schema: type[C], source: str, overrides: Sequence[str] = (), name: str = "") -> C:
    """`name` is the default, in place of the file's. Raises `InputError` with the file and line, the key and the cause."""
    with _merged(schema, source, overrides, name) as merged:
        config = resolved_config(schema, merged)
        config = replace(config, name=redact(config.name))
        config.check()
        return config


def load_system(schema: type[Config], source: str, overrides: Sequence[str] = ()) -> SystemSection:
    with _merged(schema, source, overrides) as merged:
        for key in merged:
            require(key in annotations(schema), key, f"unknown key; {suggestion(key, annotations(schema))}")
        return build(SystemSection, resolve(schema, merged, ("system",)), "system")


@contextmanager
def _merged(schema: type[Config], source: str, overrides: Sequence[str], name: str = "") -> Iterator[Section]:
    """All layers as one. A `SettingError`, here or in the caller's block, gains the place of its key."""
    path = _locate(source, Path())
    files, typed = _lineage(path, []), as_layer(map(_override, overrides))
    layers = [*files, typed]
    try:
        scale = _scale(schema, layers)
        layers = [layer for file in files for layer in _at_scale(file, scale)] + [typed]
        is_named = "name" in files[-1] or "name" in typed
        name = (name or path.stem) + ("" if scale == "desk" else f"-{scale}")
        yield combine(schema, layers if is_named else [*layers, {"name": name}])
    except SettingError as error:
        place = origin(layers, error.key) or str(path)
        is_swept = place.startswith("command line") and any(_sweeps(o, error.key) for o in overrides)
        raise InputError(f"{place}: {error}{_SWEEP_HINT if is_swept else ''}") from None


def _scale(schema: type[Config], layers: list[Section]) -> str:
    """It picks the layers, so it is resolved before them, and on its own."""
    scale = next((layer["scale"] for layer in reversed(layers) if layer.get("scale")), "desk")
    return build(Scale, resolve(schema, {"scale": scale}, ("scale",)), "scale")


def _sweeps(override: str, key: str) -> bool:
    """Whether the override gives several values to the key, or to a section or list that holds it."""
    return is_within(key, override.partition("=")[0].strip()) and len(alternatives(override)) > 1


def _locate(name: str, folder: Path) -> Path:
    known, preset = presets(), name.strip().lower().replace("_", "-")
    if preset in known:
        return known[preset]
    try:
        if (path := folder / Path(name.strip()).expanduser()).exists():
            return path
    except (OSError, RuntimeError):  # not a possible path
        pass
    place = f"{name.origin}: " if isinstance(name, Text) else ""
    raise InputError(f"{place}'{name}' is neither a file nor a preset; {suggestion(name, known)}")


def _lineage(path: Path, children: list[Path]) -> list[Section]:
    """The file and what it extends, the most basic first."""
    if path.resolve() in [child.resolve() for child in children]:
        raise InputError(
            f"{children[-1]}: extends: a cycle: {' -> '.join(p.name for p in [*children, path])}"
        )
    if len(children) > _MAX_EXTENDS:
        raise InputError(f"{children[0]}: extends: more than {_MAX_EXTENDS} files deep")
    raw = read_file(path)
    parent = raw.pop("extends", None)
    if parent is None:
        return [raw]
    if not isinstance(parent, str):
        raise InputError(f"{path}: extends: expected one preset or file")
    return [*_lineage(_locate(parent, path.parent), [*children, path]), raw]


def _at_scale(file: Section, scale: str) -> list[Section]:
    scales = cast(dict[str, Section | None], file.get("scales") or {})
    require(isinstance(scales, dict), "scales", "expected a section for each scale")
    for name, section in scales.items():
        require(
            name in get_args(Scale), f"scales.{name}", f"unknown key; {suggestion(name, get_args(Scale))}"
        )
        require(section is None or isinstance(section, dict), f"scales.{name}", "expected a section")
    return [{key: value for key, value in file.items() if key != "scales"}, scales.get(scale) or {}]


def _override(override: str) -> tuple[list[Text], Data]:
    dotted, equals, value = override.partition("=")
    keys = [text(key.strip(), "command line") for key in dotted.split(".")]
    if not equals or not all(keys) or len(keys) > MAX_DEPTH:
        raise InputError(f"command line: '{override}' is not of the form key=value, such as train.steps=200")
    if keys == ["name"]:  # whatever it holds, a name is text
        return keys, value
    try:
        return keys, parse(value, f"command line: {dotted}", lines=False)
    except InputError as error:
        raise InputError(f"{error}{_SWEEP_HINT if len(alternatives(override)) > 1 else ''}") from None
