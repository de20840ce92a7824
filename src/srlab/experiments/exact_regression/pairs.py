"""Each seed's two models in each comparison, and whether they may count towards a verdict."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from srlab.experiments.exact_regression.results import FAILURES, GAP, POLISH, RISK, Risk
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.page.tracked import Found, Tracked
from srlab.experiments.page.wording import number
from srlab.stages.results import Record, Stage

Result = TypeVar("Result")

COMPARISONS, MODELS = ("noise", "state"), ("small", "large")
_ROUND_OFF = 1e-12  # of the target's variance, from which the gap is found by subtraction
_UNIFORM_FIDELITY = 0.9
_LEAST_VARIANCE = 0.1  # of the largest at any checkpoint, which sets the scale in any units


@dataclass(frozen=True)
class Pair:
    comparison: str
    seed: int
    risks: Mapping[str, Found[Risk]]  # by model: both, or neither
    obstacle: str | None = None  # why it gives no verdict

    def ratio(self, quantity: str) -> float:
        """The large model's over the small one's."""
        small, large = (getattr(self.risks[model].result, quantity) for model in MODELS)
        return large / (small or float("nan"))


def seed_of(tracked: Tracked, record: Record | Found[Result]) -> int:
    """A record that names none has the config's."""
    return int(str(record.labels.get("seed", tracked.config.seed)))


def of_seed(tracked: Tracked, seed: int, stage: Stage[Result], role: str = "") -> list[Found[Result]]:
    records = [r for r in tracked.records(role or stage.name, required=False) if seed_of(tracked, r) == seed]
    return [Found(record.run_id, record.labels, tracked.result(stage, record.run_id)) for record in records]


def pairs(tracked: Tracked) -> list[Pair]:
    seeds = sorted({seed_of(tracked, record) for record in tracked.manifest})
    return [_pair(tracked, comparison, seed) for comparison in COMPARISONS for seed in seeds]


def _pair(tracked: Tracked, comparison: str, seed: int) -> Pair:
    found = {(f.labels["comparison"], f.labels["model"]): f for f in of_seed(tracked, seed, RISK)}
    if any((comparison, model) not in found for model in MODELS):
        causes = (r.labels.get(FAILURES[comparison]) for r in tracked.manifest if seed_of(tracked, r) == seed)
        return Pair(comparison, seed, {}, str(next(filter(None, causes), "one of its runs is missing")))
    risks = {model: found[comparison, model] for model in MODELS}
    results = [risk.result for risk in risks.values()]
    if comparison == "noise":
        obstacle = why_unmatched(results, tracked.config.section(ExactRegression).gap_tolerance)
    else:
        obstacle = _why_empty(tracked, seed, results)
    return Pair(comparison, seed, risks, obstacle)


def why_unmatched(risks: list[Risk], tolerance: float) -> str | None:
    if not all(risk.gap > _ROUND_OFF * risk.target_variance for risk in risks):
        return "a gap is zero to round-off, so there is no noise to match"
    low, high = sorted(risk.gap for risk in risks)
    if high > low * (1 + tolerance):
        return (
            f"the nearest gaps found, {number(low)} and {number(high)}, are not within {100 * tolerance:g}%. "
            "Raise train.steps, or lower train.checkpoint_every"
        )
    return None


def _why_empty(tracked: Tracked, seed: int, risks: list[Risk]) -> str | None:
    """What leaves the comparison in the matched state without meaning, if anything does."""
    advice = "Change exact_regression.frozen_model or exact_regression.frozen_step"
    for polished in of_seed(tracked, seed, POLISH):
        if (fidelity := polished.result.uniform_fidelity) > _UNIFORM_FIDELITY:
            return (
                f"the state is nearly uniform, with a fidelity of {fidelity:.3f} to the uniform one. {advice}"
            )
    least = min(risk.target_variance for risk in risks)
    scale = max((f.result.target_variance for f in of_seed(tracked, seed, GAP, "summary")), default=0.0)
    if least < _LEAST_VARIANCE * scale:
        return (
            f"the state is nearly uniform, or nearly an eigenstate, with a target variance of {number(least)} "
            f"where the checkpoints reach {number(scale)}. {advice}"
        )
    return None
