"""The paper's three robustness tables, and the bagging identity."""

from dataclasses import asdict

import pandas as pd

from srlab.experiments.page import wording
from srlab.experiments.page.document import Document
from srlab.experiments.page.scores import check_draws, method_rows, over_checkpoints, target_note
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import number
from srlab.experiments.robustness.settings import VARY
from srlab.stages.results import ABLATE, TUNE

_ORACLE = ", lambda_single (oracle)"


def _means(tracked: Tracked) -> pd.DataFrame:
    return over_checkpoints(method_rows(tracked, VARY), ["method"], "sd").set_index("method")


def candidates(tracked: Tracked, document: Document) -> None:
    first, means = tracked.results(VARY)[0].result, _means(tracked)
    by_k = {k: means.loc[f"mssr/{k}", "residual"] for k in sorted(first.ks)}
    listed = ", ".join(f"{number(residual)} at K = {k}" for k, residual in by_k.items())
    document.found(
        f"MS-SR's held-out residual is {listed}.", {f"residual/mssr/{k}": r for k, r in by_k.items()}
    )
    document.heading("Number of candidates")
    document.table(
        "k_robustness",
        [
            {"method": m, "k": k, **means.loc[f"{m}/{k}"]}
            for m in ("mssr", "bagged", "bagged_tuned")
            for k in first.ks
        ],
        f"Mean and standard deviation over checkpoints. The oracle's shift, {first.reference_shift:g}, gives the lowest "
        f"single-SR residual over all checkpoints. {target_note(tracked)}",
        headline=True,
    )
    check_draws(tracked, document, method_rows(tracked, VARY), "single")
    table = pd.DataFrame({"k": first.ks})
    table["predicted"] = (
        means.loc["single", "residual"] - (1 - 1 / table["k"]) * means.loc["single", "variance"]
    )
    table["observed"] = [means.loc[f"bagged_tuned/{k}", "residual"] for k in first.ks]
    table["difference_%"] = 100 * (table["observed"] / table["predicted"] - 1)
    worst = table["difference_%"].abs().max()
    document.found(f"Bagging's residual is within {worst:.1f}% of what the bagging identity predicts.")
    document.table(
        "bagging_identity", table, "Bagging's residual against E_single - (1 - 1/K) V_single, at that shift."
    )


def grids(tracked: Tracked, document: Document) -> None:
    means, quantiles = _means(tracked), tracked.results(VARY)[0].result.grids
    table = pd.DataFrame(
        {"quantiles": " ".join(map(str, q)), **means.loc[f"grid/{i}"]} for i, q in enumerate(quantiles)
    )
    if len(table) > 1:
        moved = (table["residual"] / table["residual"][0] - 1).abs().max()
        document.found(f"The other quantile grids move MS-SR's residual by at most {moved:.1%}.")
    document.heading("Quantile grid")
    document.table(
        "quantile_robustness", table, f"MS-SR; the first grid is the default. {target_note(tracked)}"
    )


def sources(tracked: Tracked, document: Document) -> None:
    ablations = tracked.results(ABLATE, "source_ablate")
    scores = [
        (tune.labels, method + _ORACLE, asdict(tune.result.at_single(method)))
        for tune in tracked.results(TUNE, "source_tune")
        for method in ("sr", "bagged")
    ]
    scores += [(found.labels, "mssr", asdict(found.result.methods["mssr"])) for found in ablations]
    rows = pd.DataFrame(
        s | {"training_shift": labels["source_shift"], "method": m} for labels, m, s in scores
    )
    table = over_checkpoints(rows, ["training_shift", "method"], "sd")
    steps = ", ".join(dict.fromkeys(str(found.labels["step"]) for found in ablations))
    document.heading("Source training shift")
    document.table(
        "training_shift_robustness",
        table.sort_values("training_shift", ascending=False, kind="stable"),
        f"Runs trained at other shifts: mean and standard deviation over steps {steps}. The oracle is single SR's best "
        f"shift. {target_note(tracked)}",
        methods={key + _ORACLE: f"{wording.method(key)}, oracle shift" for key in ("sr", "bagged")},
    )


SECTIONS = [candidates, grids, sources]
