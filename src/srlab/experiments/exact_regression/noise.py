"""Matched noise: a point on each model's trajectory, chosen so that their gaps agree."""

from collections.abc import Iterator, Sequence
from functools import partial

from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.results import GAP, MATCH, Gap, Match
from srlab.experiments.exact_regression.search import Gaps, search
from srlab.experiments.exact_regression.settings import large_steps
from srlab.experiments.exact_regression.trajectory import Trajectory
from srlab.stages.context import Done, log_once
from srlab.stages.results import Record
from srlab.tracking.run import Run


def matched_noise(study: Study, small: Trajectory, large: Trajectory) -> Iterator[Record]:
    """The large model's gaps are the costly ones, so it only has to come within the small one's range."""
    config, ratio = study.context.config, 1 + study.settings.gap_tolerance
    covered: Gaps = {step: _gap(study, small, step) for step in (0, *config.train.checkpoints)}
    low, high = min(covered.values()), max(covered.values())
    first = _match(study, large, {}, large_steps(config), low / ratio, high * ratio)
    yield from _scored(study, large, first)  # now, while its factorisation is in memory
    gap = _gap(study, large, first.result.step)
    yield from _scored(study, small, _match(study, small, covered, (), gap / ratio, gap * ratio))


def _summary(study: Study, path: Trajectory, step: float) -> Done[Gap]:
    return study.gap(f"{path.name}, step {step}", path.at(step))


def _gap(study: Study, path: Trajectory, step: float) -> float:
    return max(_summary(study, path, step).result.gap, 1e-100)  # the search divides by it


def _match(
    study: Study, path: Trajectory, known: Gaps, offered: Sequence[int], low: float, high: float
) -> Done[Match]:
    def compute(run: Run) -> Match:
        step, tried = search(partial(_gap, study, path), known, offered, low, high)
        log_once(run, {"step": step, "gaps_measured": len(tried)})
        return Match(step, tried)

    steps = [*known, *offered]
    identity = study.identity(path.at(steps[0])) | {"steps": steps, "low": low, "high": high}
    return study.context.stage(MATCH, f"match the gap, {path.name}", identity, compute, inner=[GAP])


def _scored(study: Study, path: Trajectory, match: Done[Match]) -> Iterator[Record]:
    model, chosen = path.model, match.result.step
    for step in match.result.tried:
        yield _summary(study, path, step).record("summary", model=model, step=step)
    yield match.record("match", model=model)
    risk = study.risk(f"matched noise, {path.name}", path.at(chosen), study.settings.noise_batches)
    yield risk.record("risk", comparison="noise", model=model, step=chosen)
