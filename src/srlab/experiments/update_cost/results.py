from dataclasses import dataclass

from srlab.rules import MSSR, SR, BaggedSR
from srlab.stages.results import Stage


@dataclass(frozen=True)
class Timing:
    method: str
    repetition: int
    seconds: float
    phases: dict[str, float]
    peak_gib: float
    fingerprints: list[str]  # of the batches
    solves: int


@dataclass(frozen=True)
class Timed:
    rows: list[Timing]


COST = Stage("cost", Timed, rules=(SR, BaggedSR, MSSR))
