"""The sections that say where a run happens."""

from dataclasses import dataclass, field
from typing import Any, Literal

from srlab.config.coercion import Count, Positive
from srlab.config.slurm import Options, slurm_options
from srlab.redaction import revealed


@dataclass(frozen=True)
class Compute:
    precision: Literal["mixed", "double"] = "mixed"
    memory_gib: Positive | None = None
    host_devices: Count | None = None
    distributed: bool = False


@dataclass(frozen=True)
class Jobs:
    executor: Literal["local", "slurm"] = "local"
    workers: Count = 1
    timeout_min: Count = 1440
    slurm: dict[str, Any] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.executor == "slurm":
            self.slurm_options()

    def slurm_options(self) -> Options:
        """The arguments for submitit. Raises `SettingError` for any that could not work."""
        return slurm_options(revealed(self.slurm), self.timeout_min, self.workers)
