"""When BLAS should keep to one thread.

After a call, OpenBLAS's idle threads spin for about 0.1 s, unless OPENBLAS_THREAD_TIMEOUT was set before NumPy was
imported. They take cores from XLA, and from the other OpenBLAS: NumPy and SciPy each bring one.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from srlab.compute.memory import Footprint

_WORTH_THREADS = 8e9  # operations, which take one core about as long as that spin
_EIGH = 4  # operations over the side cubed, allowing for their lower speed


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


def one_thread() -> AbstractContextManager[object]:
    return _libraries().limit(limits=1)


def threads_for(size: Footprint) -> AbstractContextManager[object]:
    """Around a step whose regressions have this size."""
    columns = max(size.rows, size.n_parameters) - size.factored_columns
    operations = size.side**2 * (columns + size.side * (_EIGH if size.diagonalises else 1 / 3))
    if "OPENBLAS_THREAD_TIMEOUT" in os.environ or operations > _WORTH_THREADS:
        return nullcontext()
    return one_thread()
