"""srlab against itself, over interleaved pairs: without each speed trick, and in another checkout."""

import math
from contextlib import chdir
from pathlib import Path
from statistics import quantiles
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.harness import DOUBLE, MIXED, Worker, interleave, say
from benchmarks.users import NETWORKS


class Trick(NamedTuple):
    rows: tuple[str, ...]  # where it should pay
    name: str  # as `module:attribute`
    plain: Any  # in place of that


def _never(*_: object) -> None:
    return None


def _same(value: Any) -> Any:
    return value


def _fresh_memory(_: object, shape: tuple[int, ...], dtype: type = float) -> Any:
    return np.empty(shape, dtype)


_PROGRAMS = "srlab.compute.programs"
TRICKS = {
    "quick exchanges": Trick(("rbm",), "srlab.sampling.metropolis:with_quick_moves", _same),
    "one BLAS thread": Trick(("rbm",), "srlab.regression.blas_threads:_WORTH_THREADS", 0),
    "factored layers": Trick(("rbm",), "srlab.regression.layers:_LEAST_WORK", math.inf),
    "chunks for the cache": Trick(
        ("cnn-wide",), "srlab.sampling.wavefunction:Wavefunction.cpu_chunk", lambda _: 128
    ),
    "amplitude only": Trick(("backflow",), "srlab.regression.ridge:lacks_phase", _never),
    "batched determinants": Trick(("slater",), f"{_PROGRAMS}.determinant:applies", _never),
    "complex series": Trick(("rbm-complex",), f"{_PROGRAMS}.elementary:replacement", _never),
    "complex products": Trick(("rbm-complex",), f"{_PROGRAMS}.rewriting:is_complex_product", _never),
    "stored transposes": Trick(("family, double",), f"{_PROGRAMS}.rewriting:_transposes_weights", _never),
    "early real parts": Trick(("gcnn",), f"{_PROGRAMS}.complex_values:_DEEPEST", 0),
    "banded convolutions": Trick(("cnn",), f"{_PROGRAMS}.convolution:_cost_of_patches", lambda _: 0),
    "padding as a view": Trick(("cnn",), f"{_PROGRAMS}.rewriting:views", lambda _: {}),
    "bias apart": Trick(("cnn-float32",), f"{_PROGRAMS}.rewriting:_biased_convolution", _never),
    "sums as products": Trick(("cnn-float32",), f"{_PROGRAMS}.rewriting:_sums_last_axes", _never),
    "float32 kernels": Trick(("family",), "srlab.regression.jacobian:_LEAST_WORK", math.inf),
    "reused memory": Trick(("family",), "srlab.regression.backends:Host._empty", _fresh_memory),
}

_RUNNER = {"kind": "runner", "workload": "family"}
_DRIVER = {"kind": "driver", "workload": "6x6", "settings": {"chunk": 128}}
_CONFIGURED = {
    "family": _RUNNER | {"overrides": MIXED},
    "family, double": _RUNNER | {"overrides": DOUBLE},
    "family, sweep": _RUNNER | {"kind": "sweep"},
    "6x6": _DRIVER | {"overrides": MIXED},
    "6x6, double": _DRIVER | {"overrides": DOUBLE},
    "4x4": _RUNNER | {"workload": "4x4", "overrides": MIXED},
    "desk": _RUNNER | {"workload": "desk"},
    **{rule: _RUNNER | {"overrides": [f"update.name={rule}", *MIXED]} for rule in ("mssr", "auto")},
}


def turn_off(trick: str | None) -> None:
    """In a worker, before it traces anything."""
    if trick:
        patch(TRICKS[trick].name.replace(":", "."), TRICKS[trick].plain).start()


def _start(row: str, label: str, env: dict[str, str] | None = None, **spec: Any) -> Worker:
    if row in _CONFIGURED:
        worker = Worker(
            label, "worker", {"OPENBLAS_THREAD_TIMEOUT": "10"} | (env or {}), **_CONFIGURED[row], **spec
        )
    else:
        worker = Worker(label, "script", env or {}, library="srlab", workload=row, **spec)
    worker.time()  # a second step may still compile
    return worker


def _compare(one: Worker, other: Worker, pairs: int, title: str) -> None:
    interleave([one, other], pairs)
    ratios = [a["seconds"] / b["seconds"] - 1 for a, b in zip(one.answers, other.answers, strict=True)]
    low, middle, high = quantiles(ratios)
    say(f"  => {title}: {middle:+.0%} (quartiles {low:+.0%} to {high:+.0%}), {pairs} pairs")


def tricks(pairs: int) -> None:
    for row in dict.fromkeys(row for trick in TRICKS.values() for row in trick.rows):
        whole = _start(row, row)
        for name in (name for name, trick in TRICKS.items() if row in trick.rows):
            plain = _start(row, f"without {name}", without=name)
            _compare(plain, whole, pairs, f"{row} without {name}")
            plain.close()
        whole.close()


def against_checkout(folder: Path, pairs: int) -> None:
    """Its own benchmarks and source, in this environment."""
    for row in (*NETWORKS, *_CONFIGURED):
        with chdir(folder):
            theirs = _start(row, "that checkout", {"PYTHONPATH": str(folder / "src")})
        ours = _start(row, "this one")
        _compare(ours, theirs, pairs, f"{row} against that checkout")
        for worker in (ours, theirs):
            worker.close()
