"""Matched noise and matched state, with exact population quantities."""

import math
from dataclasses import asdict

import pandas as pd
from scipy.stats import t

from srlab.experiments.exact_regression.report_matching import MODEL_COLOURS, matched_state, why_empty
from srlab.experiments.exact_regression.results import GAP, RISK, Risk
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.reports.document import Document
from srlab.reports.plots import GREY, SHIFT, literal, log_if_positive, panels
from srlab.reports.tracked import Found, Tracked
from srlab.reports.wording import number

# The paper's gap variance and excess risk, and the standard deviation over batches where that is known.
_PUBLISHED = {
    ("noise", "small"): (0.8088, 0.53, 0.08),
    ("noise", "large"): (0.7957, 3.39, 0.73),
    ("state", "small"): (1.9469, 2.53, None),
    ("state", "large"): (0.8161, 1.59, None),
}
_COLUMNS = ("n_parameters", "energy", "gap", "risk", "risk_se", "bias", "variance", "training_residual")
_MATCHED_GAPS = 2  # the widest ratio
_AGREES = {True: "as in the paper", False: "unlike in the paper"}


def _risks(tracked: Tracked) -> dict[tuple[str, str], Found[Risk]]:
    """By comparison and model, in the paper's order."""
    found = {(f.labels["comparison"], f.labels["model"]): f for f in tracked.results(RISK)}
    return {key: found[key] for key in _PUBLISHED if key in found}


def _title(tracked: Tracked, comparison: str, model: str, risk: Risk) -> str:
    config = tracked.stored_config
    name = (config["exact_regression"]["small_model"] if model == "small" else config["model"])["name"]
    name = {"rbm": "RBM", "vit": "ViT"}.get(name, f"{model} model")
    return literal(f"matched {comparison}: {name}, P = {risk.n_parameters:,}")


def _row(found: Found[Risk], published: tuple[float, float, float | None]) -> dict[str, object]:
    risk, (paper_gap, paper_risk, paper_spread) = found.result, published
    return {
        **found.labels,
        **{column: getattr(risk, column) for column in _COLUMNS},
        "paper_gap": paper_gap,
        "paper_risk": paper_risk,
        "target_variance": risk.target_variance,
        "spread": risk.risk_se * risk.batches**0.5,
        "paper_spread": paper_spread,
    }


def comparisons(tracked: Tracked, document: Document) -> None:
    risks, settings = _risks(tracked), tracked.config.section(ExactRegression)
    document.heading("Gap and excess risk")
    document.table(
        "exact_regression",
        [_row(found, _PUBLISHED[key]) for key, found in risks.items()],
        f"{settings.channel.capitalize()} channel, target H_loc,c, in {tracked.units}; Born-resampled batches of "
        f"{tracked.config.sampling.n_samples:,} at shift {settings.shift:g}. The risk has its standard error. "
        "The spread is its standard deviation over batches, which is what the paper's error bars at matched "
        "noise are. The paper's figures are for its own checkpoints.",
        headline=True,
        # Two columns are in the CSV alone, so that the table fits the page.
        headers={"comparison": "Matched", "n_parameters": None, "energy": None},
    )
    if len(risks) == len(_PUBLISHED):
        _findings(tracked, document, {key: found.result for key, found in risks.items()})


def _verdict(comparison: str, small: Risk, large: Risk) -> str:
    """The gaps are exact. The risks are means over batches."""
    if comparison == "state" and not large.gap < small.gap:
        return _AGREES[False]
    margin = t.ppf(0.975, min(small.batches, large.batches) - 1) * math.hypot(small.risk_se, large.risk_se)
    if not abs(large.risk - small.risk) > margin:
        return "but so few batches do not resolve the order of the risks"
    return _AGREES[(large.risk > small.risk) == (comparison == "noise")]


def _findings(tracked: Tracked, document: Document, risks: dict[tuple[str, str], Risk]) -> None:
    for comparison, opening in (("noise", "At matched noise"), ("state", "In the matched state")):
        small, large = risks[comparison, "small"], risks[comparison, "large"]
        gap, risk = large.gap / (small.gap or float("nan")), large.risk / (small.risk or float("nan"))
        verdict = _verdict(comparison, small, large)
        if comparison == "state" and why_empty(tracked):
            verdict = "but that state leaves little to compare"
        if comparison == "noise" and not 1 / _MATCHED_GAPS < gap < _MATCHED_GAPS:
            verdict = "but no pair of checkpoints has gaps near enough to count as matched"
        document.found(
            f"{opening} the large model has {number(gap, 2)} times the gap and {number(risk, 2)} times the excess risk of "
            f"the small one, {verdict}.",
            {f"gap_ratio/{comparison}": gap, f"risk_ratio/{comparison}": risk},
        )


def predictions(tracked: Tracked, document: Document) -> None:
    figure, axes = panels(2, 2)
    for ((comparison, model), found), ax in zip(_risks(tracked).items(), axes, strict=False):
        risk = found.result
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
        title = _title(tracked, comparison, model, risk)
        ax.set_title(f"{title}\ngap {risk.gap:.3g}, risk {risk.risk:.3g}", fontsize="medium")
    document.figure(
        "predictions", figure, "Predictions on states drawn from the Born distribution, for the first batch."
    )


def proxies(tracked: Tracked, document: Document) -> None:
    figure, axes = panels(2, 2)
    for (key, found), ax in zip(_risks(tracked).items(), axes, strict=False):
        curve = pd.DataFrame(map(asdict, found.result.curve))
        ax.errorbar(curve["shift"], curve["risk"], curve["risk_se"], fmt="o-", label="exact risk")
        ax.plot(curve["shift"], curve["proxy_bias"] + curve["proxy_variance"], "s--", label="spectral proxy")
        ax.plot(curve["shift"], curve["variance"], ":", label="exact variance")
        ax.set(xscale="log", xlabel=SHIFT, ylabel="excess risk")
        ax.set_title(_title(tracked, *key, found.result), fontsize="medium")
        log_if_positive(ax, curve["risk"])
    axes[0].legend()
    document.figure(
        "risk_and_proxy",
        figure,
        "The exact excess risk, with one standard error, and the paper's spectral proxy.",
    )


def gaps(tracked: Tracked, document: Document) -> None:
    rows = [
        {"comparison": comparison, "model": model}
        | {f"cutoff_{c}": gap for c, gap in found.result.gap_by_cutoff.items()}
        for (comparison, model), found in _risks(tracked).items()
    ]
    settings = tracked.config.section(ExactRegression)
    floor = f", or of {settings.cutoff_floor:g} if that is more" if settings.cutoff_floor else ""
    caption = f"The gap when the pseudo-inverse drops eigenvalues under this fraction of the largest{floor}."
    caption += f" The rest uses {settings.cutoff:g}."
    document.table("gap_by_cutoff", rows, caption, headers={"comparison": "Matched"})
    table = pd.DataFrame(
        {**found.labels, **asdict(found.result)} for found in tracked.results(GAP, "summary")
    )
    document.heading("Checkpoints")
    caption = "Every saved summary. The matched-noise pair has the ratio of gaps nearest to 1."
    document.table("gaps", table[["model", "step", "energy", "target_variance", "gap"]], caption)


SECTIONS = [comparisons, predictions, matched_state, proxies, gaps]
