"""What makes a call of `run` the same as an earlier one: a hash of each thing that its steps depend on."""

import inspect
import json
from collections.abc import Mapping

import jax
import netket as nk
import optax

from srlab.errors import require
from srlab.redaction import guarded
from srlab.store.call import Driver, LiveCall, hamiltonian_of
from srlab.store.digests import Walk, digest, settings_of
from srlab.store.programs import network_digest, traced
from srlab.store.trees import Packed
from srlab.store.variables import is_library
from srlab.training.objectives import NextLevel
from srlab.training.vmc import VMC

_SHAPES, _MODEL, _OPTIMIZER = "the model's shapes", "the model", "the optimizer"
START = "its random state"  # the parameters, the chains and their seeds


def require_resumable(driver: nk.driver.AbstractDriver) -> None:
    name = type(driver).__name__
    cause = f"works with srlab.VMC and NetKet's VMC and VMC_SR, whose whole state it can save, and not {name}"
    if isinstance(driver, nk.driver.AbstractDynamicsDriver) or hasattr(driver, "integrator"):
        cause = f"counts steps of an optimisation, and {name} runs to a time, with an integrator of its own"
    require(isinstance(driver, VMC | nk.driver.VMC | nk.driver.VMC_SR), "checkpoint_every", cause)
    cause = "needs a single JAX process, as the others could not read its checkpoints"
    require(jax.process_count() == 1, "checkpoint_every", cause)


def of_params(params: Mapping[str, object]) -> dict[str, str]:
    return {f"params[{key!r}]": Walk().digest(value) for key, value in guarded(dict(params)).items()}


def of_driver(call: LiveCall) -> tuple[dict[str, str], Walk]:
    """Also the walk over its rule and its sampler, which a callback might change."""
    driver = call.driver
    state, parameters, walk = driver.state, driver.state.parameters, Walk([driver, driver.state])
    shapes = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(state.variables)}
    sampler, optimizer_state = getattr(state, "sampler", None), call.optimizer_state
    rows = jax.ShapeDtypeStruct((2, state.hilbert.size), getattr(sampler, "dtype", float))
    injected = [value for _, value in optax.tree_utils.tree_get_all_with_path(optimizer_state, "hyperparams")]
    own_chains = driver._own_chains if isinstance(driver, VMC) else ()
    found = {
        "the driver": walk.digest([type(driver), type(state), _own_attributes(driver)]),
        "the precision": digest(isinstance(driver, VMC) and driver._wavefunction().mixed),
        "the driver's step count": digest(driver.step_count),
        _SHAPES: digest({key: (x.shape, str(x.dtype)) for key, x in shapes.items()}),
        _MODEL: network_digest(call.network, state.variables, rows),
        "the Hamiltonian": digest(hamiltonian_of(driver)),
        "the rule": walk.digest(_rule(driver, call.solver)),
        _OPTIMIZER: digest(
            [traced(driver.optimizer.update, parameters, optimizer_state, parameters), injected]
        ),
        "the chain count": digest(getattr(sampler, "n_chains", None)),
        "the sample count": digest(getattr(state, "n_samples", None)),
        "the sampler": walk.digest(
            [settings_of(sampler), getattr(state, "n_discard_per_chain", None), *own_chains]
        ),
    }
    if isinstance(driver, VMC) and isinstance(objective := driver._engine.objective, NextLevel):
        below = [
            (network_digest(k.psi.apply, k.psi.variables, rows), k.psi.coordinates, k.inputs)
            for k in objective.below
        ]
        found["the states that it is orthogonal to"] = digest(below)
    if isinstance(driver, VMC) and driver._minutes:
        found["the minutes"] = digest(driver._minutes)
    return found | {f"the file {name}": content for name, content in walk.files().items()}, walk


def of_start(start: Packed) -> dict[str, str]:
    return {START: Walk().digest([json.dumps(start.outline, sort_keys=True), sorted(start.arrays.items())])}


def differences(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The start follows from most other settings, so it is named only where they agree."""
    different = [key for key in {**now, **before} if before.get(key) != now.get(key)]
    # Both are traced at those shapes.
    follow = (_MODEL, _OPTIMIZER, START) if _SHAPES in different else (START,)
    return [key for key in different if key not in follow] or different


def _rule(driver: Driver, solver: object) -> list[object]:
    rule = getattr(driver, "rule", None)
    keywords = [getattr(driver, key, None) for key in ("diag_shift", "momentum", "proj_reg", "mode")]
    solvers = [
        getattr(driver, "preconditioner", None),
        solver,
        solver and getattr(driver, "use_ntk", None),
    ]
    return [rule, getattr(rule, "revision", None), *keywords, *solvers]


def _own_attributes(driver: Driver) -> dict[str, object]:
    """The fields that a subclass of the user's declares."""
    kinds = [kind for kind in type(driver).__mro__ if not is_library(kind)]
    return {key: getattr(driver, key, None) for kind in kinds for key in inspect.get_annotations(kind)}
