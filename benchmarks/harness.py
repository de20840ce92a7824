"""Workers in processes of their own, timed in turn."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import click

CORES = len(os.sched_getaffinity(0))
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
