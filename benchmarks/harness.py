"""Workers in processes of their own, timed in turn."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import click

CORES = len(os.sched_getaffinity(0))
DOUBLE, MIXED = ["compute.precision=double"], ["compute.precision=mixed"]


class Worker:
    def __init__(
        self, label: str, module: str = "worker", env: dict[str, str] | None = None, /, **spec: Any
    ) -> None:
        self.label, self.answers, self._cache = label, [], tempfile.TemporaryDirectory()
        if env is None and spec["kind"] != "peer":
            env = {"OPENBLAS_THREAD_TIMEOUT": "10"}  # as srlab's command line does
        env = (
            os.environ | (env or {}) | {"JAX_COMPILATION_CACHE_DIR": self._cache.name}
        )  # compile time is real
        command = [sys.executable, "-m", f"benchmarks.{module}", json.dumps(spec)]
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

    def is_far_behind(self, other: "Worker") -> bool:
        """By more than compiling could explain, so that further steps would only take time."""
        return self.first["seconds"] > 5 * other.first["seconds"]

    @property
    def seconds(self) -> float:
        return median(answer["seconds"] for answer in self.answers)

    @property
    def least(self) -> float:
        return min(answer["seconds"] for answer in self.answers)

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


def fastest(start: Callable[..., Worker], settings: dict[str, Any], changes: list[dict[str, Any]]) -> Worker:
    """One setting at a time, keeping whatever is faster. The least time counts, as a second step may still compile."""
    best = None
    for change in ({}, *changes):
        try:
            worker = start(**settings | change)
            if best and worker.is_far_behind(best):
                say(f"  search: {worker.label}: {worker.first['seconds']:.3g} s for its first step")
                worker.close()
                continue
            while len(worker.answers) < 2 or sum(answer["seconds"] for answer in worker.answers) < 1:
                worker.time()
            say(f"  search: {worker.label}: {worker.least:.3g} s")
        except ChildProcessError as error:
            say(f"  search: {error}")
            continue
        if best is None or worker.least < best.least:
            best, worker, settings = worker, best, settings | change
        if worker:
            worker.close()
    return best


def interleave(workers: list[Worker], repetitions: int) -> None:
    for worker in workers:
        worker.answers.clear()
    for repetition in range(repetitions):
        for worker in workers[:: (-1) ** repetition]:
            time.sleep(0.3)  # until the last worker's BLAS threads have stopped spinning
            worker.time()
    for worker in workers:
        say(f"  {worker}")
