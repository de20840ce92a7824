from dataclasses import dataclass

from srlab.rules import MSSR, SR, BaggedSR
from srlab.stages.results import MethodScore, Stage


@dataclass(frozen=True)
class Varied:
    methods: dict[str, MethodScore]  # "single", "<method>/<k>" and "grid/<index>"
    ks: list[int]
    grids: list[list[float]]
    reference_shift: float


VARY = Stage("robustness", Varied, rules=(SR, BaggedSR, MSSR))
