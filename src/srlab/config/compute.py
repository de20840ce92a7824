"""The sections that say where a run happens."""

from dataclasses import dataclass, field
from typing import Any, Literal

from srlab.config.physics import Count, Positive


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
