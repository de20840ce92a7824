"""Wall time by phase."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext


class Stopwatch:
    """Adds up seconds per phase. Time spent in a nested phase counts only there.

    Each phase also runs inside `scope(phase)`, so that another timer can follow along.
    """

    def __init__(self, scope: Callable[[str], AbstractContextManager[object]] = nullcontext) -> None:
        self._scope = scope
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start, counted = time.perf_counter(), sum(self.seconds.values())
        try:
            with self._scope(phase):
                yield
        finally:
            nested = sum(self.seconds.values()) - counted
            self.seconds[phase] += time.perf_counter() - start - nested
