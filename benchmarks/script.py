"""A contender as a user's plain script. It sets nothing up, and the parameters stay where they start."""

from typing import Any

import numpy as np

from benchmarks.paired import turn_off
from benchmarks.serving import Answer, serve

SHIFT = 1e-3


def with_netket(name: str, driver_of: str, chunk: int | None = None, **options: Any) -> dict[str, Answer]:
    import jax
    import netket as nk
    import optax
    from jax.flatten_util import ravel_pytree

    import srlab
    from benchmarks.networks import SCRIPTS

    hamiltonian, sampler, model = SCRIPTS[name]()
    sampler, n = sampler.replace(chunk_size=chunk), sampler.n_chains
    state = nk.vqs.MCState(
        sampler, model, n_samples=n, n_discard_per_chain=0, chunk_size=chunk, seed=0, sampler_seed=1
    )
    make = srlab.VMC if driver_of == "srlab" else nk.driver.VMC_SR
    driver = make(hamiltonian, optax.sgd(0.0), variational_state=state, diag_shift=SHIFT, **options)
    updates = []

    def update() -> dict[str, Any]:
        log = nk.logging.RuntimeLog()
        driver.run(1, log, show_progress=False)
        jax.block_until_ready(driver.state.parameters)
        updates[1:] = [driver._dp]  # the first and the last
        own = log.data.get("sr", {})
        return {
            "phases": {
                k.removeprefix("seconds_"): float(v.values[0]) for k, v in own.items() if "seconds" in k
            }
        }

    return {"update": update, "first": lambda: {"update": np.asarray(ravel_pytree(updates[0])[0]).tolist()}}


def with_quantax(chunk: int | None = None, dtype: str = "float64") -> dict[str, Answer]:
    """Its own RBM of that width, without the visible bias, and sweeps as long as NetKet's."""
    import jax
    import quantax as qtx

    jax.config.update("jax_enable_x64", True)
    qtx.set_default_dtype(np.dtype(dtype).type)
    sites = qtx.sites.Square(6, Nparticles=(18, 18)).Nsites
    hamiltonian = qtx.operator.Heisenberg(J=[1.0, 0.5], n_neighbor=[1, 2], msr=True)
    state = qtx.state.Variational(
        qtx.model.RBM_Dense(4 * sites, dtype=np.dtype(dtype).type), max_parallel=chunk
    )
    sampler = qtx.sampler.SpinExchange(state, 1024, thermal_steps=sites, sweep_steps=sites, n_neighbor=[1, 2])
    optimizer = qtx.optimizer.SR(state, hamiltonian, solver=qtx.optimizer.auto_shift_eig(0.0, SHIFT))

    def update() -> dict[str, Any]:
        state.update(0.0 * optimizer.get_step(sampler.sweep()))
        jax.block_until_ready(state.model)
        return {}

    return {"update": update}


def prepare(spec: dict[str, Any]) -> dict[str, Answer]:
    turn_off(spec.get("without"))
    if spec["library"] == "quantax":
        return with_quantax(**spec.get("settings", {}))
    return with_netket(spec["workload"], spec["library"], **spec.get("settings", {}))


if __name__ == "__main__":
    serve(prepare)
