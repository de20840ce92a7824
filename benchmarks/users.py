"""One whole SR step in a plain script, on the networks that users bring."""

from statistics import median
from typing import Any

import click
import numpy as np

from benchmarks.harness import CORES, Worker, fastest, interleave, say

NETWORKS = ("rbm", "mlp", "backflow", "cnn", "cnn-float32", "gcnn")


def script(label: str, library: str, name: str, devices: int = 1, **settings: Any) -> Worker:
    """srlab gets no setting at all. A peer may also have the variables that help it."""
    helpful = {"JAX_NUM_CPU_DEVICES": str(devices), "OPENBLAS_THREAD_TIMEOUT": "10"}
    env = helpful if settings or devices > 1 else {}
    return Worker(label, "script", env, library=library, workload=name, settings=settings)


def _netket(name: str) -> Worker:
    first = {"devices": CORES, "chunk": 256, "use_ntk": True, "on_the_fly": False}
    if name == "backflow":  # its logarithm is complex, but only for the sign
        first["mode"] = "real"
    changes = [{"on_the_fly": True}, {"chunk": 64}, {"chunk": 512}, {"devices": 1}]
    return fastest(lambda **tried: script(f"NetKet {tried}", "netket", name, **tried), first, changes)


def _quantax(name: str) -> Worker:
    changes = [{"chunk": 512}, {"chunk": 8192}, {"devices": 1}]
    first = {"devices": CORES, "chunk": 2048}
    return fastest(lambda **tried: script(f"Quantax {tried}", "quantax", name, **tried), first, changes)


def against_peers(name: str, repetitions: int) -> None:
    ours, default = script("srlab", "srlab", name), script("NetKet at its defaults", "netket", name)
    peers = [tuned := _netket(name)]
    if default.is_far_behind(tuned):
        say(f"  {default.label}: {default.first['seconds']:.3g} s for its first step")
    else:
        peers.append(default)
    if name == "rbm":
        peers += [_quantax(name), script("Quantax in its default float32", "quantax", name, dtype="float32")]
    for worker in [ours, *peers]:
        worker.time()  # a second step may still compile
    interleave([ours, *peers], repetitions)
    _profile(ours)
    for peer in peers:
        say(f"  => {peer.seconds / ours.seconds:.1f}x faster than {peer.label}")
    quickest = min(worker.first["seconds"] for worker in (tuned, default))
    say(f"  => first step: {ours.first['seconds']:.1f} s against NetKet's {quickest:.1f} s")
    found, expected = (np.array(worker.ask("first")["update"]) for worker in (ours, default))
    difference = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    say(f"  relative difference of the first updates, each from its own sampling: {difference:.1g}")
    for worker in {ours, default, *peers}:
        worker.close()
    if not difference < (1e-2 if "float32" in name else 1e-8):
        raise click.ClickException("the updates do not agree")


def million() -> None:
    ours = script("srlab", "srlab", "million")
    interleave([ours], 2)
    _profile(ours)
    ours.close()


def _profile(worker: Worker) -> None:
    phases = {
        key: median(answer["phases"][key] for answer in worker.answers) for key in worker.first["phases"]
    }
    say(f"  {worker.label}: " + ", ".join(f"{key} {1000 * value:.0f} ms" for key, value in phases.items()))
