"""What is timed: a preset and its overrides. Parameters stay at their initial values."""

from srlab.config.schema import Config
from srlab.experiments.catalog import load

_J1J2 = ["train.ramp=[]", "model.depth=2"]
_WORKLOADS = {
    "family": [
        "tfim-train",
        "system.size=32",
        "model.depth=2",
        "model.width=32",
        "sampling={n_samples: 2048, global_flips: false}",
        "diagnostics.n_validation=2048",
    ],
    "6x6": ["j1j2-train", *_J1J2, "system.size=[6,6]", "model.width=32", "sampling.n_samples=1024"],
    "4x4": ["j1j2-train", *_J1J2, "model.width=24", "sampling.n_samples=4096"],
    "paper-tfim": ["tfim-train", "scale=paper", "compute.memory_gib=8", "sampling.burn_in=0"],
    "paper-j1j2": ["j1j2-train", "scale=paper", "compute.memory_gib=12", "sampling.burn_in=0"],
    "desk": ["tfim-train"],
}
SHIFT = 1e-4


def workload(name: str, *overrides: str) -> Config:
    preset, *own = _WORKLOADS[name]
    return load(preset, [*own, *overrides])
