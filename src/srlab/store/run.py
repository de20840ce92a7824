"""One tracked run: batched metrics, JSON artifacts and a status that tells the truth."""

import json
import math
import operator
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from srlab.errors import NumericalError, SamplingWarning
from srlab.redaction import Secret, conceal, salted, secrets_in
from srlab.store.addresses import markdown
from srlab.store.exits import Terminated
from srlab.store.formats import Metric, decode_json, encode_arrays, encode_json, fingerprint
from srlab.store.names import Key, Keys, Name, leaves
from srlab.store.provenance import provenance
from srlab.store.store import DESCRIPTION, FINGERPRINT, GUEST, PARENT, STAGE, RunInfo, Store, as_stored

if TYPE_CHECKING:
    from jaxtyping import Shaped

    Array = Shaped[np.ndarray, "..."]

ENTERED, SECONDS, WARNINGS, ERROR = "srlab.entered", "srlab.seconds", "srlab.warnings", "srlab.error"
TRIAL, SECRETS = "srlab.trial", "srlab.secrets"
FAILURE, NUMERICAL = "srlab.failure", "numerical"  # the kind of a run's error; any other is "error"
STUDY, STUDY_ID = "srlab.study", "srlab.study_id"
FINDINGS = "srlab.findings"  # of the report that is stored with a run
_DESCRIBED = "srlab.described"  # the hash of the last description that srlab wrote
RESULT = "result.json"
_BATCH = 500  # metrics; MLflow commits this many in one transaction
_FLUSH_SECONDS = 15
_ARRAY_BYTES = 2**24


class Run:
    """As a guest in a run that a user opened, it leaves the status to them."""

    def __init__(self, store: Store, run_id: str, is_guest: bool = False) -> None:
        self.store, self.id, self.is_guest = store, run_id, is_guest
        self._metric_keys, self._param_keys = Keys("metric", "/"), Keys("param", ".")
        self._pending: list[Metric] = []
        self._arrays: dict[tuple[int, str], "Array"] = {}
        self._warned: set[str] = set()
        self._flushed = time.monotonic()

    def log(self, metrics: Mapping[str, object], step: int = 0) -> None:
        """Takes Python, NumPy and JAX scalars, in nested mappings."""
        self.record(((name, np.asarray(value).item()) for name, value in leaves(metrics)), step, {})

    def record(
        self,
        numbers: Iterable[tuple[Name, complex]],
        step: int,
        arrays: Mapping[Name, "Array"],
    ) -> None:
        """An imaginary part goes to `<key>_imag`. A step's metrics are stored together or not at all."""
        now, step, parts = int(1000 * time.time()), operator.index(step), []
        for name, value in numbers:
            number = complex(value)
            parts.append((name, number.real))
            if number.imag:
                parts.append((name.suffixed("_imag"), number.imag))
        key = self._metric_keys.of
        # MLflow would clip infinity.
        rows = [(key(name), math.nan if math.isinf(part) else part, now, step) for name, part in parts]
        held = sum(array.nbytes for array in self._arrays.values())
        is_full = len(self._pending) + len(rows) > _BATCH or held > _ARRAY_BYTES
        if is_full or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()
        self._pending += rows
        self._arrays |= {(step, key(name)): array for name, array in arrays.items()}

    def flush(self, tags: dict[str, str] | None = None) -> None:
        """Any tags go along, as MLflow takes little longer over a large batch than over a small one."""
        if self._arrays:
            named = {f"{key}/{step}": array for (step, key), array in self._arrays.items()}
            first = min(step for step, _ in self._arrays)
            self.store.write(self.id, f"arrays/from_step_{first:06d}.npz", encode_arrays({}, named))
        tags = self._metric_keys.originals | (tags or {})
        if self._pending or tags:
            self.store.log(self.id, self._pending, tags=tags)
        self._metric_keys.originals = {}
        self._pending, self._arrays, self._flushed = [], {}, time.monotonic()

    def save(self, name: str, content: Mapping[str, object]) -> None:
        self.store.write(self.id, name, encode_json(content))

    def load(self, name: str = RESULT) -> dict[str, Any] | None:
        data = self.store.read(self.id, name)
        return None if data is None else decode_json(data, f"{name} of run {self.id}")

    def warn(self, message: str) -> None:
        """Once per run, in the log and in the report."""
        if message in self._warned:
            return
        self._warned.add(message)
        known = self.store.info(self.id).tags.get(WARNINGS, "").splitlines()
        if message not in known:
            print(f"Warning: {message}", file=sys.stderr, flush=True)
            self.store.log(self.id, tags={WARNINGS: "\n".join([*known, message])})

    @contextmanager
    def working(
        self, params: Mapping[Key, object], tags: dict[str, str] | None = None, about: str = ""
    ) -> Iterator[None]:
        """RUNNING inside. Afterwards FINISHED, FAILED or KILLED, with every metric flushed.

        It records the provenance. A param that is stored already cannot change, and stays. `about` is its
        description, in Markdown, to which a failure adds its cause.
        """
        before = self.store.info(self.id) if self.is_guest else self.store.last_seen(self.id)
        start = time.monotonic()
        if before.status != "RUNNING":
            self._set_status("RUNNING")
        flat = {self._param_keys.of(name): value for name, value in leaves(params)}
        new = {
            k: v if isinstance(v, str) else json.dumps(v) for k, v in flat.items() if k not in before.params
        }
        entered = provenance() | self._param_keys.originals | {ENTERED: f"{time.time():.3f}"}
        self.store.log(self.id, params=new, tags=entered | described(before, about) | (tags or {}))

        def close(status: str, outcome: dict[str, str]) -> None:
            spent = float(before.tags.get(SECONDS, 0)) + time.monotonic() - start
            cleared = {ERROR: ""} if ERROR in before.tags else {}
            if ERROR in outcome:
                cause = f"**{'Failed' if status == 'FAILED' else 'Stopped'}:** {markdown(outcome[ERROR])}"
                outcome |= described(self.store.info(self.id), f"{cause}\n\n{about}")
            self.flush(cleared | outcome | {SECONDS: f"{spent:.1f}"})
            self._set_status(status)

        try:
            with self._recording_warnings():
                yield
        except BaseException as error:
            with suppress(Exception):  # the first error is the one to show
                close(*_outcome(error))
                if isinstance(error, Terminated):  # its owner will not live to end it
                    self.store.set_status(self.id, "KILLED")
            raise
        close("FINISHED", {})

    def _set_status(self, status: str) -> None:
        if not self.is_guest:
            self.store.set_status(self.id, status)

    @contextmanager
    def _recording_warnings(self) -> Iterator[None]:
        show = warnings.showwarning

        def record(message: Warning | str, category: type[Warning], *where: Any, **named: Any) -> None:
            if category is SamplingWarning:
                self.warn(str(message))
            else:
                show(message, category, *where, **named)

        with warnings.catch_warnings():
            warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = record
            yield


def described(run: RunInfo, text: str) -> dict[str, str]:
    """The tags that give it this description, unless the run or its present one is a user's own."""
    present = run.tags.get(DESCRIPTION, "")
    is_ours = present in ("", markdown(run.tags.get(FINDINGS, ""))) or fingerprint(present) == run.tags.get(
        _DESCRIBED
    )
    if not (text and is_ours) or GUEST in run.tags:
        return {}
    return {DESCRIPTION: text, _DESCRIBED: fingerprint(as_stored(text))}


def failure_kind(run: RunInfo) -> str:
    """Of a failed run. Format 1 has only the message, in which every numerical failure says "not finite"."""
    return run.tags.get(FAILURE, NUMERICAL if "not finite" in run.tags.get(ERROR, "") else "error")


def changed_secrets(run: RunInfo, secrets: Mapping[str, Secret]) -> list[str]:
    """The keys of those that had another value in the run. A fingerprint has only what may be shown of them."""
    hashes = json.loads(run.tags.get(SECRETS, "{}"))
    return [key for key, secret in secrets.items() if salted(secret, hashes.get(key, "")) != hashes.get(key)]


def _outcome(error: BaseException) -> tuple[str, dict[str, str]]:
    """The status and the tags of a run that this ended."""
    optuna = sys.modules.get("optuna")  # whoever raises its exception has imported it
    if optuna and isinstance(error, optuna.TrialPruned):
        return "FINISHED", {TRIAL: "PRUNED"}
    if not isinstance(error, Exception):
        return "KILLED", {ERROR: conceal(str(error)) or "interrupted"}
    kind = NUMERICAL if isinstance(error, NumericalError) else "error"
    return "FAILED", {FAILURE: kind, ERROR: conceal(str(error)) or type(error).__name__}


@contextmanager
def claim(store: Store, stage: str, identity: object, name: str, parent: str | None = None) -> Iterator[Run]:
    """The one run with this identity, found or created, and locked against other processes."""
    key = fingerprint([stage, identity])
    store.acquire(key, name)
    try:
        secrets = dict(secrets_in(identity))
        found = next(
            (run for run in store.find_all(FINGERPRINT, key) if not changed_secrets(run, secrets)), None
        )
        tags = {STAGE: stage, FINGERPRINT: key} | ({PARENT: parent} if parent else {})
        if secrets and not found:
            tags[SECRETS] = json.dumps({path: salted(secret) for path, secret in secrets.items()})
        run_id = found.id if found else store.create(name, tags)
        store.lease(key, run_id, name)
        yield Run(store, run_id)
    finally:
        store.release(key)
