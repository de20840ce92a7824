"""Matched noise and matched state: the verdicts over seeds, the exact quantities, and how each state was matched."""

from dataclasses import asdict

import numpy as np
import pandas as pd

from srlab.experiments.exact_regression.pairs import COMPARISONS, MODELS, Pair, of_seed, pairs, seed_of
from srlab.experiments.exact_regression.results import FIT, FIT_SMALL, GAP, POLISH, Risk
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, GREY, ORANGE, RED, SHIFT, literal, log_if_positive, panels
from srlab.experiments.page.statistics import Interval, paired_interval
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import count, number

_OPENINGS = {"noise": "At matched noise", "state": "In the matched state"}
_QUANTITIES = ("gap", "risk")
# Whether the paper gives the large model the larger value.
_CLAIMS = {"noise": {"risk": True}, "state": {"gap": False, "risk": False}}
# The paper's gap variance and excess risk, and the standard deviation over batches where that is known.
_PUBLISHED = {
    ("noise", "small"): (0.8088, 0.53, 0.08),
    ("noise", "large"): (0.7957, 3.39, 0.73),
    ("state", "small"): (1.9469, 2.53, None),
    ("state", "large"): (0.8161, 1.59, None),
}
_COLUMNS = ("n_parameters", "energy", "gap", "risk", "risk_se", "bias", "variance", "training_residual")
MODEL_COLOURS = {"small": BLUE, "large": ORANGE}


def _ratio(counted: list[Pair], quantity: str) -> Interval:
    logs = np.log([pair.ratio(quantity) or np.nan for pair in counted])
    return Interval(*np.exp(paired_interval(logs)))


def _times(ratio: Interval) -> str:
    """Two digits would often round an end of the interval to 1."""
    return f"{number(ratio.mean)} times (95% interval {number(ratio.low)} to {number(ratio.high)})"


def _verdict(comparison: str, ratios: dict[str, Interval]) -> str:
    """One claim that is reversed is enough to differ from the paper. To agree, all must hold."""
    claims = [(ratios[quantity], is_larger) for quantity, is_larger in _CLAIMS[comparison].items()]
    holds = [(ratio.mean > 1) == is_larger for ratio, is_larger in claims if ratio.low > 1 or ratio.high < 1]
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
    verdict = _verdict(comparison, ratios) if len(counted) > 1 else "no verdict"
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
        headers={
            f"{quantity}_ratio_{end}": end.capitalize() for quantity in _QUANTITIES for end in ("low", "high")
        },
    )
    document.table(
        "seeds",
        map(_seed_row, every),
        "Every seed, with the points that were matched. A fractional step lies between two parameter vectors. "
        "In the matched state the step is that of the frozen model.",
        headline=True,
        headers={"obstacle": None},
        settings=("small_step", "large_step"),
    )
    for pair in every:
        if pair.obstacle:
            opening = f"{_OPENINGS[pair.comparison]}, seed {pair.seed} gives no verdict"
            document.notices.append(f"{opening}: {pair.obstacle.removesuffix('.')}.")
    _ratios(every, document)


def _seed_row(pair: Pair) -> dict[str, object]:
    row: dict[str, object] = {"comparison": pair.comparison, "seed": pair.seed}
    row["counts"] = "no" if pair.obstacle else "yes"
    row |= {f"{model}_step": found.labels["step"] for model, found in pair.risks.items()}
    for quantity in _QUANTITIES if pair.risks else ():
        row |= {f"{model}_{quantity}": getattr(found.result, quantity) for model, found in pair.risks.items()}
        row[f"{quantity}_ratio"] = pair.ratio(quantity)
    return row | {"obstacle": pair.obstacle}


def _ratios(every: list[Pair], document: Document) -> None:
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


def _risks(shown: list[Pair]) -> list[tuple[Pair, str, Risk]]:
    return [(pair, model, found.result) for pair in shown for model, found in pair.risks.items()]


def _examples(tracked: Tracked) -> list[tuple[Pair, str, Risk]]:
    """Of each comparison's first seed that counts, or else its first that has risks."""
    first: dict[str, Pair] = {}
    for pair in sorted(pairs(tracked), key=lambda pair: (pair.comparison, bool(pair.obstacle))):
        if pair.risks:
            first.setdefault(pair.comparison, pair)
    return _risks(list(first.values()))


def _title(tracked: Tracked, pair: Pair, model: str) -> str:
    config = tracked.stored_config
    name = (config["exact_regression"]["small_model"] if model == "small" else config["model"])["name"]
    name = {"rbm": "RBM", "vit": "ViT"}.get(name, f"{model} model")
    matched = "unmatched" if pair.comparison == "noise" and pair.obstacle else "matched"
    size = pair.risks[model].result.n_parameters
    return literal(f"{matched} {pair.comparison}, seed {pair.seed}: {name}, P = {size:,}")


def _labels(pair: Pair, model: str) -> dict[str, object]:
    return {"comparison": pair.comparison, "seed": pair.seed, "model": model}


def _row(pair: Pair, model: str, risk: Risk) -> dict[str, object]:
    paper_gap, paper_risk, paper_spread = _PUBLISHED[pair.comparison, model]
    return {
        **_labels(pair, model),
        "step": pair.risks[model].labels["step"],
        **{column: getattr(risk, column) for column in _COLUMNS},
        "paper_gap": paper_gap,
        "paper_risk": paper_risk,
        "target_variance": risk.target_variance,
        "spread": risk.risk_se * risk.batches**0.5,
        "paper_spread": paper_spread,
    }


def comparisons(tracked: Tracked, document: Document) -> None:
    settings = tracked.config.section(ExactRegression)
    document.heading("Gap and excess risk")
    document.table(
        "exact_regression",
        [_row(*found) for found in _risks(pairs(tracked))],
        f"{settings.channel.capitalize()} channel, target H_loc,c, in {tracked.units}; Born-resampled batches of "
        f"{tracked.config.sampling.n_samples:,} at shift {settings.shift:g}. The risk has its standard error. "
        "The spread is its standard deviation over batches, which is what the paper's error bars at matched "
        "noise are. The paper's figures are for its own checkpoints.",
        # Two columns are in the CSV alone, so that the table fits the page.
        headers={"n_parameters": None, "energy": None},
        settings=("step",),
    )


def predictions(tracked: Tracked, document: Document) -> None:
    if not (examples := _examples(tracked)):
        return
    figure, axes = panels(len(examples), 2)
    for (pair, model, risk), ax in zip(examples, axes, strict=True):
        ax.plot(risk.panel.ideal, risk.panel.empirical, ".", ms=3, alpha=0.4, color=MODEL_COLOURS[model])
        ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
        ax.set(
            xlabel=r"population prediction $O_c \cdot \delta^*$", ylabel=r"one batch's $O_c \cdot \hat\delta$"
        )
        title = _title(tracked, pair, model)
        ax.set_title(f"{title}\ngap {risk.gap:.3g}, risk {risk.risk:.3g}", fontsize="medium")
    document.figure(
        "predictions", figure, "Predictions on states drawn from the Born distribution, for the first batch."
    )
    _proxies(tracked, document, examples)


def _proxies(tracked: Tracked, document: Document, examples: list[tuple[Pair, str, Risk]]) -> None:
    figure, axes = panels(len(examples), 2)
    for (pair, model, risk), ax in zip(examples, axes, strict=True):
        curve = pd.DataFrame(map(asdict, risk.curve))
        ax.errorbar(curve["shift"], curve["risk"], curve["risk_se"], fmt="o-", label="exact risk")
        ax.plot(curve["shift"], curve["proxy_bias"] + curve["proxy_variance"], "s--", label="spectral proxy")
        ax.plot(curve["shift"], curve["variance"], ":", label="exact variance")
        ax.set(xscale="log", xlabel=SHIFT, ylabel="excess risk")
        ax.set_title(_title(tracked, pair, model), fontsize="medium")
        log_if_positive(ax, curve["risk"])
    axes[0].legend()
    document.figure(
        "risk_and_proxy",
        figure,
        "The exact excess risk, with one standard error, and the paper's spectral proxy.",
    )


def gaps(tracked: Tracked, document: Document) -> None:
    rows = [
        _labels(pair, model) | {f"cutoff_{c}": gap for c, gap in risk.gap_by_cutoff.items()}
        for pair, model, risk in _risks(pairs(tracked))
    ]
    settings = tracked.config.section(ExactRegression)
    floor = f", or of {settings.cutoff_floor:g} if that is more" if settings.cutoff_floor else ""
    caption = f"The gap when the pseudo-inverse drops eigenvalues under this fraction of the largest{floor}."
    caption += f" The rest uses {settings.cutoff:g}."
    document.table("gap_by_cutoff", rows, caption)
    table = pd.DataFrame(
        {**found.labels, "seed": seed_of(tracked, found), **asdict(found.result)}
        for found in tracked.results(GAP, "summary")
    )
    document.heading("Checkpoints")
    caption = "Every gap that was measured in the search for matched noise."
    columns = ["seed", "model", "step", "energy", "target_variance", "gap"]
    document.table("gaps", table[columns], caption, settings=("step",))


def matched_state(tracked: Tracked, document: Document) -> None:
    settings = tracked.config.section(ExactRegression)
    fitted = [pair for pair in pairs(tracked) if pair.comparison == "state" and pair.risks]
    if not fitted:
        return
    document.heading("The matched state")
    variances = {
        model: float(np.mean([pair.risks[model].result.target_variance for pair in fitted]))
        for model in MODELS
    }
    document.found(
        f"Over {count(len(fitted), 'seed')} the matched state has a mean target variance of "
        f"{number(variances['small'])} in the small model and {number(variances['large'])} in the large one. "
        "The paper's has 6.2, in spin-1/2 units.",
        {f"target_variance/{model}": variance for model, variance in variances.items()},
    )
    if settings.frozen_model == "large":
        _polishing(tracked, document, settings, fitted)
        return
    rows = [
        {"seed": pair.seed, **vars(fit.result)} for pair in fitted for fit in of_seed(tracked, pair.seed, FIT)
    ]
    caption = (
        f"The small model was frozen at step {settings.frozen_step}, and L-BFGS fitted the large one. "
        "The ceiling is the fidelity that the large model's symmetry allows."
    )
    document.table("fits", rows, caption)


def _polishing(tracked: Tracked, document: Document, settings: ExactRegression, fitted: list[Pair]) -> None:
    rows = []
    figure, (ax,) = panels()
    for seed in (pair.seed for pair in fitted):
        for begun, ended in zip(
            of_seed(tracked, seed, FIT_SMALL), of_seed(tracked, seed, POLISH), strict=False
        ):
            first, polished = begun.result.fidelities, ended.result
            rows.append(
                {"seed": seed, "first_fit": first[-1], **vars(polished), "turns": len(polished.turns)}
            )
            moves = [("small", fidelity) for fidelity in first]
            moves += [(turn.model, fidelity) for turn in polished.turns for fidelity in turn.fidelities]
            infidelities = [1 - fidelity for _, fidelity in moves]
            ax.plot(infidelities, color=GREY, lw=0.4, zorder=1)
            ax.scatter(range(len(moves)), infidelities, s=5, c=[MODEL_COLOURS[model] for model, _ in moves])
    caption = (
        f"The large model was frozen at step {settings.frozen_step}. Natural gradient took the small one to the "
        "fidelity of the first fit, and turns of polishing took the two to their final fidelity. The frozen and "
        "uniform fidelities are the polished large model's, with its checkpoint and with the uniform state."
    )
    document.table("fits", rows, caption)
    for model, colour in MODEL_COLOURS.items():
        ax.plot([], ".", color=colour, label=f"the {model} model moves")
    ax.axhline(1 - settings.fidelity, color=GREY, lw=0.8, ls="--", label="goal")
    ax.set(yscale="log", xlabel="natural-gradient step", ylabel="infidelity")
    ax.legend()
    document.figure(
        "matching", figure, "The exact infidelity between the two models, with a line for each seed."
    )


SECTIONS = [verdicts, comparisons, predictions, matched_state, gaps]
