from dataclasses import dataclass

from srlab.stages.results import Stage
from srlab.updates import MSSR, SR, BaggedSR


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
