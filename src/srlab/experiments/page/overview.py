"""The index page: every report, the literature's P / N_s with the user's runs on it, and compute spent."""

from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

from srlab.experiments.page.document import Document, findings_in
from srlab.experiments.page.literature import LITERATURE
from srlab.experiments.page.plots import BLUE, GREY, ORANGE, RED, literal, panels
from srlab.experiments.page.tracked import condition
from srlab.store.run import SECONDS
from srlab.store.store import RunInfo


def overview(runs: list[RunInfo], folders: dict[str, Path]) -> Document:
    """`folders` maps the names that have a report to where it is, beside this page."""
    document, latest = Document("srlab experiments"), {run.name: run for run in runs}
    links = [(name, f"./{folder.name}", _note(latest[name], folder)) for name, folder in folders.items()]
    document.links(links)
    document.heading("Parameters per sample")
    _literature(document, list(latest.values()))
    hours: dict[str, float] = defaultdict(float)
    for run in runs:
        hours[run.name] += float(run.tags.get(SECONDS, 0)) / 3600
    rows = [
        {"experiment": name, "status": run.status, "wall_hours": hours[name]}
        | {key: run.tags.get(f"hardware.{key}") for key in ("devices", "cpu")}
        for name, run in latest.items()
    ]
    document.heading("Compute")
    caption = (
        "Wall time under each name. A reused stage counts where it first ran; time before a SIGKILL is lost."
    )
    document.table("compute", rows, caption, headers={"cpu": "Processor"})
    return document


def _note(run: RunInfo, folder: Path) -> str:
    return (findings_in(folder) or "finished") if run.finished else condition(run)


def _literature(document: Document, runs: list[RunInfo]) -> None:
    figure, (ax,) = panels(height=4.4)
    figure.set_figwidth(8.5)
    for author, year, domain, ratios, estimated in LITERATURE:
        marker, colour = ("o", BLUE) if domain == "lattice" else ("D", ORANGE)
        ax.plot(
            [year] * len(ratios),
            ratios,
            marker,
            color=colour,
            mfc="none" if estimated else colour,
            label=domain,
        )
        ax.annotate(author, (year, median(ratios)), (6, -3), textcoords="offset points", fontsize="small")
    own: dict[tuple[int, float], list[str]] = defaultdict(list)
    for run in runs:
        if float(run.params.get("n_samples", 0)) and "n_parameters" in run.params:
            ratio = float(run.params["n_parameters"]) / float(run.params["n_samples"])
            own[datetime.fromtimestamp(run.started / 1000, UTC).year, ratio].append(run.name)
    labelled = 0.0
    for (year, ratio), names in sorted(own.items()):
        ax.plot(year, ratio, "*", ms=10, color=RED, label="this store")
        if not labelled / 1.5 < ratio < 1.5 * labelled:  # closer labels would overlap
            labelled, label = ratio, literal(names[0][:28])
            ax.annotate(
                label, (year, ratio), (7, -3), textcoords="offset points", fontsize="small", color=RED
            )
    ax.axhline(1, color=GREY, ls="--")
    ax.set(yscale="log", xlabel="year", ylabel="$P / N_s$", xlim=(2016.5, ax.get_xlim()[1] + 2))
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    ax.legend(unique.values(), unique.keys(), loc="upper left")
    document.figure(
        "literature",
        figure,
        "The literature as compiled by the paper's author (hollow: estimates), and the runs in this store.",
    )
