"""Which run a user means. `srlab.load`, `srlab report`, `srlab compare` and `train.init` all ask here."""

import re

from srlab.errors import InputError, suggestion
from srlab.store.location import Location
from srlab.store.run import ENTERED
from srlab.store.store import SHOWN_NAME, STAGE, RunInfo, Store


class RunIndex:
    """`runs` are the experiments and the scripts' runs, with the one last worked on at the end."""

    def __init__(self, store: Store | None = None) -> None:
        self.store = store or Store(Location.here().require_existing())
        runs = self.store.tagged(STAGE, "experiment") + self.store.tagged(STAGE, "script")
        self.runs = sorted(runs, key=lambda run: float(run.tags.get(ENTERED, run.started / 1000)))
        self.latest = {run.name: run for run in self.runs}

    def named(self, name: str) -> list[RunInfo]:
        return [run for run in self.runs if run.name == name]

    def split(self, word: str) -> tuple[str, int | None]:
        """`RUN@STEP`, unless a run has all of that for its name."""
        match = re.fullmatch(r"(.+)@([0-9]+)", word)
        return (match[1], int(match[2])) if match and word not in self.latest else (word, None)

    def find(self, word: str) -> RunInfo:
        """By name, or by the start of its id. A training run has only an id."""
        if word in self.latest:
            return self.latest[word]
        if shown := [run for run in self.runs if run.tags.get(SHOWN_NAME) == word]:
            return shown[-1]
        if not self.runs:
            raise InputError("the store holds no experiments yet")
        found = self._by_id(word) if re.fullmatch(r"[0-9a-f]{8,32}", word) else []
        if len(found) > 1:
            raise InputError(f"{len(found)} runs have an id that starts with '{word}'; give more of it")
        if not found:
            raise InputError(f"no tracked experiment is called '{word}'; {suggestion(word, self.latest)}")
        return found[0]

    def find_all(self, word: str) -> list[RunInfo]:
        return self.named(word) or [self.find(word)]

    def _by_id(self, start: str) -> list[RunInfo]:
        others = [self.store.info(start)] if len(start) == 32 else self.store.tagged(STAGE, "train")
        trainings = [run for run in others if run.tags.get(STAGE) == "train" and not run.deleted]
        return [run for run in self.runs + trainings if run.id.startswith(start)]
