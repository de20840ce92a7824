"""One whole SR step on a projected determinant of pair amplitudes, in a plain script: against peers, and at size."""

from functools import partial
from statistics import mean, median
from typing import Any

import click
import numpy as np

from benchmarks.harness import CORES, Worker, fastest, interleave, say
from benchmarks.serving import Answer, serve

SAMPLES, SHIFT = 256, 1e-3
# Only peers get these. With fewer threads, two batches of inverses wait for each other for ever.
_HELPFUL = {"OPENBLAS_THREAD_TIMEOUT": "10", "NPROC": str(8 * CORES)}


def problem(side: int, determinants: int, is_whole: bool, n_chains: int, chunk: int) -> tuple[Any, Any]:
    import netket as nk

    import srlab

    lattice, spins = nk.graph.Square(side, max_neighbor_order=2), nk.hilbert.Spin(0.5, side**2, total_sz=0)
    hamiltonian = nk.operator.Heisenberg(
        spins, lattice, J=[1.0, 0.5], sign_rule=[False, False]
    ).to_jax_operator()
    sector = {"momentum": [0, 0], "irrep": "A1" if is_whole else None, "spin_inversion": 1}
    model = srlab.pairs(
        hamiltonian, nk.graph.Square(side), determinants=determinants, jastrow=False, **sector
    )
    sampler = nk.sampler.MetropolisExchange(spins, graph=lattice, n_chains=n_chains, chunk_size=chunk)
    options = {
        "n_samples": SAMPLES,
        "n_discard_per_chain": 0,
        "chunk_size": chunk,
        "seed": 0,
        "sampler_seed": 1,
    }
    return hamiltonian, nk.vqs.MCState(sampler, model, **options)


def _by_driver(
    library: str,
    side: int = 6,
    determinants: int = 1,
    is_whole: bool = False,
    precision: str = "double",
    chunk: int = 16,
) -> Answer:
    import jax
    import netket as nk
    import optax

    import srlab

    hamiltonian, state = problem(side, determinants, is_whole, 16, chunk)
    options = {"variational_state": state, "diag_shift": SHIFT}
    if library == "srlab":
        driver = srlab.VMC(hamiltonian, optax.sgd(0.0), precision=precision, **options)
    else:
        driver = nk.driver.VMC_SR(hamiltonian, optax.sgd(0.0), mode="real", on_the_fly=False, **options)

    def update() -> dict[str, Any]:
        log = nk.logging.RuntimeLog()
        driver.run(1, log, show_progress=False)
        jax.block_until_ready(state.parameters)
        seconds = {k: float(v.values[0]) for k, v in log.data.get("sr", {}).items() if "seconds" in k}
        return {"energy": float(log["Energy"].Mean[0].real), "terms": state.model.n_terms, "phases": seconds}

    return update


def _by_quantax(chunk: int, dtype: str) -> Answer:
    amplitudes = np.asarray(problem(6, 1, False, 16, 16)[1].parameters["pairs"], dtype).reshape(36, 36)
    amplitudes = amplitudes * np.resize(np.int8([1, -1]), (36, 1))  # its own sign for each up spin
    import jax
    import quantax as qtx

    jax.sharding.set_mesh(None)  # NetKet's
    qtx.set_default_dtype(np.dtype(dtype).type)
    sites = qtx.sites.Square(6, Nparticles=(18, 18)).Nsites
    group = qtx.symmetry.TransND() @ qtx.symmetry.SpinInverse()
    model = qtx.model.SingletPair(jax.numpy.asarray(amplitudes))
    state = qtx.state.Variational(model, symm=group, max_parallel=chunk)
    hamiltonian = qtx.operator.Heisenberg(J=[1.0, 0.5], n_neighbor=[1, 2])
    sampler = qtx.sampler.SpinExchange(
        state, SAMPLES, thermal_steps=3 * sites, sweep_steps=sites, n_neighbor=[1, 2]
    )
    optimizer = qtx.optimizer.SR(state, hamiltonian, solver=qtx.optimizer.auto_shift_eig(0.0, SHIFT))

    def update() -> dict[str, Any]:
        state.update(0.0 * optimizer.get_step(sampler.sweep()))
        jax.block_until_ready(state.model)
        return {"energy": float(np.real(optimizer.energy))}

    return update


def _worker(label: str, **settings: Any) -> Worker:
    return Worker(label, "pairs", {}, library="srlab", settings=settings)


def _peer(name: str, devices: int, **settings: Any) -> Worker:
    label, env = f"{name}, {devices} devices, {settings}", _HELPFUL | {"JAX_NUM_CPU_DEVICES": str(devices)}
    return Worker(label, "pairs", env, library=name.lower(), settings=settings)


def against_peers(repetitions: int) -> None:
    """The same amplitudes under translations and spin inversion, which give 72 images."""
    ours = [_worker(f"srlab, {each}", precision=each) for each in ("double", "mixed")]
    searched = [{"devices": 1}, {"chunk": 8}, {"chunk": 64}]
    peers = [
        fastest(
            partial(_peer, "Quantax"),
            {"devices": CORES, "chunk": 16, "dtype": "float32"},
            [*searched, {"dtype": "float64"}],
        ),
        fastest(partial(_peer, "NetKet"), {"devices": CORES, "chunk": 16}, searched),
    ]
    for worker in [*ours, *peers]:
        worker.time()
    interleave([*ours, *peers], repetitions)
    energies = [mean(answer["energy"] for answer in worker.answers) for worker in [*ours, *peers]]
    say(f"  energies: {np.round(energies, 2)}")
    for peer in peers:
        say(
            f"  => {' and '.join(f'{peer.seconds / own.seconds:.0f}x' for own in ours)} as fast as {peer.label}"
        )
    for worker in [*ours, *peers]:
        worker.close()
    if np.ptp(energies) > 0.01 * abs(mean(energies)):
        raise click.ClickException("the energies do not agree")


def at_size(repetitions: int) -> None:
    for side, determinants, is_whole in (
        (6, 1, False),
        (6, 1, True),
        (6, 4, True),
        (8, 1, True),
        (10, 1, True),
    ):
        worker = _worker("", side=side, determinants=determinants, is_whole=is_whole, precision="mixed")
        seconds, terms = median(worker.time() for _ in range(repetitions)), worker.first["terms"]
        share = median(answer["phases"]["seconds_sampling"] / answer["seconds"] for answer in worker.answers)
        each = 1e6 * CORES * seconds / SAMPLES / terms
        say(
            f"  {side}x{side}, {terms} terms: {seconds:.3g} s, {each:.2f} µs of a core each, {share:.0%} in the kernel"
        )
        worker.close()


def prepare(spec: dict[str, Any]) -> dict[str, Answer]:
    is_quantax = spec["library"] == "quantax"
    return {
        "update": _by_quantax(**spec["settings"])
        if is_quantax
        else _by_driver(spec["library"], **spec["settings"])
    }


if __name__ == "__main__":
    serve(prepare)
