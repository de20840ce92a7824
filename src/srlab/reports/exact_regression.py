"""Matched noise and matched state, with exact population quantities."""

import pandas as pd

from srlab.reports import paper
from srlab.reports.document import Document
from srlab.reports.plots import BLUE, GREY, ORANGE, SHIFT, literal, log_if_positive, panels
from srlab.reports.tracked import Tracked


def _title(tracked: Tracked, result: dict) -> str:
    small = tracked.config["exact_regression"]["small_model"]
    name = (small if result["model"] == "small" else tracked.config["model"])["name"]
    name = {"rbm": "RBM", "vit": "ViT"}.get(name, f"{result['model']} model")
    return literal(f"matched {result['comparison']}: {name}, P = {result['n_parameters']:,}")


def comparisons(tracked: Tracked, document: Document) -> None:
    results = sorted(tracked.results("risk"), key=lambda r: (r["comparison"], r["model"] == "large"))
    settings, fit = tracked.config["exact_regression"], tracked.results("fit")[0]
    keys = (
        "comparison",
        "model",
        "step",
        "n_parameters",
        "energy",
        "gap",
        "risk",
        "risk_se",
        "bias",
        "variance",
        "training_residual",
    )
    rows = [
        {key: r[key] for key in keys}
        | dict(
            zip(
                ("paper_gap", "paper_risk"), paper.EXACT_REGRESSION[r["comparison"], r["model"]], strict=False
            )
        )
        for r in results
    ]
    document.heading("Gap and excess risk")
    document.table(
        "exact_regression",
        rows,
        f"{settings['channel'].capitalize()} channel, target H_loc,c, in {tracked.units}; Born-resampled batches of "
        f"{results[0]['n_samples']:,} at shift {settings['shift']:g}. The paper_ columns are the paper's, for its own "
        f"checkpoints. The matched state has the fidelity {fit['fidelity']:.4f}; the large model's symmetry allows "
        f"{fit['ceiling']:.4f}.",
        headline=True,
    )
    by = {(r["comparison"], r["model"]): r for r in results}
    if len(by) == 4:
        ratio = {
            (c, key): by[c, "large"][key] / (by[c, "small"][key] or float("nan"))
            for c in ("noise", "state")
            for key in ("gap", "risk")
        }
        verdict = {True: "as in the paper", False: "unlike in the paper"}
        document.items(
            [
                f"At matched noise the large model has {ratio['noise', 'gap']:.2f} times the gap and "
                f"{ratio['noise', 'risk']:.2f} times the risk of the small one, {verdict[ratio['noise', 'risk'] > 1]}.",
                f"In the matched state it has {ratio['state', 'gap']:.2f} times the gap, {verdict[ratio['state', 'gap'] < 1]}, "
                f"and {ratio['state', 'risk']:.2f} times the risk, {verdict[ratio['state', 'risk'] < 1]}.",
            ]
        )
    scatter, scatter_axes = panels(2, 2)
    proxy, proxy_axes = panels(2, 2)
    for result, ax, below in zip(results, scatter_axes, proxy_axes, strict=False):
        ideal, empirical = result["panel"]["ideal"], result["panel"]["empirical"]
        ax.plot(ideal, empirical, ".", ms=3, alpha=0.4, color=BLUE if result["model"] == "small" else ORANGE)
        ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
        ax.set(
            xlabel=r"population prediction $O_c \cdot \delta^*$", ylabel=r"one batch's $O_c \cdot \hat\delta$"
        )
        ax.set_title(
            f"{_title(tracked, result)}\ngap {result['gap']:.3g}, risk {result['risk']:.3g}",
            fontsize="medium",
        )
        curve = pd.DataFrame(result["curve"])
        below.errorbar(curve["shift"], curve["risk"], curve["risk_se"], fmt="o-", label="exact risk")
        below.plot(
            curve["shift"], curve["proxy_bias"] + curve["proxy_variance"], "s--", label="spectral proxy"
        )
        below.plot(curve["shift"], curve["variance"], ":", label="exact variance")
        below.set(xscale="log", xlabel=SHIFT, ylabel="excess risk")
        below.set_title(_title(tracked, result), fontsize="medium")
        log_if_positive(below, curve["risk"])
    proxy_axes[0].legend()
    document.figure(
        "predictions", scatter, "Predictions on states drawn from the Born distribution, for the first batch."
    )
    document.figure(
        "risk_and_proxy",
        proxy,
        "The exact excess risk, with one standard error, and the paper's spectral proxy.",
    )
    labels = [{key: r[key] for key in ("comparison", "model")} for r in results]
    cutoffs = [
        label | {f"cutoff_{c}": gap for c, gap in r["gap_by_cutoff"].items()}
        for label, r in zip(labels, results, strict=True)
    ]
    caption = "The gap when the pseudo-inverse drops eigenvalues under this fraction of the largest."
    caption += f" The rest uses {settings['cutoff']:g}."
    document.table("gap_by_cutoff", cutoffs, caption)


def gaps(tracked: Tracked, document: Document) -> None:
    table = pd.DataFrame(tracked.results("summary")).filter(
        ["model", "step", "energy", "target_variance", "gap"]
    )
    document.heading("Checkpoints")
    document.table(
        "gaps", table, "Every saved summary. The matched-noise pair has the ratio of gaps nearest to 1."
    )
