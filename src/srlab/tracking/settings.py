"""What makes a call of `run` the same as an earlier one: a hash of each thing that its steps depend on."""

from collections.abc import Mapping
from numbers import Number
from types import FunctionType

import jax
import netket as nk
import optax

from srlab.driver import VMC
from srlab.errors import SettingError, require
from srlab.tracking import internals
from srlab.tracking.digests import attributes, digest, traced, variables, without_addresses
from srlab.tracking.internals import Driver

_SHAPES, _MODEL, _OPTIMIZER = "the model's shapes", "the model", "the optimizer"
_NOT_SETTINGS = ("x0", "info", "chunk_size", "n_chains", "n_chains_per_rank", "hilbert")


def require_resumable(driver: nk.driver.AbstractDriver) -> None:
    name = type(driver).__name__
    cause = f"works with srlab.VMC and NetKet's VMC and VMC_SR, whose whole state it can save, and not {name}"
    if isinstance(driver, nk.driver.AbstractDynamicsDriver) or hasattr(driver, "integrator"):
        cause = f"counts steps of an optimisation, and {name} runs to a time, with an integrator of its own"
    require(isinstance(driver, VMC | nk.driver.VMC | nk.driver.VMC_SR), "checkpoint_every", cause)
    cause = "needs a single JAX process, as the others could not read its checkpoints"
    require(jax.process_count() == 1, "checkpoint_every", cause)


def of_params(params: Mapping[str, object]) -> dict[str, str]:
    return {f"params[{key!r}]": digest([value, _text(value)]) for key, value in params.items()}


def of_driver(driver: Driver) -> dict[str, str]:
    state, parameters = driver.state, driver.state.parameters
    shapes = {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(state.variables)}
    sampler, optimizer_state = getattr(state, "sampler", None), internals.optimizer_state_of(driver)
    rows = jax.ShapeDtypeStruct((2, state.hilbert.size), getattr(sampler, "dtype", float))
    injected = [value for _, value in optax.tree_utils.tree_get_all_with_path(optimizer_state, "hyperparams")]
    return {
        "the driver": digest([type(driver), type(state)]),
        "the precision": digest(isinstance(driver, VMC) and driver._wavefunction().mixed),
        "the driver's step count": digest(driver.step_count),
        _SHAPES: digest({key: (x.shape, str(x.dtype)) for key, x in shapes.items()}),
        _MODEL: traced(internals.network_of(state), state.variables, rows),
        "the Hamiltonian": digest(_operator(internals.hamiltonian_of(driver))),
        "the rule": digest(_rule(driver)),
        _OPTIMIZER: digest(
            [traced(driver.optimizer.update, parameters, optimizer_state, parameters), injected]
        ),
        "the chain count": digest(getattr(sampler, "n_chains", None)),
        "the sample count": digest(getattr(state, "n_samples", None)),
        "the sampler": digest([_settings(sampler), getattr(state, "n_discard_per_chain", None)]),
    }


def of_callback(callback: object) -> str:
    """Its code and plain settings. Lists and the like hold what it has seen, which a resumed script has not."""
    code: object = type(callback)
    held = attributes(callback)
    if isinstance(callback, FunctionType):
        code, held = callback.__code__, variables(callback)
    return digest([code, {key: value for key, value in held.items() if isinstance(value, Number | str)}])


def differences(before: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    return [key for key in {**now, **before} if before.get(key) != now.get(key)]


def named(different: list[str]) -> str:
    follow = (_MODEL, _OPTIMIZER) if _SHAPES in different else ()  # both are traced at those shapes
    return ", ".join(key for key in different if key not in follow)


def _text(value: object) -> str:
    """For objects that show their settings only when printed. A set prints in another order in each process."""
    return "" if isinstance(value, set | frozenset | Mapping | Number) else without_addresses(str(value))


def _operator(operator: nk.operator.AbstractOperator) -> object:
    if isinstance(operator, nk.operator.DiscreteOperator):
        return operator
    if isinstance(operator, nk.operator.Squared):
        return ["squared", _operator(operator.parent)]
    cause = f"cannot tell whether a {type(operator).__name__} has changed, as it lists no matrix elements"
    raise SettingError("checkpoint_every", cause)


def _rule(driver: Driver) -> list[object]:
    rule = getattr(driver, "rule", None)
    keywords = [getattr(driver, key, None) for key in ("diag_shift", "momentum", "proj_reg", "mode")]
    solvers = [_settings(getattr(driver, "preconditioner", None)), internals.solver_of(driver)]
    return [type(rule), attributes(rule), getattr(rule, "revision", None), *keywords, *solvers]


def _settings(part: object) -> object:
    if isinstance(part, FunctionType):
        return part
    return [type(part), {key: x for key, x in attributes(part).items() if key not in _NOT_SETTINGS}]
