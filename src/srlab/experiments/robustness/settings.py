from dataclasses import dataclass

from srlab.config.checks import check_diagnostics
from srlab.config.coercion import NonNegative, Positive, Several
from srlab.config.stages import QUANTILES_BY_K, check_distinct, check_quantiles
from srlab.errors import require
from srlab.experiments.definition import Experiment
from srlab.rules import MSSR, SR, BaggedSR
from srlab.stages.results import CHECKPOINT_STUDY, TRAIN, MethodScore, Stage


@dataclass(frozen=True)
class Robustness:
    ks: tuple[Several, ...] = (2, 3, 4, 5)
    quantile_grids: tuple[tuple[NonNegative, ...], ...] = ((0.95, 0.8, 0.5, 0.2), (0.8, 0.6, 0.3, 0.05))
    source_shifts: tuple[Positive, ...] = (1e-3, 1e-5)

    def __post_init__(self) -> None:
        check_distinct(self, "ks", "source_shifts")
        require(
            set(self.ks) <= set(QUANTILES_BY_K), "ks", "the paper gives quantile grids for K = 2 to 5 only"
        )
        for grid in self.quantile_grids:
            check_quantiles(grid, "quantile_grids")


@dataclass(frozen=True)
class Varied:
    methods: dict[str, MethodScore]  # "single", "<method>/<k>" and "grid/<index>"
    ks: list[int]
    grids: list[list[float]]
    reference_shift: float


VARY = Stage(
    "robustness",
    Varied,
    rules=(SR, BaggedSR, MSSR),
    about="Held-out residuals at one checkpoint, for each number K of batches and each grid of quantiles.",
)
EXPERIMENT = Experiment(
    sections={"robustness": Robustness},
    stages=(TRAIN, *CHECKPOINT_STUDY, VARY),
    rules=lambda config: config.diagnostics.extra,
    check=check_diagnostics,
)
