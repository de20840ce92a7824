"""How each seed's matched state was made."""

import numpy as np

from srlab.experiments.exact_regression.pairs import MODELS, Pair, of_seed, pairs
from srlab.experiments.exact_regression.results import FIT, FIT_SMALL, POLISH
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import BLUE, GREY, ORANGE, panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import count, number

MODEL_COLOURS = {"small": BLUE, "large": ORANGE}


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
