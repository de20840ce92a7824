"""Both comparisons seed by seed, and their verdicts from intervals over seeds."""

import numpy as np

from srlab.experiments.exact_regression.pairs import COMPARISONS, Pair, pairs
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, GREY, RED, panels
from srlab.experiments.page.statistics import Interval, paired_interval
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import count, number

_OPENINGS = {"noise": "At matched noise", "state": "In the matched state"}
_QUANTITIES = ("gap", "risk")
# What the paper says of the large model: 1 for the larger value, -1 for the smaller.
_CLAIMS = {"noise": {"risk": 1}, "state": {"gap": -1, "risk": -1}}


def _log_interval(counted: list[Pair], quantity: str) -> Interval:
    ratios = [pair.ratio(quantity) for pair in counted]
    return paired_interval(np.log([ratio or np.nan for ratio in ratios]))


def _ratio(counted: list[Pair], quantity: str) -> Interval:
    return Interval(*np.exp(_log_interval(counted, quantity)))


def _times(ratio: Interval) -> str:
    """Two digits would often round an end of the interval to 1."""
    return f"{number(ratio.mean)} times (95% interval {number(ratio.low)} to {number(ratio.high)})"


def _verdict(comparison: str, counted: list[Pair]) -> str:
    """One claim that is reversed is enough to differ from the paper. To agree, all must hold."""
    claims = [(_log_interval(counted, quantity), sign) for quantity, sign in _CLAIMS[comparison].items()]
    holds = [interval.mean * sign > 0 for interval, sign in claims if not interval.includes_zero]
    if not all(holds):
        return "unlike the paper"
    return "as in the paper" if len(holds) == len(claims) else "not resolved"


def _counted(every: list[Pair], comparison: str) -> list[Pair]:
    return [pair for pair in every if pair.comparison == comparison and not pair.obstacle]


def judge(every: list[Pair], comparison: str, document: Document) -> dict[str, object]:
    """Adds the comparison's finding, and returns its row of the table."""
    counted, n_seeds = _counted(every, comparison), len({pair.seed for pair in every})
    figures: dict[str, float] = {"seeds": len(counted)}
    ratios = {quantity: _ratio(counted, quantity) for quantity in _QUANTITIES}
    for quantity, ratio in ratios.items():
        name = f"{quantity}_ratio"
        figures |= {name: ratio.mean, f"{name}_low": ratio.low, f"{name}_high": ratio.high}
    verdict = _verdict(comparison, counted) if len(counted) > 1 else "no verdict"
    share = f"{len(counted)} of {count(n_seeds, 'seed')}"
    if len(counted) > 1:
        finding = (
            f", over {share}, the large model has {_times(ratios['gap'])} the gap and "
            f"{_times(ratios['risk'])} the excess risk of the small one: {verdict}"
        )
    else:
        finding = f" there is no verdict: {share} can be compared, and an interval needs 2"
    metrics = {f"{name}/{comparison}": value for name, value in figures.items()}
    document.found(f"{_OPENINGS[comparison]}{finding}.", metrics)
    return {"comparison": comparison, **figures, "verdict": verdict}


def verdicts(tracked: Tracked, document: Document) -> None:
    every = pairs(tracked)
    document.heading("Verdicts")
    document.table(
        "verdicts",
        [judge(every, comparison, document) for comparison in COMPARISONS],
        "The large model over the small one: geometric means over the seeds that count, with 95% Student-t "
        "intervals of the log ratios. The paper has the larger risk at matched noise, and both the smaller gap "
        "and the smaller risk in the matched state.",
        headers={"comparison": "Matched"}
        | {
            f"{quantity}_ratio_{end}": end.capitalize() for quantity in _QUANTITIES for end in ("low", "high")
        },
    )
    document.table(
        "seeds",
        map(_row, every),
        "Every seed, with the points that were matched. A fractional step lies between two parameter vectors. "
        "In the matched state the step is that of the frozen model.",
        headline=True,
        headers={"comparison": "Matched", "obstacle": None},
        settings=("small_step", "large_step"),
    )
    for pair in every:
        if pair.obstacle:
            opening = f"{_OPENINGS[pair.comparison]}, seed {pair.seed} gives no verdict"
            document.notices.append(f"{opening}: {pair.obstacle.removesuffix('.')}.")
    _plot(every, document)


def _row(pair: Pair) -> dict[str, object]:
    row: dict[str, object] = {"comparison": pair.comparison, "seed": pair.seed}
    row["counts"] = "no" if pair.obstacle else "yes"
    row |= {f"{model}_step": found.labels["step"] for model, found in pair.risks.items()}
    for quantity in _QUANTITIES if pair.risks else ():
        row |= {f"{model}_{quantity}": getattr(found.result, quantity) for model, found in pair.risks.items()}
        row[f"{quantity}_ratio"] = pair.ratio(quantity)
    return row | {"obstacle": pair.obstacle}


def _plot(every: list[Pair], document: Document) -> None:
    figure, axes = panels(2, sharey=True)
    seeds = sorted({pair.seed for pair in every})
    for comparison, ax in zip(COMPARISONS, axes, strict=True):
        counted = _counted(every, comparison)
        for quantity, colour, offset in zip(_QUANTITIES, (BLUE, RED), (-0.1, 0.1), strict=True):
            places = [seeds.index(pair.seed) + offset for pair in counted]
            ax.plot(places, [pair.ratio(quantity) for pair in counted], "o", color=colour, label=quantity)
            mean, low, high = _ratio(counted, quantity)
            ax.errorbar(len(seeds) + offset, mean, [[mean - low], [high - mean]], fmt="D", color=colour)
        ax.axhline(1, color=GREY, lw=0.8)
        ax.set(yscale="log", xlabel="seed", title=f"matched {comparison}", xlim=(-0.5, len(seeds) + 0.5))
        ax.set_xticks(range(len(seeds) + 1), [*map(str, seeds), "all"])
    axes[0].set_ylabel("large model over small")
    axes[0].legend()
    document.figure("ratios", figure, "The seeds that count, and their geometric mean with its 95% interval.")
