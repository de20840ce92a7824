"""The paper's three robustness tables, and the bagging identity."""

import pandas as pd

from srlab.reports.ablation import method_rows
from srlab.reports.document import Document
from srlab.reports.shift_sweep import selected
from srlab.reports.statistics import over_checkpoints
from srlab.reports.tracked import Tracked


def candidates(tracked: Tracked, document: Document) -> None:
    first = tracked.results("robustness")[0]
    means = over_checkpoints(method_rows(tracked, "robustness"), ["method"], "sd").set_index("method")
    convention = f"The target is 2 H_loc,c, in {tracked.units}."
    document.heading("Number of candidates")
    document.table(
        "k_robustness",
        [
            {"method": m, "k": k, **means.loc[f"{m}/{k}"]}
            for m in ("mssr", "bagged", "bagged_tuned")
            for k in first["ks"]
        ],
        f"Mean and standard deviation over checkpoints. bagged_tuned is an oracle: its shift, "
        f"{first['reference_shift']:g}, gives the lowest single-SR residual over all checkpoints. {convention}",
        headline=True,
    )
    rows = []
    for k in first["ks"]:
        predicted = means.loc["single", "residual"] - (1 - 1 / k) * means.loc["single", "variance"]
        observed = means.loc[f"bagged_tuned/{k}", "residual"]
        rows.append(
            {
                "k": k,
                "predicted": predicted,
                "observed": observed,
                "difference_%": 100 * (observed / predicted - 1),
            }
        )
    document.table(
        "bagging_identity", rows, "Bagging's residual against E_single - (1 - 1/K) V_single, at that shift."
    )
    document.heading("Quantile grid")
    grids = [
        {"quantiles": " ".join(map(str, grid)), **means.loc[f"grid/{i}"]}
        for i, grid in enumerate(first["grids"])
    ]
    document.table("quantile_robustness", grids, f"MS-SR; the first grid is the default. {convention}")


def sources(tracked: Tracked, document: Document) -> None:
    rows = [
        selected(tune, method)
        | {"training_shift": tune["source_shift"], "method": f"{method}, lambda_single (oracle)"}
        for tune in tracked.results("source_tune")
        for method in ("sr", "bagged")
    ]
    ablations = tracked.results("source_ablate")
    rows += [
        r["methods"]["mssr"] | {"training_shift": r["source_shift"], "method": "mssr"} for r in ablations
    ]
    table = over_checkpoints(pd.DataFrame(rows), ["training_shift", "method"], "sd")
    steps = ", ".join(map(str, sorted({result["step"] for result in ablations})))
    document.heading("Source training shift")
    document.table(
        "training_shift_robustness",
        table.sort_values("training_shift", ascending=False, kind="stable"),
        f"Runs trained at other shifts: mean and standard deviation over steps {steps}. "
        f"The target is 2 H_loc,c, in {tracked.units}.",
    )
