"""How a memory budget is divided between the kernel and the Jacobian."""

import ctypes
from contextlib import suppress
from dataclasses import dataclass, field

import jax

from srlab.compute import hardware
from srlab.errors import SettingError

GIB = 2**30
# On the host: Python, JAX, NetKet, MLflow and compiled code, as measured. On an accelerator: the network's chunks.
RUNTIME = int(1.1 * GIB)
_NARROWEST_BLOCK = 256  # columns; below this the passes over the network dwarf everything else
_BLAS_ELEMENTS = 2**31 - 1  # SciPy's BLAS indexes with 32 bits


def budget_bytes(gib: float | None) -> int:
    """The budget of one accelerator, or on a CPU of one process.

    By default it is all that JAX may allocate on an accelerator, which no budget can exceed, or else
    three quarters of the machine's, job's or container's memory.
    """
    device = hardware.device_bytes()
    if gib is None:
        return device or _host_budget()
    return min(int(gib * GIB), device) if device else int(gib * GIB)


def kept_jacobians(budget: int) -> int:
    """Bytes for those that a checkpoint's stages share. A large one is quick to remake, next to its kernel."""
    return min(GIB // 2, budget // 16)


def give_back_freed() -> None:
    """A long loop of XLA's leaves gigabytes with glibc, in pieces too small for a matrix."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def _host_budget() -> int:
    return int(0.75 * hardware.host_bytes())


@dataclass(frozen=True)
class Mesh:
    """JAX's devices. Each holds its share of the Jacobian and a copy of the kernel."""

    n_devices: int = 1
    per_budget: int = 1  # the CPU devices of a process all live in its memory
    gathers: bool = False  # whether each device also sees a whole block at times

    @classmethod
    def here(cls) -> "Mesh":
        n = hardware.n_devices()
        return cls(n, min(n, jax.local_device_count()), gathers=True) if hardware.on_cpu() else cls(n)

    @property
    def block_copies(self) -> int:
        """XLA holds a block before and after centring. An exchange adds the pieces sent and received."""
        if self.n_devices == 1:
            return 2
        return 3 + (self.n_devices if self.gathers else 1)


def default_mesh() -> Mesh | None:
    return None if hardware.host_blas() else Mesh.here()


@dataclass(frozen=True)
class Footprint:
    """Bytes needed by one regression of `rows` x `n_parameters`, in the memory that one budget covers.

    Without a `mesh` the matrices are in host memory, under BLAS. Dense layers may hold `factor_width` numbers
    a row in place of their `factored_columns` of the Jacobian.
    """

    rows: int
    n_parameters: int
    budget: int
    diagonalises: bool = True
    mesh: Mesh | None = field(default_factory=default_mesh)
    factored_columns: int = 0
    factor_width: int = 0

    @property
    def side(self) -> int:
        return min(self.rows, self.n_parameters)

    @property
    def kernel(self) -> int:
        return 8 * self.side**2 * (self.mesh.per_budget if self.mesh else 1)

    @property
    def solver(self) -> int:
        # Cholesky: the kernel and its factor. Eigendecomposition: also LAPACK's two work matrices.
        copies = 4 if self.diagonalises else 2
        return self.kernel * (copies + 1 if self.mesh else copies)  # XLA transposes its input into a copy

    @property
    def jacobian(self) -> int:
        return self._share(8 * self.rows * (self.n_parameters - self.factored_columns))

    @property
    def factors(self) -> int:
        return 8 * self.rows * self.factor_width * (self.mesh.per_budget if self.mesh else 1)

    @property
    def held(self) -> int:
        return self.factors + (self.jacobian if self.n_blocks == 1 else 0)

    @property
    def tile_columns(self) -> int:
        """Of a factored layer, where its columns have to be formed after all."""
        return max(_NARROWEST_BLOCK, min(self.rows // 2, 2048))

    @property
    def room(self) -> int:
        """What finished Jacobians, or one block, may take."""
        beside_solver = self._usable - self.solver
        if self.mesh is None:
            return beside_solver
        free, copies = self._usable - self._partial_sums, self.mesh.block_copies
        beside_copies = max(free - (copies - 1) * self.jacobian, free // copies)
        return min(beside_solver, beside_copies)

    @property
    def n_blocks(self) -> int:
        return -(-self.jacobian // max(1, min(self.room, 8 * _BLAS_ELEMENTS))) or 1

    def peak(self, n_batches: int = 1) -> int:
        if self.mesh is None:
            held = max(1, min(n_batches, self.room // max(1, self.jacobian + self.factors)))
            return RUNTIME + self.solver + held * self.jacobian // self.n_blocks + (held + 1) * self.factors
        block, batch = self.jacobian // self.n_blocks, max(1, self.jacobian + self.factors + self.kernel)
        earlier = max(0, min(n_batches - 1, (self.room - self.jacobian) // batch))
        making = self._partial_sums + self.mesh.block_copies * block
        return RUNTIME + 2 * self.factors + earlier * batch + max(making, self.solver + block)

    @property
    def fits(self) -> bool:
        return self._shortfall <= 0

    def check(self, key: str) -> None:
        """Refuse a problem that cannot fit however it is blocked."""
        if not self.fits:
            needed = (self.budget + self._shortfall / 0.9) / GIB
            at_limit = self.budget == hardware.device_bytes()
            remedy = "raise JAX's share of the device (XLA_PYTHON_CLIENT_MEM_FRACTION)"
            raise SettingError(
                key,
                f"a {self.side:,} x {self.side:,} kernel needs at least {needed:.1f} GiB and the budget is "
                f"{self.budget / GIB:.1f} GiB; {remedy if at_limit else 'raise the budget'} "
                "or use fewer samples per batch",
            )

    @property
    def _shortfall(self) -> int:
        return self._share(8 * self.side * _NARROWEST_BLOCK) - self.room

    @property
    def _usable(self) -> int:
        """A tenth of the budget is left for buffers. Factors are held twice while they are joined or scaled."""
        budget = self.budget
        if self.mesh is None and not hardware.on_cpu():  # an accelerator's budget says nothing of its host
            budget = min(budget, _host_budget())
        return int(0.9 * budget) - RUNTIME - 2 * self.factors

    @property
    def _partial_sums(self) -> int:
        """Beside a block. A^T A is added up while the block's exchanged copy is still there."""
        return self.kernel * (1 if self.rows <= self.n_parameters else 3)

    def _share(self, size: int) -> int:
        return size if self.mesh is None else size * self.mesh.per_budget // self.mesh.n_devices
