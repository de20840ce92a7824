"""srlab against NetKet and netket-foundation: interleaved, each contender in its own process."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import click

CORES = len(os.sched_getaffinity(0))
PARTS = ("family", "6x6", "4x4", "rules", "tracking", "paper-tfim", "paper-j1j2")
DOUBLE, MIXED = ["compute.precision=double"], ["compute.precision=mixed"]


class Worker:
    def __init__(self, label: str, **spec: Any) -> None:
        self.label, self.answers, self._cache = label, [], tempfile.TemporaryDirectory()
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": self._cache.name}  # so that compile time is real
        if spec["kind"] != "peer":
            env.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")  # as srlab's command line does
        command = [sys.executable, "-m", "benchmarks.worker", json.dumps(spec)]
        self.process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env
        )
        self.first = self.ask("update")

    def ask(self, question: str) -> dict[str, Any]:
        self.process.stdin.write(question + "\n")
        self.process.stdin.flush()
        line = self.process.stdout.readline()
        if not line:
            raise ChildProcessError(f"{self.label} ended with code {self.process.wait()}")
        return json.loads(line)

    def time(self) -> float:
        self.answers.append(self.ask("update"))
        return self.answers[-1]["seconds"]

    def close(self) -> None:
        self.process.communicate()

    @property
    def seconds(self) -> float:
        return median(answer["seconds"] for answer in self.answers)

    def __str__(self) -> str:
        times = [answer["seconds"] for answer in self.answers]
        spread = f"{self.seconds:.3g} s ({min(times):.3g} to {max(times):.3g})"
        compiling = max(0, self.first["seconds"] - self.seconds)
        return (
            f"{self.label}: {spread}, compile {compiling:.0f} s, peak {self.answers[-1]['peak_gib']:.1f} GiB"
        )


def say(line: object) -> None:
    click.echo(line)
    with Path("reports/bench.txt").open("a") as file:
        print(line, file=file)


def interleave(workers: list[Worker], repetitions: int) -> None:
    for worker in workers:
        worker.answers.clear()
    for repetition in range(repetitions):
        for worker in workers[:: (-1) ** repetition]:
            worker.time()
    for worker in workers:
        say(f"  {worker}")


def tuned_peer(name: str) -> Worker:
    """One setting at a time, keeping whatever is faster."""
    best, settings = None, {"devices": CORES, "chunk": 256, "on_the_fly": False}
    for change in ({}, {"on_the_fly": True}, {"chunk": 64}, {"chunk": 512}, {"devices": 1}):
        tried = settings | change
        own = {key: tried[key] for key in ("chunk", "on_the_fly")}
        try:
            worker = Worker(
                f"peer {tried}", kind="peer", workload=name, devices=tried["devices"], settings=own
            )
            say(f"  search: {worker.label}: {worker.time():.3g} s")
        except ChildProcessError as error:
            say(f"  search: {error}")
            continue
        if best is None or worker.seconds < best.seconds:
            best, worker, settings = worker, best, tried
        if worker:
            worker.close()
    return best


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


def profile(worker: Worker, peaks: dict[str, float], single: tuple[str, ...]) -> None:
    operations, parts = worker.ask("describe")["operations"], []
    for phase in worker.answers[0]["phases"]:
        seconds = median(answer["phases"][phase] for answer in worker.answers)
        peak = peaks["float32" if phase in single else "float64"]
        share = f" ({operations[phase] / seconds / peak:.0%} of peak)" if phase in operations else ""
        parts.append(f"{phase} {seconds:.2g} s{share}")
    say(f"  {worker.label}: {', '.join(parts)}")


def against_peer(name: str, repetitions: int, peaks: dict[str, float]) -> None:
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
    profile(ours[0], peaks, ("local_energies",) if name == "6x6" else ("sampling", "local_energies"))
    say(f"  relative difference of the updates on identical samples: {(difference := peer.ask('compare'))}")
    for worker, updates in [(worker, 1) for worker in ours] + [(worker, 8) for worker in sweep]:
        say(
            f"  => {worker.label}: {updates * peer.seconds / worker.seconds:.1f}x faster than {updates} peer update(s)"
        )
    for worker in [peer, *ours, *sweep]:
        worker.close()
    if not (difference["double"] < 1e-6 and difference["mixed"] < 1e-2):
        raise click.ClickException("the updates do not agree")


def rules(repetitions: int) -> None:
    for rule, base in (("mssr", "bagged"), ("auto", "sr")):
        pair = [
            Worker(r, kind="runner", workload="family", overrides=[f"update.name={r}"]) for r in (rule, base)
        ]
        interleave(pair, 3 * repetitions)
        extra = [a["seconds"] / b["seconds"] - 1 for a, b in zip(*(w.answers for w in pair), strict=True)]
        say(
            f"  => {rule} against {base}: {median(extra):+.1%} ({min(extra):+.1%} to {max(extra):+.1%}), paired"
        )
        for worker in pair:
            worker.close()


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--repetitions", default=5, show_default=True)
def main(parts: tuple[str, ...], repetitions: int) -> None:
    """Run PARTS, or all of them. The output is also appended to reports/bench.txt."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # let OpenBLAS pick its kernels, for everyone
        os.environ.pop(name, None)
    Path("reports").mkdir(exist_ok=True)
    peaks = matrix_peak()
    say(f"{CORES} cores; matrix-multiply peak in GFLOP/s: { {k: round(v / 1e9) for k, v in peaks.items()} }")
    for part in parts or PARTS:
        say(part)
        if part == "rules":
            rules(repetitions)
        elif part == "tracking":
            worker = Worker(part, kind="tracked", workload="desk")
            on, off = worker.first["on"], worker.first["off"]
            say(f"  => on {on:.1f} s, off {off:.1f} s: {on / off - 1:+.1%}")
            worker.close()
        elif part.startswith("paper"):
            worker = Worker(part, kind="runner", workload=part, overrides=MIXED)
            planned, first = worker.ask("describe")["plan"]["estimated_memory_gib"], worker.first
            say("  " + ", ".join(f"{phase} {seconds:.0f} s" for phase, seconds in first["phases"].items()))
            say(
                f"  => {first['seconds']:.0f} s with compilation, peak {first['peak_gib']:.1f} GiB, planned {planned} GiB"
            )
            worker.close()
        else:
            against_peer(part, repetitions, peaks)


main()
