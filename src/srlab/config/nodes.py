"""Data into OmegaConf and out again, without its reading `???` or `${` where they are only text."""

import re
from collections.abc import Mapping

from omegaconf import DictConfig, OmegaConf

from srlab.config.text import Data, Section


class Sealed:
    """A value that OmegaConf moves about but does not look into."""

    def __init__(self, value: Data) -> None:
        self.value = value

    def open(self) -> Data:
        return self.value

    def __repr__(self) -> str:
        return str(self.open())


def container(content: Mapping[str, object]) -> DictConfig:
    """A DictConfig that may hold `Sealed` values."""
    return DictConfig(dict(content), flags={"allow_objects": True})


def unseal(node: object) -> Data:
    if OmegaConf.is_config(node):
        node = OmegaConf.to_container(node)
    if isinstance(node, dict):
        return {key: unseal(item) for key, item in node.items()}
    if isinstance(node, list):
        return [unseal(item) for item in node]
    if isinstance(node, Sealed):
        return node.open()
    assert node is None or isinstance(node, str | int | float)
    return node


def frozen(data: Section) -> DictConfig:
    """A read-only DictConfig of resolved data. Each string reads back as the same text."""
    return DictConfig({key: _escaped(value) for key, value in data.items()}, flags={"readonly": True})


def _escaped(value: Data) -> Data:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    if not isinstance(value, str):
        return value
    value = str(value)
    if value.lstrip("\\") == "???":
        return "\\" + value
    return re.sub(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", value)
