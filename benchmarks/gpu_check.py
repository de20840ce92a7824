"""Is srlab right on this GPU, and how fast is it? It uses only srlab's public names and its command line.

JAX is imported inside the parts, as a process that has used a GPU keeps most of its memory.
"""

import csv
import json
import math
import multiprocessing
import os
import platform
import resource
import runpy
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import chdir, redirect_stdout
from functools import partial
from importlib.metadata import version
from io import StringIO
from multiprocessing.connection import Connection
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import click

import srlab

Figures = dict[str, Any]
Part = Callable[["Size"], Iterator[Figures]]  # it yields figures as it has them, so that a failure loses none
TOLERANCE = 1e-8  # of the change in the parameters
_SERVERS = ("MLFLOW_", "SRLAB_OPTUNA_STORAGE")  # a check must not write to the user's own
_TWO_UPDATES = (
    "train={steps: 2, ramp: []}",
    "sampling.burn_in=0",
    "evaluation={n_samples: 256, n_fields: 2, length: 8, sweeps: 1, burn_in: 0}",
)


class Size(NamedTuple):
    compared: tuple[str, ...]  # networks, for parity
    timed: tuple[str, ...]
    n_samples: int  # of a timed update
    tunings: tuple[dict[str, Any], ...]  # of NetKet
    jobs: dict[str, tuple[str, ...]]  # the arguments of `srlab run`, by part


FULL = Size(
    compared=("rbm", "backflow"),
    timed=("mlp", "cnn"),
    n_samples=4096,
    tunings=(
        {"on_the_fly": False},
        {"on_the_fly": False, "chunk": 2048},
        {"on_the_fly": True, "chunk": 2048},
    ),
    jobs={
        "main-job": ("tfim-ablation",),
        "paper-tfim": ("tfim-train", "scale=paper"),
        "paper-j1j2": ("j1j2-train", "scale=paper"),
    },
)
_SMALL = ("scale=smoke", "model={name: rbm, alpha: 1}", "sampling.n_samples=64")
TINY = Size(
    compared=("chain",),
    timed=("chain",),
    n_samples=64,
    tunings=({"on_the_fly": False},),
    jobs={
        "main-job": ("tfim-ablation", *_SMALL, "diagnostics={n_checkpoints: 1, repeats: 2, extra: []}"),
        "paper-tfim": ("tfim-train", *_SMALL),
        "paper-j1j2": ("j1j2-train", *_SMALL),
    },
)


class Failed(Exception):
    """A check that does not hold."""


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Failed(otherwise)


def _driver(make: Any, network: str, n_samples: int | None = None, chunk: int | None = None, **options: Any):
    """The same seeds each time, so that any two drivers should take the same steps."""
    import netket as nk
    import optax

    from benchmarks.networks import SCRIPTS

    if network == "chain":
        hilbert, model = nk.hilbert.Spin(0.5, 8), nk.models.RBM()
        hamiltonian = nk.operator.IsingJax(hilbert, nk.graph.Chain(8), h=1.0)
        sampler = nk.sampler.MetropolisLocal(hilbert, n_chains=64)
    else:
        hamiltonian, sampler, model = SCRIPTS[network]()
    n = n_samples or sampler.n_chains
    sampler = nk.sampler.MetropolisSampler(sampler.hilbert, sampler.rule, n_chains=n)
    state = nk.vqs.MCState(
        sampler, model, n_samples=n, n_discard_per_chain=0, chunk_size=chunk, seed=0, sampler_seed=1
    )
    return make(hamiltonian, optax.sgd(1e-3), variational_state=state, diag_shift=1e-3, **options)


def _change(driver: Any, steps: int) -> Any:
    """In the parameters. Reading it waits for the GPU."""
    import numpy as np
    from jax.flatten_util import ravel_pytree

    before = np.array(ravel_pytree(driver.state.parameters)[0])
    driver.run(steps, out=None, show_progress=False)
    return np.array(ravel_pytree(driver.state.parameters)[0]) - before


def _agreement(network: str, ours: Any, theirs: Any) -> Iterator[Figures]:
    difference = math.dist(ours, theirs) / math.hypot(*theirs)
    yield {f"{network}/difference": difference}
    _require(difference < TOLERANCE, f"on {network}, srlab.VMC and VMC_SR differ by over {TOLERANCE:g}")


def _seconds(driver: Any) -> float:
    start = time.perf_counter()
    _change(driver, 1)
    return time.perf_counter() - start


def _command(*arguments: str) -> str:
    """In this process, where JAX can be asked for the peak of its memory afterwards."""
    with patch("sys.argv", ["srlab", *arguments]), redirect_stdout(StringIO()) as output:
        try:
            runpy.run_module("srlab", run_name="__main__")
        except SystemExit as end:
            _require(not end.code, f"srlab {' '.join(arguments)} ended with {end.code}")
    return output.getvalue()


def _peak_gib() -> Figures:
    import jax

    figures = {"host_peak_gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}
    if jax.default_backend() != "cpu":
        figures["gpu_peak_gib"] = max(d.memory_stats()["peak_bytes_in_use"] for d in jax.devices()) / 2**30
    return figures


def machine(size: Size) -> Iterator[Figures]:
    import jax

    yield {"devices": [device.device_kind for device in jax.devices()], "python": platform.python_version()}
    yield {name: version(name) for name in ("jax", "netket", "srlab")}
    _require(size == TINY or jax.default_backend() == "gpu", "JAX sees no GPU; --tiny runs on a CPU")


def parity(size: Size) -> Iterator[Figures]:
    import netket as nk

    for network in size.compared:
        ours, theirs = (_change(_driver(make, network), 3) for make in (srlab.VMC, nk.driver.VMC_SR))
        yield from _agreement(network, ours, theirs)


def diagnosis(size: Size) -> Iterator[Figures]:
    driver = _driver(srlab.VMC, size.compared[0])
    driver.state.sample(n_discard_per_chain=20)
    found = srlab.diagnose(driver.state, driver.hamiltonian, shifts=[1e-4, 1e-2, 1], repeats=3, seed=0)
    residual, none = float(found.to_dataframe()["residual"].min(skipna=False)), found.no_update_residual
    yield {"best_shift": found.best_shift, "residual": residual, "no_update_residual": float(none)}
    _require(residual < none, "no shift beats making no update")


def main_job(size: Size) -> Iterator[Figures]:
    _command("run", *size.jobs["main-job"], "name=main-job")
    errors = srlab.load("main-job").metrics["relative_error"].abs()
    first, last = float(errors.iloc[0]), float(errors.tail(10).mean(skipna=False))
    with Path("reports/main-job/ablation.csv").open() as file:
        residuals = {row["method"]: float(row["residual"]) for row in csv.DictReader(file)}
    yield {"first_relative_error": first, "last_relative_error": last, **_peak_gib()}
    yield {f"residual/{method}": residuals[method] for method in ("none", "sr", "mssr")}
    _require(last < first / 3, "training did not cut the energy's error to a third")
    _require(residuals["mssr"] < residuals["none"], "MS-SR does not beat making no update")


def paper(name: str, size: Size) -> Iterator[Figures]:
    """The first update compiles, and the second is timed."""
    arguments = (*size.jobs[name], *_TWO_UPDATES, f"name={name}", "compute.host_devices=1")
    plan = json.loads(_command("plan", *arguments, "--json"))
    yield {"n_parameters": plan["n_parameters"], "planned_gib": plan["estimated_memory_gib"]}
    _command("run", *arguments)
    update = srlab.load(name).metrics.iloc[-1]
    yield {**update[["energy", "update_norm"]], **update.filter(like="seconds/"), **_peak_gib()}
    _require(0 < update["update_norm"] < math.inf, "the update is zero or not finite")


def speed(size: Size) -> Iterator[Figures]:
    """Medians of whole updates, taken in turn. The ratio is reported, and not judged."""
    import jax
    import netket as nk

    for network in size.timed:
        ours, peers = _driver(srlab.VMC, network, size.n_samples), {}
        first = _change(ours, 1)
        for tuning in size.tunings:
            peer = _driver(nk.driver.VMC_SR, network, size.n_samples, use_ntk=True, **tuning)
            try:
                peers[json.dumps(tuning)] = peer, _change(peer, 1)
            except jax.errors.JaxRuntimeError as error:  # a setting may need more memory than there is
                yield {f"{network}/skipped {tuning}": str(error).splitlines()[0]}
        _require(bool(peers), f"NetKet ran {network} with none of its settings")
        best = min(peers, key=lambda tuning: min(_seconds(peers[tuning][0]) for _ in range(3)))
        tuned, expected = peers[best]
        _change(ours, 1)  # a second step may still compile
        own, theirs = zip(*((_seconds(ours), _seconds(tuned)) for _ in range(5)), strict=True)
        yield {f"{network}/srlab_seconds": list(own), f"{network}/netket_seconds": list(theirs)}
        yield {f"{network}/netket_settings": best, f"{network}/speed_up": median(theirs) / median(own)}
        yield from _agreement(network, first, expected)


# With each part's share of the time.
PARTS: dict[str, tuple[Part, int]] = {
    "parity": (parity, 2),
    "diagnose": (diagnosis, 1),
    "paper-tfim": (partial(paper, "paper-tfim"), 2),
    "paper-j1j2": (partial(paper, "paper-j1j2"), 2),
    "speed": (speed, 3),
    "main-job": (main_job, 6),
}


def _attempt(part: Part, size: Size, folder: str, tell: Callable[[Figures], object]) -> None:
    own = {name: value for name, value in os.environ.items() if not name.startswith(_SERVERS)}
    with patch.dict(os.environ, own, clear=True), chdir(folder):
        try:
            for figures in part(size):
                tell(figures)
        except Failed as failure:
            tell({"failure": str(failure)})
        except Exception as error:
            traceback.print_exc()
            tell({"failure": f"{type(error).__name__}: {error}"})


def _child(part: Part, size: Size, folder: str, pipe: Connection) -> None:
    _attempt(part, size, folder, pipe.send)


def _isolated(part: Part, size: Size, folder: str, seconds: float) -> Figures:
    """In a process of its own, which has its own peak of memory and may crash or hang."""
    context, figures, deadline = multiprocessing.get_context("spawn"), {}, time.monotonic() + seconds
    received, sent = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(part, size, folder, sent))
    process.start()
    sent.close()
    try:
        while received.poll(max(0, deadline - time.monotonic())):
            figures |= received.recv()
        figures.setdefault("failure", f"not finished in {seconds:.0f} s; --minutes allows more")
    except EOFError:
        process.join(10)
        if process.exitcode:
            figures.setdefault("failure", f"its process ended with code {process.exitcode}")
    finally:
        process.kill()
        process.join()
    return figures


def _run(name: str, part: Part, size: Size, seconds: float | None) -> Figures:
    """Without a time limit, in this process."""
    start, figures = time.monotonic(), {}
    with tempfile.TemporaryDirectory() as folder:
        if seconds is None:
            _attempt(part, size, folder, figures.update)
        else:
            figures = _isolated(part, size, folder, seconds)
    figures["wall_seconds"] = time.monotonic() - start
    click.echo(f"{name}: {'FAILED' if 'failure' in figures else 'passed'}")
    for key, value in figures.items():
        click.echo(f"  {key}: {value:.4g}" if isinstance(value, float) else f"  {key}: {value}")
    return figures


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--tiny", is_flag=True, help="Sizes for a CPU.")
@click.option("--minutes", default=9.5, show_default=True, type=click.FloatRange(0, min_open=True))
@click.option("--in-process", is_flag=True, help="For a debugger: no time limit, and peaks carry over.")
@click.option("--out", default="reports/gpu-check.json", show_default=True, type=click.Path(path_type=Path))
def main(parts: tuple[str, ...], tiny: bool, minutes: float, in_process: bool, out: Path) -> None:
    """Run PARTS, or all of them, within so many minutes. The exit code is 1 if any fails."""
    size, deadline, results = TINY if tiny else FULL, time.monotonic() + 60 * minutes, {}
    waiting = {"machine": (machine, 1)} | {name: PARTS[name] for name in parts or PARTS}
    out.parent.mkdir(parents=True, exist_ok=True)
    for name, (part, share) in list(waiting.items()):
        # Up to twice its share of what is left, so that one that hangs leaves time for the rest.
        allowed = max(0, deadline - time.monotonic()) * min(
            1, 2 * share / sum(n for _, n in waiting.values())
        )
        del waiting[name]
        results[name] = _run(name, part, size, None if in_process else allowed)
        out.write_text(json.dumps(results, indent=2) + "\n")
        if "failure" in results["machine"]:  # the paper's sizes would swamp a CPU
            break
    failed = [name for name, figures in results.items() if "failure" in figures]
    click.echo(f"Failed: {', '.join(failed) or 'none'}. Figures: {out}")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
