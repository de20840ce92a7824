"""A preset or a file, what it extends, its scale and the overrides, merged into one config."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from srlab.config.coercion import Choice, annotations, build, marker
from srlab.config.physics import SystemSection
from srlab.config.schema import Config, Scale
from srlab.config.text import MAX_DEPTH, Text, parse, read_file, text
from srlab.errors import InputError, SettingError, require, suggestion

_PACKAGE = Path(__file__).parents[1]
_PRESETS = (
    _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
)  # wheel, or checkout
_MAX_EXTENDS = 16

Raw = dict[str, Any]


def presets() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PRESETS.glob("*.yaml"))}


def load(schema: type[Config], source: str, overrides: Sequence[str] = ()) -> Config:
    """Raises `InputError` with the file and line, the key and the cause."""
    return _resolve(schema, source, overrides, system_only=False)


def load_system(schema: type[Config], source: str, overrides: Sequence[str] = ()) -> SystemSection:
    return _resolve(schema, source, overrides, system_only=True)


def _resolve(schema: type[Config], source: str, overrides: Sequence[str], system_only: bool) -> Any:
    path = _locate(source, Path())
    files, typed = _lineage(path, []), _overrides(overrides)
    layers = [*files, typed]  # searched for the line of a bad key
    try:
        scale = build(Scale, next((f["scale"] for f in reversed(layers) if f.get("scale")), "desk"), "scale")
        layers = [layer for file in files for layer in _at_scale(file, scale)] + [typed]
        merged: Raw = {}
        for layer in layers:
            merged = _merge(merged, layer, schema)
        if system_only:
            for key in merged:
                require(
                    key in annotations(schema), key, f"unknown key; {suggestion(key, annotations(schema))}"
                )
            return build(SystemSection, merged.get("system"), "system")
        if "name" not in files[-1] and "name" not in typed:
            merged["name"] = path.stem if scale == "desk" else f"{path.stem}-{scale}"
        config = build(schema, merged)
        config.check()
        return config
    except SettingError as error:
        raise InputError(f"{_origin(layers, error.key) or path}: {error}") from None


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


def _lineage(path: Path, children: list[Path]) -> list[Raw]:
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


def _at_scale(file: Raw, scale: str) -> list[Raw]:
    scales = file.get("scales") or {}
    require(isinstance(scales, dict), "scales", "expected a section for each scale")
    for name, section in scales.items():
        require(
            name in get_args(Scale), f"scales.{name}", f"unknown key; {suggestion(name, get_args(Scale))}"
        )
        require(section is None or isinstance(section, dict), f"scales.{name}", "expected a section")
    return [{key: value for key, value in file.items() if key != "scales"}, scales.get(scale) or {}]


def _overrides(overrides: Sequence[str]) -> Raw:
    layer: Raw = {}
    for override in overrides:
        dotted, equals, value = override.partition("=")
        keys = [text(key.strip(), "command line") for key in dotted.split(".")]
        if not equals or not all(keys) or len(keys) > MAX_DEPTH:
            raise InputError(
                f"command line: '{override}' is not of the form key=value, such as train.steps=200"
            )
        section = layer
        for key in keys[:-1]:
            if not isinstance(section.get(key), dict):
                section[key] = {"name": section[key]} if section.get(key) else {}
            section = section[key]
        if keys == ["name"]:  # whatever it holds, a name is text
            section[keys[-1]] = text(value, "command line", quoted=True)
        else:
            section[keys[-1]] = parse(value, f"command line: {dotted}", lines=False)
    return layer


def _merge(base: Raw, layer: Raw, kind: Any) -> Raw:
    merged, hints = dict(base), annotations(kind) if dataclasses.is_dataclass(kind) else {}
    for key, new in layer.items():
        old, hint = merged.get(key), hints.get(key)
        choice = marker(hint, Choice)
        if new is None and (choice or dataclasses.is_dataclass(hint)):  # an empty section
            continue
        if choice and isinstance(new, str):
            new = {"name": new}
        if isinstance(old, dict) and isinstance(new, dict):
            if choice:
                name = choice.name_in(new) or choice.name_in(old)
                hint = choice.kinds.get(name)
                if name != choice.name_in(old) and hint:
                    old = {k: v for k, v in old.items() if k in annotations(hint)}
            new = _merge(old, new, hint)
        merged[key] = new
    return merged


def _origin(layers: list[Raw], dotted: str) -> str:
    """Where the key was last set, or else the nearest section above it."""
    best, best_depth = "", 0
    for layer in layers:
        node: Any = layer
        for depth, part in enumerate(dotted.split("."), 1):
            if isinstance(node, list) and part.isdigit() and int(part) < len(node):
                node = node[int(part)]
                continue
            key = next((k for k in node if k == part), None) if isinstance(node, dict) else None
            if key is None:
                break
            node = node[key]
            if depth >= best_depth and isinstance(key, Text):
                best, best_depth = key.origin, depth
    return best
