"""The feature matrix A of a complex log psi whose phase no parameter moves. Only its amplitude's rows are computed."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, PyTree

from srlab.compute.devices import Array
from srlab.compute.programs.phase import has_steady_phase
from srlab.compute.programs.tracing import Program
from srlab.physics.networks.adapters import Apply
from srlab.regression.jacobian import Features
from srlab.sampling.wavefunction import Wavefunction


def lacks_phase(psi: Wavefunction) -> bool:
    return psi.is_complex and _is_steady(psi.apply, *psi.variable_types, psi.sample_type)


@lru_cache(maxsize=32)
def _is_steady(
    apply: Apply, structure: PyTree, types: tuple[jax.ShapeDtypeStruct, ...], sample: jax.ShapeDtypeStruct
) -> bool:
    program = Program.of(lambda v, x: apply(v, x[None]), jax.tree.unflatten(structure, types), sample)
    return has_steady_phase(program, range(len(types)))


def amplitude_of(psi: Wavefunction) -> Wavefunction:
    scales = psi.tangent_scales
    return psi.replace(is_complex=False, tangent_scales=scales and (scales[0][:1], scales[1]))


@dataclass(frozen=True, eq=False)
class AmplitudeOnly:
    """In host memory. The phase keeps its rows, as zeros, since a rule is promised two channels."""

    amplitude: Features

    @property
    def is_held(self) -> bool:
        return self.amplitude.is_held

    def in_single(self, shift: float) -> Self | None:
        single = self.amplitude.in_single(shift)
        return None if single is None else replace(self, amplitude=single)

    def hold(self) -> None:
        self.amplitude.hold()

    def release(self) -> None:
        self.amplitude.release()

    def kernel(self) -> Float[Array, "rows rows"]:
        small = self.amplitude.kernel()
        kernel = np.zeros((2 * len(small), 2 * len(small)), small.dtype, order="F")
        kernel[::2, ::2] = small
        return kernel

    def gram(self) -> Float[Array, "padded padded"]:
        return self.amplitude.gram()

    def predict(self, updates: Float[np.ndarray, "m P"]) -> Float[np.ndarray, "rows m"]:
        rows = self.amplitude.predict(updates)
        return np.stack([rows, np.zeros_like(rows)], axis=1).reshape(-1, len(updates))

    def pull_back(self, rows: Float[np.ndarray, "rows m"]) -> Float[np.ndarray, "m P"]:
        return self.amplitude.pull_back(np.ascontiguousarray(rows[::2]))
