"""`srlab export`: a state as a compiled program, which needs neither srlab nor the code of its model."""

import json
from contextlib import suppress
from importlib import resources
from pathlib import Path

import jax
import netket as nk
import numpy as np

from srlab.compute.devices import to_host
from srlab.errors import InputError
from srlab.physics.networks.adapters import apply_function, model_of
from srlab.physics.system import System
from srlab.sampling.moves import is_crossed_by_exchanges, metropolis
from srlab.store.formats import write_atomically

_ROWS = 16  # in one call. A model need not accept a batch of unknown size.
_FILES = ("load.py", "state.json", "state.stablehlo")


def export(state: nk.vqs.VariationalState, folder: Path, about: str) -> Path:
    """Writes nothing over a file that is not an earlier export's."""
    is_ours = (folder / "state.stablehlo").exists()
    for name in _FILES:
        if (folder / name).exists() and not is_ours:
            raise InputError(f"{folder / name} exists; export to another folder")
    hilbert, apply, variables = (
        state.hilbert,
        apply_function(model_of(state)),
        jax.tree.map(to_host, state.variables),
    )
    description = {"about": about, "hilbert": _space(hilbert), "rows": _ROWS} | _sampling(state)
    rows = jax.ShapeDtypeStruct((_ROWS, hilbert.size), np.int8)
    with jax.sharding.use_abstract_mesh(
        jax.sharding.AbstractMesh((), ())
    ):  # for one device, however many train here
        program = jax.export.export(jax.jit(lambda x: apply(variables, x)))(rows)
    description |= {
        "dtype": program.out_avals[0].dtype.name,
        "platforms": program.platforms,
        "calling_convention_version": program.calling_convention_version,
    }
    write_atomically(folder / "state.stablehlo", program.mlir_module_serialized)
    write_atomically(folder / "state.json", json.dumps(description).encode())
    write_atomically(folder / "load.py", resources.files(__package__).joinpath("load.py.txt").read_bytes())
    return folder / "load.py"


def _space(hilbert: nk.hilbert.AbstractHilbert) -> tuple[str, dict[str, object]]:
    """Its class in NetKet, and that class's arguments."""
    total, candidates = getattr(getattr(hilbert, "constraint", None), "sum_value", None), []
    if isinstance(hilbert, nk.hilbert.SpinOrbitalFermions):
        keys = {"n_orbitals": hilbert.n_orbitals, "s": hilbert.spin}
        candidates = [
            keys | {"n_fermions": hilbert.n_fermions},
            keys | {"n_fermions_per_spin": hilbert.n_fermions_per_spin},
        ]
    elif isinstance(hilbert, nk.hilbert.Spin):
        candidates = [{"s": (hilbert.local_size - 1) / 2, "N": hilbert.size, "total_sz": total and total / 2}]
    elif isinstance(hilbert, nk.hilbert.Fock):
        candidates = [{"n_max": hilbert.n_max, "N": hilbert.size, "n_particles": hilbert.n_particles}]
    elif isinstance(hilbert, nk.hilbert.Qubit):
        candidates = [{"N": hilbert.size}]
    for keys in candidates:
        with suppress(TypeError, ValueError):
            if type(hilbert)(**keys) == hilbert:
                return type(hilbert).__name__, keys
    raise InputError(
        f"only NetKet's spins, fermions, bosons and qubits with its own constraints can be exported, not {hilbert}"
    )


def _sampling(state: nk.vqs.VariationalState) -> dict[str, object]:
    """Moves that NetKet has itself, and chains that are in equilibrium."""
    hilbert, chains = state.hilbert, getattr(getattr(state, "sampler_state", None), "σ", None)
    found: dict[str, object] = {"chains": None if chains is None else to_host(chains).astype(int).tolist()}
    found["n_samples"] = getattr(state, "n_samples", 1024)
    if not hilbert.constrained:
        return found | {"moves": "local"}
    if is_crossed_by_exchanges(hilbert):
        usual = metropolis(System(nk.operator.LocalOperatorJax(hilbert)), jax.device_count()).rule.clusters
        rule = getattr(getattr(state, "sampler", None), "rule", None)
        return found | {"moves": to_host(getattr(rule, "clusters", usual)).tolist()}
    return found | {"moves": "particles"}
