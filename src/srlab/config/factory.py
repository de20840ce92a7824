"""The section that names a user's own system, model, sampler or rule."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from srlab.errors import SettingError, require
from srlab.redaction import conceal, revealed


@dataclass(frozen=True)
class Factory:
    factory: str
    args: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        is_valid = re.fullmatch(r"\w+(\.\w+)*:\w+", self.factory)
        require(is_valid, "factory", "must look like my_module:function")

    @property
    def attribute(self) -> str:
        return self.factory.partition(":")[2]

    def load(self, key: str) -> Callable[..., Any]:
        """`key` is the section's, for errors."""
        try:
            return getattr(import_module(self.factory.partition(":")[0]), self.attribute)
        except Exception as error:  # importing runs the user's code
            raise SettingError(f"{key}.factory", f"cannot load '{self.factory}': {error}") from None

    def call(self, key: str, *arguments: object, **keywords: object) -> Any:
        function = self.load(key)
        try:
            return function(*arguments, **keywords, **revealed(self.args))
        except Exception as error:
            cause = f"'{self.factory}' raised {type(error).__name__}: {conceal(str(error))}"
        # Out here, or the error would keep the first one and its secrets.
        raise SettingError(f"{key}.factory", cause)
