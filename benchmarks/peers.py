"""One whole update by srlab, against the peer at its defaults and at its best."""

import time
from statistics import median

import click

from benchmarks.harness import CORES, DOUBLE, MIXED, Worker, fastest, interleave, say


def tuned_peer(name: str) -> Worker:
    def start(devices: int, **own: object) -> Worker:
        return Worker(
            f"peer on {devices} device(s), {own}", kind="peer", workload=name, devices=devices, settings=own
        )

    changes = [{"on_the_fly": True}, {"chunk": 64}, {"chunk": 512}, {"devices": 1}]
    return fastest(start, {"devices": CORES, "chunk": 256, "on_the_fly": False}, changes)


def matrix_peak() -> dict[str, float]:
    import numpy as np

    peaks = {}
    for dtype in ("float32", "float64"):
        a, times = np.ones((3000, 3000), dtype), []
        b = a.copy()
        for _ in range(4):
            start = time.perf_counter()
            np.matmul(a, b)
            times.append(time.perf_counter() - start)
        peaks[dtype] = 2 * len(a) ** 3 / min(times)
    return peaks


def profile(worker: Worker, peaks: dict[str, float]) -> None:
    operations, parts = worker.ask("describe")["operations"], []
    for phase in worker.answers[0]["phases"]:
        seconds = median(answer["phases"][phase] for answer in worker.answers)
        peak = peaks["float64" if phase == "solve" else "float32"]
        share = f" ({operations[phase] / seconds / peak:.0%} of peak)" if phase in operations else ""
        parts.append(f"{phase} {seconds:.2g} s{share}")
    say(f"  {worker.label}: {', '.join(parts)}")


def against_peer(name: str, repetitions: int) -> None:
    peaks = matrix_peak()
    say(f"  matrix-multiply peak in GFLOP/s: { {k: round(v / 1e9) for k, v in peaks.items()} }")
    try:
        default = Worker("peer at its defaults", kind="peer", workload=name, devices=1)
        default.time()
        say(f"  {default} (one run, apart: it needs the memory)")
        default.close()
    except ChildProcessError as error:
        say(f"  {error}")
    peer = tuned_peer(name)
    own = {"kind": "driver", "settings": {"chunk": 128}} if name == "6x6" else {"kind": "runner"}
    ours = [Worker(f"srlab {p[0][18:]}", workload=name, overrides=p, **own) for p in (MIXED, DOUBLE)]
    sweep = [Worker("srlab sweep", kind="sweep", workload=name)] if name == "family" else []
    interleave([peer, *ours, *sweep], repetitions)
    profile(ours[0], peaks)
    say(f"  relative difference of the updates on identical samples: {(difference := peer.ask('compare'))}")
    for worker, updates in [(worker, 1) for worker in ours] + [(worker, 8) for worker in sweep]:
        say(
            f"  => {worker.label}: {updates * peer.seconds / worker.seconds:.1f}x faster than {updates} peer update(s)"
        )
    for worker in [peer, *ours, *sweep]:
        worker.close()
    if not (difference["double"] < 1e-6 and difference["mixed"] < 1e-2):
        raise click.ClickException("the updates do not agree")
