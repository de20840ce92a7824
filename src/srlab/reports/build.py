"""Which sections an experiment's report has, and where its files go."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import yaml

from srlab.errors import InputError, suggestion
from srlab.reports import (
    ablation,
    continuation,
    exact_regression,
    robustness,
    search,
    shift_sweep,
    shootout,
    training,
    update_cost,
    update_tracking,
)
from srlab.reports.document import Block, Document
from srlab.reports.overview import overview
from srlab.reports.tracked import MissingError, Tracked, experiments
from srlab.tracking.formats import DamagedError, fingerprint, write_atomically
from srlab.tracking.store import RunInfo, Store

Section = Callable[[Tracked, Document], None]

_SECTIONS: dict[str, list[Section]] = {
    "script": [training.curve],
    "train": [training.curve, training.endpoint],
    "ablation": [
        ablation.methods,
        ablation.claims,
        shift_sweep.curves,
        shift_sweep.baselines,
        training.curve,
        training.endpoint,
    ],
    "robustness": [robustness.candidates, robustness.sources],
    "continuation": [continuation.pairs, continuation.curves, training.curve],
    "exact_regression": [exact_regression.comparisons, exact_regression.gaps],
    "update_tracking": [update_tracking.log_ratios],
    "update_cost": [update_cost.costs],
    "tune_training": [search.trials],
    "shootout": [shootout.results, shootout.tuned],
}


def folder_name(name: str) -> str:
    """Safe on any file system. A name that had to change gets a hash, so that two never collide."""
    safe = re.sub(r"[^\w-]+", "_", name).strip("_-").encode()[:100].decode(errors="ignore")
    return name if safe == name else f"{safe}-{fingerprint(name)[:8]}".lstrip("-")


def compose(store: Store, info: RunInfo) -> Document:
    tracked = Tracked(store, info)
    document = Document(info.name, notices=tracked.notices())
    facts = [f"{key} {info.params[key]}" for key in ("experiment", "scale", "seed") if key in info.params]
    facts += [
        f"{label} = {int(info.params[key]):,}"
        for label, key in (("P", "n_parameters"), ("N_s", "n_samples"))
        if key in info.params
    ]
    document.text(", ".join([*facts, f"run {info.id}"]))
    for section in _SECTIONS.get(tracked.kind, []) if tracked.is_complete else [training.curve]:
        try:
            section(tracked, document)
        except (MissingError, DamagedError) as error:
            document.notices.append(f"Part of the report is left out: {error}.")
    document.notices = list(dict.fromkeys(document.notices))
    provenance = {
        key: value
        for key, value in sorted(info.tags.items())
        if key.startswith(("code.", "version.", "hardware."))
    }
    document.heading("Provenance")
    for title, content in (
        ("Resolved config", tracked.config or info.params),
        ("Code, packages and hardware", provenance),
    ):
        document.blocks.append(
            Block("code", title, content=yaml.safe_dump(content, sort_keys=False, allow_unicode=True))
        )
    return document


def write(document: Document, folder: Path) -> dict[str, bytes]:
    """Replaces the report that was there. Files that srlab did not write are left alone."""
    files, listing = document.files(), folder / ".files"
    for stale in set(listing.read_text().split()) - set(files) if listing.exists() else ():
        (folder / Path(stale).name).unlink(missing_ok=True)
    for name, data in ({listing.name: "\n".join(files).encode()} | files).items():
        write_atomically(folder / name, data)
    return files


def select(runs: list[RunInfo], wanted: Sequence[str]) -> list[RunInfo]:
    """By name or id. A name means the run of that name that was last worked on."""
    latest = {run.name: run for run in runs}
    known = latest | {run.id: run for run in runs}
    if not runs:
        raise InputError("the store holds no experiments yet")
    for word in wanted:
        if word not in known:
            raise InputError(f"no tracked experiment is called '{word}'; {suggestion(word, latest)}")
    return [known[word] for word in wanted] or list(latest.values())


def write_overview(store: Store, out: Path) -> Path:
    runs = experiments(store)
    folders = {run.name: folder_name(run.name) for run in runs}
    write(overview(runs, {name: f for name, f in folders.items() if (out / f / "index.html").exists()}), out)
    return out / "index.html"
