"""The code, packages and hardware that a run was made with."""

import getpass
import json
import os
import platform
import subprocess
import sys
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import psutil

_PACKAGES = (
    "srlab",
    "jax",
    "jaxlib",
    "flax",
    "netket",
    "numpy",
    "scipy",
    "optax",
    "mlflow",
    "optuna",
    "omegaconf",
)


@cache
def provenance() -> dict[str, str]:
    tags = {
        "code.commit": _commit() or "unknown",
        "version.python": platform.python_version(),
        "hardware.cpu": _processor(),
        "hardware.cores": str(os.cpu_count()),
        "hardware.memory_gib": f"{psutil.virtual_memory().total / 2**30:.1f}",
        "hardware.system": f"{platform.system()} {platform.machine()}",
    }
    if jax := sys.modules.get("jax"):
        tags["hardware.devices"] = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            tags[f"version.{package}"] = metadata.version(package)
    return tags


def source_tags() -> dict[str, str]:
    """What `mlflow.start_run` would record, and MLflow's UI shows."""
    program = sys.argv[0] if sys.argv and sys.argv[0] else "<console>"
    tags = {"mlflow.source.name": program, "mlflow.source.type": "LOCAL", "mlflow.user": _user()}
    script = Path(program).resolve()
    # For srlab's own command or a notebook's kernel, the user's code is in the working directory.
    installed = any(
        script.is_relative_to(home.resolve()) for home in (Path(sys.prefix), Path(__file__).parents[1])
    )
    folder = script.parent if script.is_file() and not installed else Path.cwd()
    if commit := _git(folder, "rev-parse", "HEAD"):
        tags["mlflow.source.git.commit"] = commit
    return tags


def _user() -> str:
    with suppress(OSError, KeyError, ImportError):  # a container's user may have no name
        return os.environ.get("MLFLOW_TRACKING_USERNAME") or getpass.getuser()
    return "unknown"


@cache
def _git(folder: Path, *arguments: str) -> str | None:
    with suppress(OSError, subprocess.SubprocessError):
        command = ["git", "-C", str(folder), *arguments]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    return None


def _commit() -> str | None:
    root = Path(__file__).parents[3]
    if (root / ".git").exists() and (root / "conf").is_dir():
        return _git(root, "describe", "--always", "--dirty", "--abbrev=12")
    with suppress(OSError, metadata.PackageNotFoundError, KeyError):
        origin = json.loads(metadata.distribution("srlab").read_text("direct_url.json") or "{}")
        return origin["vcs_info"]["commit_id"]
    return None


def _processor() -> str:
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or "unknown"
