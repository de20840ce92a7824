"""How a memory budget is divided between the kernel and the Jacobian."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from srlab.errors import SettingError

GIB = 2**30
RUNTIME = int(1.1 * GIB)  # Python, JAX, NetKet, MLflow and compiled code, as measured
_NARROWEST_BLOCK = 256  # columns; below this the passes over the network dwarf everything else
_BLAS_ELEMENTS = 2**31 - 1  # SciPy's BLAS indexes with 32 bits


def budget_bytes(gib: float | None) -> int:
    """The budget a user gave, or three quarters of this machine's memory, or of a job's or container's."""
    return int(0.75 * min([psutil.virtual_memory().total, *cgroup_limits()]) if gib is None else gib * GIB)


def cgroup_limits(root: Path = Path("/")) -> list[int]:
    """The memory limits on this process and its ancestors, under either version of Linux's cgroups."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controllers)
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents) if name else ():
                with suppress(OSError, ValueError):  # no limit reads "max"
                    limits.append(
                        int((root / "sys/fs/cgroup" / controllers / folder / str(name)).read_text())
                    )
    return limits


@dataclass(frozen=True)
class Footprint:
    """Bytes needed by one regression of `rows` x `n_parameters` under a budget."""

    rows: int
    n_parameters: int
    budget: int
    diagonalises: bool = True

    @property
    def side(self) -> int:
        return min(self.rows, self.n_parameters)

    @property
    def solver(self) -> int:
        # Cholesky: the kernel and its factor. Eigendecomposition: also LAPACK's two work matrices.
        return 8 * self.side**2 * (4 if self.diagonalises else 2)

    @property
    def jacobian(self) -> int:
        return 8 * self.rows * self.n_parameters

    @property
    def room(self) -> int:
        """What Jacobians may take. A tenth of the budget is left for buffers."""
        return int(0.9 * self.budget) - RUNTIME - self.solver

    @property
    def n_blocks(self) -> int:
        return -(-self.jacobian // max(1, min(self.room, 8 * _BLAS_ELEMENTS))) or 1

    def peak(self, n_batches: int = 1) -> int:
        held = max(1, min(n_batches, self.room // max(1, self.jacobian)))
        return RUNTIME + self.solver + held * self.jacobian // self.n_blocks

    def check(self, key: str) -> None:
        """Refuse a problem that cannot fit however it is blocked."""
        shortfall = 8 * self.side * _NARROWEST_BLOCK - self.room
        if shortfall > 0:
            needed = (self.budget + shortfall / 0.9) / GIB
            raise SettingError(
                key,
                f"a {self.side:,} x {self.side:,} kernel needs at least {needed:.1f} GiB and the budget is "
                f"{self.budget / GIB:.1f} GiB; raise the budget or use fewer samples per batch",
            )
