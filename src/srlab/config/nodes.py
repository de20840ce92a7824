"""Data into OmegaConf and out again, without its reading `???` or `${` where they are only text."""

import re

from omegaconf import DictConfig, OmegaConf

from srlab.config.text import Data, Section
from srlab.redaction import mapped


class Sealed:
    """A value that OmegaConf moves about but does not look into."""

    def __init__(self, value: Data) -> None:
        self.value = value

    def __repr__(self) -> str:
        return str(self.value)


def unseal(node: object) -> Data:
    if OmegaConf.is_config(node):
        node = OmegaConf.to_container(node)
    return mapped(lambda _, item: item.value if isinstance(item, Sealed) else item, node)


def frozen(data: Section) -> DictConfig:
    """A read-only DictConfig of resolved data. Each string reads back as the same text."""
    return DictConfig(mapped(_escaped, data), flags={"readonly": True})


def _escaped(_: str, value: Data) -> Data:
    if not isinstance(value, str):
        return value
    if value.lstrip("\\") == "???":
        return "\\" + value
    return re.sub(r"(?<!\\)(\\*)\$\{", r"\1\1\\${", str(value))
