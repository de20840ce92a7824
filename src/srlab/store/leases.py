"""One writer for each run on a tracking server, whose clients share no file to lock.

A writer sets a tag of its own on the run and then reads the others. Of two that do so at once, at least one sees the
other and steps back. The holder keeps changing a second tag, and loses the run if that stands still.
"""

import random
import sys
import threading
import time
import uuid
from contextlib import suppress
from typing import TYPE_CHECKING

from srlab.errors import RunError

if TYPE_CHECKING:
    from mlflow import MlflowClient

_HOLDER, _BEAT = "srlab.holder.", "srlab.beat."
BEAT_SECONDS = 5.0
_TRUSTED = 3  # beats for which a holder writes without looking
_EXPIRED = 8  # beats after which it counts as dead


class Lease:
    """`place` is the same for processes that exclude each other by a local lock, which this one holds."""

    def __init__(self, client: "MlflowClient", run_id: str, place: str, name: str) -> None:
        self._client, self._run_id, self._place, self._own = client, run_id, place, uuid.uuid4().hex
        self._acquire(name)
        self._confirmed, self._released = time.time(), threading.Event()
        threading.Thread(target=self._keep, daemon=True).start()

    def check(self) -> None:
        """Before each write. A process that was suspended may have been taken for dead."""
        if time.time() - self._confirmed > _TRUSTED * BEAT_SECONDS and not self._renew():
            raise RunError(
                f"another host has taken over run {self._run_id}, as this one was silent for too long"
            )

    def release(self) -> None:
        self._released.set()
        self._remove(self._own)

    def _acquire(self, name: str) -> None:
        seen: dict[str, tuple[str | None, float]] = {}  # each rival's beat, and since when it has stood still
        while True:
            self._client.set_tag(self._run_id, _HOLDER + self._own, self._place)
            tags = self._tags()
            holders = {
                key.removeprefix(_HOLDER): place for key, place in tags.items() if key.startswith(_HOLDER)
            }
            rivals = [rival for rival in holders if rival != self._own]
            if rivals and not seen and any(holders[rival] != self._place for rival in rivals):
                print(f"Waiting for another host that is running '{name}'.", file=sys.stderr, flush=True)
            for rival in rivals:
                if rival not in seen or seen[rival][0] != tags.get(_BEAT + rival):
                    seen[rival] = tags.get(_BEAT + rival), time.monotonic()
            expired = [
                rival for rival in rivals if time.monotonic() - seen[rival][1] > _EXPIRED * BEAT_SECONDS
            ]
            if all(rival in expired or holders[rival] == self._place for rival in rivals):
                for rival in rivals:
                    self._remove(rival)
                time.sleep(_TRUSTED * BEAT_SECONDS if expired else 0)  # in case it woke just now
                if self._renew():
                    return
            self._remove(self._own)
            self._own = uuid.uuid4().hex  # so that another waiter never finds this one standing still
            time.sleep(BEAT_SECONDS * random.SystemRandom().uniform(0.1, 0.5))

    def _keep(self) -> None:
        while not self._released.wait(BEAT_SECONDS):
            with suppress(Exception):  # `check` tries again, where an error can be raised
                self._renew()

    def _renew(self) -> bool:
        began = time.time()
        self._client.set_tag(self._run_id, _BEAT + self._own, str(began))
        if is_held := _HOLDER + self._own in self._tags():
            self._confirmed = began
        return is_held

    def _tags(self) -> dict[str, str]:
        return self._client.get_run(self._run_id).data.tags

    def _remove(self, holder: str) -> None:
        for key in (_HOLDER + holder, _BEAT + holder):
            with suppress(Exception):  # it is gone already, or will expire
                self._client.delete_tag(self._run_id, key)
