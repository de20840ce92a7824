"""Matched noise and matched state, with exact population quantities."""

from dataclasses import asdict

import pandas as pd

from srlab.experiments.exact_regression.pairs import Pair, pairs, seed_of
from srlab.experiments.exact_regression.report_matching import MODEL_COLOURS, matched_state
from srlab.experiments.exact_regression.report_verdicts import verdicts
from srlab.experiments.exact_regression.results import GAP, Risk
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import GREY, SHIFT, literal, log_if_positive, panels
from srlab.experiments.page.tracked import Tracked

# The paper's gap variance and excess risk, and the standard deviation over batches where that is known.
_PUBLISHED = {
    ("noise", "small"): (0.8088, 0.53, 0.08),
    ("noise", "large"): (0.7957, 3.39, 0.73),
    ("state", "small"): (1.9469, 2.53, None),
    ("state", "large"): (0.8161, 1.59, None),
}
_COLUMNS = ("n_parameters", "energy", "gap", "risk", "risk_se", "bias", "variance", "training_residual")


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
        headers={"comparison": "Matched", "n_parameters": None, "energy": None},
        settings=("step",),
    )


def predictions(tracked: Tracked, document: Document) -> None:
    if not (examples := _examples(tracked)):
        return
    figure, axes = panels(2, len(examples) // 2)
    for (pair, model, risk), ax in zip(examples, axes, strict=False):
        ax.plot(
            risk.panel.ideal,
            risk.panel.empirical,
            ".",
            ms=3,
            alpha=0.4,
            color=MODEL_COLOURS[model],
        )
        ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
        ax.set(
            xlabel=r"population prediction $O_c \cdot \delta^*$", ylabel=r"one batch's $O_c \cdot \hat\delta$"
        )
        title = _title(tracked, pair, model)
        ax.set_title(f"{title}\ngap {risk.gap:.3g}, risk {risk.risk:.3g}", fontsize="medium")
    document.figure(
        "predictions", figure, "Predictions on states drawn from the Born distribution, for the first batch."
    )


def proxies(tracked: Tracked, document: Document) -> None:
    if not (examples := _examples(tracked)):
        return
    figure, axes = panels(2, len(examples) // 2)
    for (pair, model, risk), ax in zip(examples, axes, strict=False):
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
    document.table("gap_by_cutoff", rows, caption, headers={"comparison": "Matched"})
    table = pd.DataFrame(
        {**found.labels, "seed": seed_of(tracked, found), **asdict(found.result)}
        for found in tracked.results(GAP, "summary")
    )
    document.heading("Checkpoints")
    caption = "Every gap that was measured in the search for matched noise."
    columns = ["seed", "model", "step", "energy", "target_variance", "gap"]
    document.table("gaps", table[columns], caption, settings=("step",))


SECTIONS = [verdicts, comparisons, predictions, matched_state, proxies, gaps]
