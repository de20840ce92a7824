"""What a finished experiment shows in the MLflow UI: its description, its figures, and the tags that gather its runs."""

import math

import pandas as pd

from srlab.experiments.page.document import Document, rendered
from srlab.experiments.page.places import gathering_tag, places
from srlab.experiments.page.plots import GREY, SCORES, SHIFT, log_if_positive, panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.trainings import trainings
from srlab.experiments.page.wording import method, number
from srlab.stages.results import ENDPOINT_ENERGY, SWEEP, Record, ShiftScore
from srlab.store.addresses import link, markdown, run_page
from srlab.store.names import folder_name
from srlab.store.run import FINDINGS, Run, described
from srlab.store.store import STAGE, RunInfo, Store

_NOTICES = 3
_CURVE = "curve.png"


def present(tracked: Tracked, document: Document) -> None:
    """Only adds to what is stored, apart from srlab's own descriptions."""
    store, info = tracked.store, tracked.info
    _gather(tracked)
    for record in tracked.manifest:
        if tracked.runs[record.run_id].tags.get(STAGE) == SWEEP.name and record.role != "extension":
            _show_curve(tracked, record)
    _log_changed(store, info, document.figures, described(info, _description(tracked, document)))


def _log_changed(store: Store, info: RunInfo, metrics: dict[str, float], tags: dict[str, str]) -> None:
    run = Run(store, info.id)
    run.log(
        {k: value for k, value in metrics.items() if math.isfinite(value) and info.metrics.get(k) != value}
    )
    run.flush({key: value for key, value in tags.items() if info.tags.get(key) != value})


def _description(tracked: Tracked, document: Document) -> str:
    info, findings = tracked.info, " ".join(document.findings)
    links = [link(label, address) for label, address in places(tracked)]
    on_disk = f"The report is {markdown(f'reports/{folder_name(info.name)}/index.html')}."
    if info.tags.get(FINDINGS) == findings:
        links.insert(0, link("Report", run_page(info.experiment_id, info.id, "artifacts/report/index.html")))
    else:
        on_disk += " A copy among the artifacts is older."
    notices = [f"**Note:** {markdown(notice[:300])}" for notice in document.notices[:_NOTICES]]
    first, *rest = map(markdown, document.findings or [""])
    opening = " ".join([first, f"({' · '.join(links)})", *rest])  # the UI folds away all but three lines
    return "\n\n".join([opening, *notices, f"{markdown(document.subtitle)}. {on_disk}"])


def _gather(tracked: Tracked) -> None:
    """A reused run stays under the parent that first ran it, so a tag says where else it counts."""
    store, key, runs = tracked.store, gathering_tag(tracked), trainings(tracked)

    def tags(role: str) -> dict[str, str]:
        return {key: role} if tracked.kind == "sweep" or len(runs) > 1 else {}

    for member in tracked.members if tracked.kind == "sweep" else ():
        _log_changed(store, member.info, {}, tags("member"))
    for run in runs:
        if run.record.run_id != run.tracked.info.id:
            _log_changed(store, run.info, {}, tags("training"))
        if run.endpoint and (evaluation := run.evaluation):
            is_older = ENDPOINT_ENERGY not in evaluation.metrics
            metrics = run.endpoint.ranked(run.objection) if is_older else {}
            _log_changed(store, evaluation, metrics, tags("endpoint"))


def _show_curve(tracked: Tracked, record: Record) -> None:
    """Over the grid and the decades beyond it. MLflow itself can only draw against whole steps."""
    store, info = tracked.store, tracked.runs[record.run_id]
    beyond = tracked.records("extension", required=False) if record.role == "sweep" else []
    parts = [record, *(each for each in beyond if each.labels["step"] == record.labels["step"])]
    swept = [tracked.result(SWEEP, part.run_id) for part in parts]
    scores = [score for each in swept for score in each.curve]
    scores += [score for each in swept for score in each.rows if score.method == "bagged"]
    curves = {
        name: sorted((score for score in scores if score.method == name), key=lambda score: score.shift)
        for name in ("sr", "bagged")
    }
    none = next(score.residual for score in scores if score.method == "none")
    metrics, sentences = {"no_update_residual": none}, []
    for name, curve in curves.items():
        best = min(curve, key=lambda score: score.residual)
        metrics |= {f"best_shift/{name}": best.shift, f"best_residual/{name}": best.residual}
        edge = ", at the edge of those tried" if best in (curve[0], curve[-1]) else ""
        sentences.append(
            f"{method(name)}'s held-out residual is lowest, {number(best.residual)}, at a shift of "
            f"{number(best.shift)}{edge}."
        )
    picture = f"![The whole curve](get-artifact?path={_CURVE}&run_uuid={info.id})"
    tags = described(info, f"{' '.join(sentences)} Without an update it is {number(none)}.\n\n{picture}")
    if any(info.metrics.get(key) != value for key, value in metrics.items()):
        store.write(info.id, _CURVE, _drawn(curves, none))
        rows = pd.DataFrame(vars(score) for curve in curves.values() for score in curve)
        store.write(info.id, "curve.csv", rows.to_csv(index=False).encode())
    _log_changed(store, info, metrics, tags)


def _drawn(curves: dict[str, list[ShiftScore]], none: float) -> bytes:
    figure, axes = panels(2, height=2.8)
    for ax, (key, label) in zip(axes, SCORES.items(), strict=True):
        for name, curve in curves.items():
            rows = pd.DataFrame(map(vars, curve))
            ax.errorbar(rows["shift"], rows[key], rows[f"{key}_se"], fmt="o-", ms=4, label=method(name))
        ax.set(xscale="log", xlabel=SHIFT, ylabel=label)
        log_if_positive(ax, rows[key])
    axes[0].axhline(none, color=GREY, ls=":", label="No update")
    axes[0].legend()
    return rendered(figure, "png", dpi=80)
