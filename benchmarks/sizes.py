"""Time and memory as problems grow, and how well `srlab plan` foresees the memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import click

from benchmarks.harness import MIXED, Worker, interleave, say

_BRIEF = ["train.steps=4", "train.checkpoint_every=2", "sampling.burn_in=2", "evaluation.n_samples=2048"]
_ONE_CHECKPOINT = ["diagnostics.n_checkpoints=1", "diagnostics.burn_in=2"]
_SIX = ["j1j2-train", "system.size=[6,6]", "model.width=32", "train.ramp=[]", "sampling.n_samples=1024"]
_PLANNED = [
    ["tfim-train"],
    ["tfim-train", "model.width=32", "sampling.n_samples=8192"],
    ["tfim-train", "model.width=32", "sampling.n_samples=6144", "update.name=mssr"],
    ["tfim-train", "model.width=32", "sampling.n_samples=6144", "update.name=mssr", "compute.memory_gib=2.5"],
    ["tfim-ablation", *_ONE_CHECKPOINT],
    ["j1j2-train"],
    ["j1j2-train", "train.ramp=[]"],
    [*_SIX, "update.name=auto"],
]


class Usage(NamedTuple):
    seconds: float
    peak_gib: float
    output: str


def srlab(*arguments: str, cache: str | None = None) -> Usage:
    """The command line, on a fresh store."""
    env = os.environ | ({"JAX_COMPILATION_CACHE_DIR": cache} if cache else {})
    env.pop("MLFLOW_TRACKING_URI", None)
    env.pop("SRLAB_OPTUNA_STORAGE", None)
    with tempfile.TemporaryDirectory() as folder:
        out, err, start = Path(folder, "out"), Path(folder, "err"), time.perf_counter()
        with out.open("w") as stdout, err.open("w") as stderr:
            command = [sys.executable, "-m", "srlab", *arguments]
            process = subprocess.Popen(command, cwd=folder, env=env, stdout=stdout, stderr=stderr)
            _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            raise click.ClickException(f"srlab {' '.join(arguments)} failed:\n{err.read_text()}")
        return Usage(time.perf_counter() - start, usage.ru_maxrss / 2**20, out.read_text())


def paper(name: str) -> None:
    worker = Worker(name, kind="runner", workload=name, overrides=MIXED)
    planned, first = worker.ask("describe")["plan"]["estimated_memory_gib"], worker.first
    say("  " + ", ".join(f"{phase} {seconds:.0f} s" for phase, seconds in first["phases"].items()))
    say(
        f"  => {first['seconds']:.0f} s with compilation, peak {first['peak_gib']:.1f} GiB, planned {planned} GiB"
    )
    worker.close()


def plan() -> None:
    for arguments in _PLANNED:
        # The ramp's last phase is brought forward, so that a brief run reaches it.
        ramp = ["train.ramp=[{start: 2, symmetry: translations_c4}]"] if arguments == ["j1j2-train"] else []
        whole = [*arguments, *_BRIEF, *ramp]
        planned = json.loads(srlab("plan", *whole, "--json").output)["estimated_memory_gib"]
        peak = srlab("run", *whole).peak_gib
        say(f"  {' '.join(arguments)}: planned {planned} GiB, peak {peak:.2f}, {planned / peak - 1:+.0%}")


def tenfold(repetitions: int) -> None:
    for kind, key, size in (
        ("runner", "sampling.n_samples", 768),
        ("sweep", "diagnostics.n_validation", 10240),
    ):
        pair = [
            Worker(f"{key}={n}", kind=kind, workload="desk", overrides=[f"{key}={n}"])
            for n in (size, 10 * size)
        ]
        interleave(pair, repetitions)
        for worker in pair:
            phases = worker.answers[-1].get("phases", {})
            say(f"  {worker.label}: " + ", ".join(f"{phase} {time:.2g} s" for phase, time in phases.items()))
            worker.close()
        say(f"  => ten times {key}: {pair[1].seconds / pair[0].seconds:.1f} times the time")
    for steps in (400, 4000):
        with tempfile.TemporaryDirectory() as cache:
            used = srlab(
                "run", "tfim-train", f"train.steps={steps}", "evaluation.n_samples=2048", cache=cache
            )
        say(f"  => {steps} steps, as a whole command: {used.seconds:.0f} s, peak {used.peak_gib:.2f} GiB")


def start() -> None:
    with tempfile.TemporaryDirectory() as cache:
        for label in ("first", "second"):
            say(f"  => {label} start: {srlab('run', 'tfim-train', *_BRIEF, cache=cache).seconds:.1f} s")
