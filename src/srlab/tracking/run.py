"""One tracked run: batched metrics, JSON artifacts and a status that tells the truth."""

import json
import math
import re
import sys
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from srlab.errors import SamplingWarning
from srlab.tracking.bulk import Metric
from srlab.tracking.formats import decode_json, encode_json, fingerprint
from srlab.tracking.provenance import provenance
from srlab.tracking.store import FINGERPRINT, PARENT, STAGE, Store

ENTERED, SECONDS, WARNINGS, ERROR = "srlab.entered", "srlab.seconds", "srlab.warnings", "srlab.error"
RESULT = "result.json"
_BATCH = 500  # metrics; MLflow commits this many in one transaction
_FLUSH_SECONDS = 15
_REFUSED = re.compile(r"[^\w./ -]|\.(?=\.)|^[./]|/(?=\.?(/|$))")  # by MLflow, in a key


def flatten(values: Mapping[str, Any], separator: str, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        name = prefix + _REFUSED.sub("_", str(key))[:100]
        flat |= flatten(value, separator, name + separator) if isinstance(value, Mapping) else {name: value}
    return flat


class Run:
    def __init__(self, store: Store, run_id: str) -> None:
        self.store, self.id = store, run_id
        self._pending: list[Metric] = []
        self._flushed = time.monotonic()

    def log(self, metrics: Mapping[str, Any], step: int = 0) -> None:
        """Takes Python, NumPy and JAX scalars. An imaginary part goes to `<key>_imag`.

        A step's metrics are stored together or not at all.
        """
        now, rows = int(1000 * time.time()), []
        for key, value in flatten(metrics, "/").items():
            number = complex(np.asarray(value).item())
            for name, part in [(key, number.real)] + ([(f"{key}_imag", number.imag)] if number.imag else []):
                rows.append(
                    (name, math.nan if math.isinf(part) else part, now, step)
                )  # MLflow would clip infinity
        if len(self._pending) + len(rows) > _BATCH or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()
        self._pending += rows

    def flush(self) -> None:
        if self._pending:
            self.store.log(self.id, self._pending)
        self._pending, self._flushed = [], time.monotonic()

    def describe(self, params: Mapping[str, Any]) -> None:
        """Record params and provenance. A param that is stored already cannot change, and stays."""
        stored = self.store.info(self.id).params
        new = {
            k: v if isinstance(v, str) else json.dumps(v)
            for k, v in flatten(params, ".").items()
            if k not in stored
        }
        self.store.log(self.id, params=new, tags=provenance() | {ENTERED: f"{time.time():.3f}"})

    def save(self, name: str, content: dict[str, Any]) -> None:
        self.store.write(self.id, name, encode_json(content))

    def load(self, name: str = RESULT) -> dict[str, Any] | None:
        data = self.store.read(self.id, name)
        return None if data is None else decode_json(data, f"{name} of run {self.id}")

    def warn(self, message: str) -> None:
        """Once per run, in the log and in the report."""
        known = self.store.info(self.id).tags.get(WARNINGS, "").splitlines()
        if message not in known:
            print(f"Warning: {message}", file=sys.stderr, flush=True)
            self.store.log(self.id, tags={WARNINGS: "\n".join([*known, message])})

    @contextmanager
    def working(self, params: Mapping[str, Any]) -> Iterator[None]:
        """RUNNING inside. Afterwards FINISHED, FAILED or KILLED, with every metric flushed."""
        before, start = self.store.info(self.id).tags, time.monotonic()
        self.store.set_status(self.id, "RUNNING")
        self.describe(params)

        def close(status: str, error: str) -> None:
            self.flush()
            spent = {SECONDS: f"{float(before.get(SECONDS, 0)) + time.monotonic() - start:.1f}"}
            self.store.log(self.id, tags=spent | ({ERROR: error} if error or ERROR in before else {}))
            self.store.set_status(self.id, status)

        try:
            with self._recording_warnings():
                yield
        except BaseException as error:
            with suppress(Exception):  # the first error is the one to show
                close("FAILED" if isinstance(error, Exception) else "KILLED", str(error) or "interrupted")
            raise
        close("FINISHED", "")

    @contextmanager
    def _recording_warnings(self) -> Iterator[None]:
        show, seen = warnings.showwarning, set()

        def record(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if category is not SamplingWarning:
                show(message, category, *rest, **more)
            elif str(message) not in seen:
                seen.add(str(message))
                self.warn(str(message))

        with warnings.catch_warnings():
            warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = record
            yield


@contextmanager
def claim(store: Store, stage: str, identity: Any, name: str, parent: str | None = None) -> Iterator[Run]:
    """The one run with this identity, found or created, and locked against other processes."""
    key = fingerprint([stage, identity])
    store.acquire(key, name)
    try:
        found = store.find(key)
        tags = {STAGE: stage, FINGERPRINT: key} | ({PARENT: parent} if parent else {})
        yield Run(store, found.id if found else store.create(name, tags))
    finally:
        store.release(key)
