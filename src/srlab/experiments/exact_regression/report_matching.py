"""How the matched state was made, and whether it is worth comparing."""

import numpy as np

from srlab.experiments.exact_regression.results import FIT, FIT_SMALL, GAP, POLISH, RISK
from srlab.experiments.exact_regression.settings import ExactRegression
from srlab.reports.document import Document
from srlab.reports.plots import BLUE, GREY, ORANGE, panels
from srlab.reports.tracked import Tracked
from srlab.reports.wording import count, number

MODEL_COLOURS = {"small": BLUE, "large": ORANGE}
_UNIFORM_FIDELITY = 0.9
_LEAST_VARIANCE = 0.1  # of the largest at any checkpoint, which sets the scale in any units


def _variances(tracked: Tracked) -> dict[str, float]:
    matched = [found for found in tracked.results(RISK) if found.labels["comparison"] == "state"]
    return {str(found.labels["model"]): found.result.target_variance for found in matched}


def why_empty(tracked: Tracked) -> str | None:
    """What leaves the comparison in the matched state without meaning, if anything does."""
    for polished in tracked.results(POLISH, required=False):
        if (fidelity := polished.result.uniform_fidelity) > _UNIFORM_FIDELITY:
            return f"it is nearly uniform, with a fidelity of {fidelity:.3f} to the uniform state"
    least = min(_variances(tracked).values(), default=np.inf)
    scale = max(found.result.target_variance for found in tracked.results(GAP, "summary"))
    if least < _LEAST_VARIANCE * scale:
        return (
            f"it is nearly uniform, or nearly an eigenstate, with a target variance of {number(least)} where "
            f"the checkpoints reach {number(scale)}"
        )
    return None


def matched_state(tracked: Tracked, document: Document) -> None:
    settings = tracked.config.section(ExactRegression)
    document.heading("The matched state")
    variances = _variances(tracked)
    if len(variances) == 2:
        document.found(
            f"The matched state has a target variance of {number(variances['small'])} in the small model and "
            f"{number(variances['large'])} in the large one. The paper's has 6.2, in spin-1/2 units.",
            {f"target_variance/{model}": variance for model, variance in variances.items()},
        )
    if cause := why_empty(tracked):
        keys = "exact_regression.frozen_model or exact_regression.frozen_step"
        document.notices.append(f"The matched state leaves little to compare: {cause}. Change {keys}.")
    if settings.frozen_model == "large":
        _polishing(tracked, document, settings)
        return
    fit = tracked.results(FIT)[0].result
    document.text(
        f"The small model was frozen at step {settings.frozen_step}, and L-BFGS fitted the large one to a "
        f"fidelity of {fit.fidelity:.4f}. The large model's symmetry allows {fit.ceiling:.4f}."
    )


def _polishing(tracked: Tracked, document: Document, settings: ExactRegression) -> None:
    first, polished = tracked.results(FIT_SMALL)[0].result.fidelities, tracked.results(POLISH)[0].result
    document.text(
        f"The large model was frozen at step {settings.frozen_step}, and natural gradient fitted the small one "
        f"to a fidelity of {first[-1]:.4f}. After {count(len(polished.turns), 'turn')} of polishing the two have "
        f"{polished.fidelity:.4f}. The large model then has a fidelity of {number(polished.frozen_fidelity)} with "
        f"its frozen checkpoint, and of {number(polished.uniform_fidelity)} with the uniform state."
    )
    moves = [("small", fidelity) for fidelity in first]
    moves += [(turn.model, fidelity) for turn in polished.turns for fidelity in turn.fidelities]
    figure, (ax,) = panels()
    for model, colour in MODEL_COLOURS.items():
        steps = [step for step, (mover, _) in enumerate(moves) if mover == model]
        infidelities = [1 - moves[step][1] for step in steps]
        ax.plot(steps, infidelities, ".", ms=4, color=colour, label=f"the {model} model moves")
    ax.axhline(1 - settings.fidelity, color=GREY, lw=0.8, label="goal")
    ax.set(yscale="log", xlabel="natural-gradient step", ylabel="infidelity")
    ax.legend()
    document.figure("matching", figure, "The exact infidelity between the two models.")
