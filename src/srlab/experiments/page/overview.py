"""The index page: every report, the literature's P / N_s with the user's runs on it, and compute spent."""

from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

from srlab.experiments.page.document import Document, findings_in, page_in
from srlab.experiments.page.plots import BLUE, GREY, ORANGE, RED, literal, panels
from srlab.experiments.page.tracked import condition
from srlab.store.run import SECONDS
from srlab.store.store import RunInfo

# Parameters per sample, as compiled by the paper's author for its first figure.
LITERATURE = [  # first author, year, domain, ratios P / N_s, whether they are estimates
    ("Carleo", 2017, "lattice", [0.1], True),
    ("Saito", 2017.5, "lattice", [282 / 1000, 280 / 1000, 680 / 1000], False),
    ("Choo", 2020, "electronic", [860 / 100000], False),
    ("Zen", 2020, "lattice", [8384 / 10000], False),
    ("Hibat-Allah", 2020, "lattice", [8000 / 200, 21000 / 500, 152000 / 500], True),
    ("Pfau", 2020, "electronic", [700000 / 4096], False),
    ("Gutierrez", 2022, "lattice", [1700 / 50000], False),
    ("von Glehn", 2023, "electronic", [1635458 / 4096], False),
    ("Rende", 2024, "lattice", [85400 / 6000, 187100 / 6000, 267720 / 6000, 994700 / 6000], False),
    ("Chen", 2024, "lattice", [1000000 / 10000], False),
    ("Sprague", 2024, "lattice", [67074 / 512, 1203074 / 512, 1264400 / 512], False),
]


def overview(runs: list[RunInfo], members: list[RunInfo], folders: dict[str, Path]) -> Document:
    """`folders` maps the names that have a report to where it is, beside this page. `members` are those of sweeps."""
    document, latest = Document("srlab experiments"), {run.name: run for run in runs}
    links = [(name, page_in(folder.name), _note(latest[name], folder)) for name, folder in folders.items()]
    document.links(links)
    document.heading("Parameters per sample")
    _literature(document, [*latest.values(), *members])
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
        fill = "none" if estimated else colour
        ax.plot([year] * len(ratios), ratios, marker, color=colour, mfc=fill, label=domain)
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
            labelled, label = ratio, literal(names[0].partition(" ")[0][:28])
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
