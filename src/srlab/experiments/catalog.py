"""The experiments that exist, and the config that has a section for each."""

from collections.abc import Sequence

from srlab.config import loading
from srlab.config.schema import Config

Schema = Config


def load(source: str, overrides: Sequence[str] = ()) -> Config:
    """A preset or a file. Raises `InputError` with the file and line, the key and the cause."""
    return loading.load(Schema, source, overrides)
