"""What is stored, as bytes: JSON and NumPy arrays, each with a format version, and never a pickle."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from srlab.errors import InputError, RunError

Metric = tuple[str, float, int, int]  # key, value, timestamp in ms, step

FORMAT = 2
FORMAT_TAG, STAGE = "srlab.format", "srlab.stage"
# Hashes of the operator that a run trained on, and of what else its params do not show.
HAMILTONIAN, RESOLVED_TAG = "srlab.hamiltonian", "srlab.resolved"


class DamagedError(RunError):
    """A stored file is truncated or corrupt."""


def check_format(version: object, what: str) -> None:
    if not str(version).isdigit():
        raise DamagedError(f"{what} has no format version")
    if int(str(version)) > FORMAT:
        raise InputError(f"{what} has format {version}, and this srlab reads up to {FORMAT}; upgrade srlab")


def fingerprint(identity: object) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def encode_json(content: Mapping[str, object]) -> bytes:
    return json.dumps({"format": FORMAT, **content}, default=lambda array: array.tolist()).encode()


def decode_json(data: bytes, what: str) -> dict[str, Any]:
    try:
        content = json.loads(data)
        version = content.pop("format", None)
    except (ValueError, AttributeError, TypeError) as error:
        raise DamagedError(f"{what} is damaged ({error})") from None
    check_format(version, what)
    return content


def encode_arrays(header: Mapping[str, object], arrays: Mapping[str, ArrayLike]) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer, allow_pickle=False, header=np.frombuffer(encode_json(header), np.uint8), **arrays
    )
    return buffer.getvalue()


def decode_arrays(data: bytes, what: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = arrays.pop("header").tobytes()
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, OSError, RuntimeError) as error:
        raise DamagedError(f"{what} is damaged ({error})") from None
    return decode_json(header, what), arrays


def write_atomically(path: Path, data: bytes) -> None:
    """After a kill or on a full disk, `path` is the old file or the new one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
