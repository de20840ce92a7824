"""Matched noise: a point on each model's trajectory, chosen so that their gaps agree."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import pairwise

from srlab.experiments.exact_regression.population import Study
from srlab.experiments.exact_regression.results import GAP, MATCH, Match
from srlab.experiments.exact_regression.settings import large_steps
from srlab.experiments.exact_regression.trajectory import Trajectory
from srlab.stages.context import Done, log_once
from srlab.stages.results import Record
from srlab.store.run import Run

Gaps = Mapping[float, float]  # by step, all positive

_FINEST = 2**-10  # of a step. A gap that still jumps over the band is not continuous there.


def matched_noise(study: Study, small: Trajectory, large: Trajectory) -> Iterator[Record]:
    """The large model's gaps are the costly ones, so it only has to come within the small one's range."""
    config, ratio = study.context.config, 1 + study.settings.gap_tolerance
    cheap, costly = _Curve(study, small), _Curve(study, large)
    covered: Gaps = {step: cheap.gap(step) for step in (0, *config.train.checkpoints)}
    low, high = min(covered.values()), max(covered.values())
    first = costly.match({}, large_steps(config), low / ratio, high * ratio)
    yield from costly.scored(first)  # now, while its factorisation is in memory
    gap = costly.gap(first.result.step)
    yield from cheap.scored(cheap.match(covered, (), gap / ratio, gap * ratio))


class _Curve:
    """One model's gap along its trajectory. It asks the store once for each step."""

    def __init__(self, study: Study, path: Trajectory) -> None:
        self.study, self.path = study, path
        self._state = state = cache(path.at)
        self._summary = cache(lambda step: study.gap(f"{path.name}, step {step}", state(step)))

    def gap(self, step: float) -> float:
        return max(self._summary(step).result.gap, 1e-100)  # the search divides by it

    def match(self, known: Gaps, offered: Sequence[int], low: float, high: float) -> Done[Match]:
        def compute(run: Run) -> Match:
            step, tried = search(self.gap, known, offered, low, high)
            log_once(run, {"step": step, "gaps_measured": len(tried)})
            return Match(step, tried)

        steps, name = [*known, *offered], f"match the gap, {self.path.name}"
        identity = self.study.identity(self._state(steps[0])) | {"steps": steps, "low": low, "high": high}
        return self.study.context.stage(MATCH, name, identity, compute, inner=[GAP])

    def scored(self, match: Done[Match]) -> Iterator[Record]:
        study, model, chosen = self.study, self.path.model, match.result.step
        for step in match.result.tried:
            yield self._summary(step).record("summary", model=model, step=step)
        yield match.record("match", model=model)
        name = f"matched noise, {self.path.name}"
        risk = study.risk(name, self._state(chosen), study.settings.noise_batches)
        yield risk.record("risk", comparison="noise", model=model, step=chosen)


def search(
    measure: Callable[[float], float], known: Gaps, offered: Iterable[float], low: float, high: float
) -> tuple[float, list[float]]:
    """The step whose gap is in the band, or else nearest to it, and all steps that were measured.

    It takes the `offered` steps in turn, and bisects as soon as two neighbours lie on opposite sides.
    """
    gaps = dict(known)
    remaining = (step for step in offered if step not in gaps)
    while not any(low <= gap <= high for gap in gaps.values()):
        step = _middle(gaps, low)
        if step is None:
            step = next(remaining, None)
        if step is None:
            break
        gaps[step] = measure(step)
    best = min(gaps, key=lambda step: max(low / gaps[step], gaps[step] / high))
    return best, sorted(gaps)


def _middle(gaps: Gaps, level: float) -> float | None:
    """Of the earliest bracket: a whole step while there is one inside it."""
    for early, late in pairwise(sorted(gaps)):
        if (gaps[early] < level) != (gaps[late] < level) and late - early > _FINEST:
            return (early + late) // 2 if late - early > 1 else (early + late) / 2
    return None
