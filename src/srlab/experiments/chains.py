"""A sweep under `--chain`: which combination starts from which. Loads no JAX."""

from srlab.config.keys import value_at
from srlab.errors import InputError
from srlab.experiments.combinations import Combinations

_NEW_STATE = ("seed", "system.sector", "target")  # these ask for another state, and not for a nearby one


def lines_of(settings: Combinations) -> list[list[str]]:
    """Along the last swept key of `system`, or else the last of any. Each value of the others has a chain of its own."""
    if any(config.experiment != "train" for config in settings.configs.values()):
        raise InputError("--chain: only the experiment 'train' has one state to start the next point from")
    keys = [key for key in settings.keys if not key.startswith(_NEW_STATE)]
    if not keys:
        raise InputError(
            "--chain: needs a swept key besides the seed and the sector, such as system.j2=0,0.3,0.5"
        )
    along = ([key for key in keys if key.startswith("system")] or keys)[-1]
    lines: dict[str, list[str]] = {}
    for label, config in settings.configs.items():
        lines.setdefault(repr([value_at(config, key) for key in settings.keys if key != along]), []).append(
            label
        )
    return list(lines.values())
