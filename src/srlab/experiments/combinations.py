"""The configs of a sweep, all loaded and checked before any runs. Loads no JAX."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from srlab.config.schema import MAX_NAME, Config
from srlab.config.sweeps import combinations
from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.redaction import redact
from srlab.store.formats import fingerprint


@dataclass(frozen=True)
class Combinations:
    name: str
    keys: list[str]  # those that vary
    configs: dict[str, Config]  # by the overrides that vary
    labels: dict[str, str]  # by the same, those in short; none where the user named the members


def load_sweep(source: str, overrides: Sequence[str]) -> Combinations:
    """Members that would share a name, or have the sweep's, are told apart by their overrides."""
    lines = combinations(overrides)
    varying = [i for i, column in enumerate(zip(*lines, strict=True)) if len(set(column)) > 1]
    configs, short = {}, {}
    for line in lines:
        label = redact(" ".join(" ".join(line[i] for i in varying).split()))
        if label in configs:
            raise InputError(
                f"command line: two combinations read '{label}'; they may not differ in a secret alone"
            )
        short[label] = _short([line[i] for i in varying])
        with naming(label):
            configs[label] = load(source, line)
    _check_members(configs)
    names = {config.name for config in configs.values()}
    name = next(iter(names)) if len(names) == 1 else Path(source).stem
    is_named = any(override.partition("=")[0].strip() == "name" for override in overrides)
    are_renamed = len(names) < len(configs) or is_named
    if are_renamed:
        configs = {
            label: replace(config, name=_shortened(f"{config.name} {label or 1}"))
            for label, config in configs.items()
        }
    keys = [lines[0][i].partition("=")[0].strip() for i in varying]
    return Combinations(
        name if is_named else _shortened(f"{name}-sweep"), keys, configs, short if are_renamed else {}
    )


@contextmanager
def naming(label: str) -> Iterator[None]:
    """An error says which combination it is about, unless that is the only one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (with {label})" if label else str(error)) from None


def _check_members(configs: dict[str, Config]) -> None:
    first, seen = next(iter(configs.values())), dict[str, str]()
    for label, config in configs.items():
        shared = {
            "jobs": config.jobs == first.jobs,
            "tracking": config.tracking == first.tracking,
            "compute.host_devices": config.compute.host_devices == first.compute.host_devices,
            "compute.distributed": config.compute.distributed == first.compute.distributed,
        }
        for key in (key for key, same in shared.items() if not same):
            raise InputError(f"command line: {key}: belongs to the sweep as a whole, and cannot be swept")
        if (twin := seen.setdefault(repr(config), label)) != label:
            raise InputError(f"command line: '{twin}' and '{label}' are the same config")


def _short(overrides: Sequence[str]) -> str:
    """`j2=0.5 sr` for `system.j2=0.5 update.name=sr`, which a narrow column would cut before the values."""
    pairs = [(key.strip(), value.strip()) for key, _, value in (each.partition("=") for each in overrides)]
    ends, words = [key.rpartition(".")[2] for key, _ in pairs], []
    for (key, value), end in zip(pairs, ends, strict=True):
        is_choice = end == "name" or value.startswith("{")
        words.append(value if is_choice else f"{end if ends.count(end) == 1 else key}={value}")
    return redact(" ".join(" ".join(words).split()))[:MAX_NAME]


def _shortened(name: str) -> str:
    return name if len(name) <= MAX_NAME else f"{name[: MAX_NAME - 9]} {fingerprint(name)[:8]}"
