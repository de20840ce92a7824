"""From a tracked run to its report: on disk, and for a run that has just ended, in the store."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import yaml

from srlab.errors import InputError
from srlab.experiments.catalog import EXPERIMENTS, part
from srlab.experiments.page import comparison, training
from srlab.experiments.page.document import Document, folder_name
from srlab.experiments.page.notices import notices
from srlab.experiments.page.overview import overview
from srlab.experiments.page.tracked import MissingError, Tracked, condition
from srlab.experiments.page.trainings import trainings
from srlab.rules import Rule
from srlab.stages.revisions import differences, recorded
from srlab.store.formats import DamagedError
from srlab.store.lookup import RunIndex
from srlab.store.run import Run
from srlab.store.store import PARENT, RunInfo, Store

Section = Callable[[Tracked, Document], None]
_FINDINGS, _DESCRIPTION = "srlab.findings", "mlflow.note.content"
_SEVERAL_MODELS = ("shootout", "varbench")  # their rows have their own models, samples and seeds


def compose(store: Store, info: RunInfo) -> Document:
    tracked = Tracked(store, info)
    document = Document(info.name, _facts(info), notices=notices([tracked]))
    for section in (_outdated, *_sections(tracked)):
        try:
            section(tracked, document)
        except (MissingError, DamagedError) as error:
            document.notices.append(f"Part of the report is left out: {error}.")
    document.notices = list(dict.fromkeys(document.notices))
    made_with = {
        k: v for k, v in sorted(info.tags.items()) if k.startswith(("code.", "version.", "hardware."))
    }
    document.heading("Provenance")
    for title, content in (
        ("Resolved config", tracked.stored_config or info.params),
        ("Code, packages and hardware", made_with),
        ("Revisions of stages and rules", _revisions(tracked)),
    ):
        if content:
            document.code(title, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))
    return document


def compose_comparison(store: Store, infos: Sequence[RunInfo]) -> Document:
    document = Document("Comparison", ", ".join(info.name for info in infos))
    _compare([Tracked(store, info) for info in infos], document)
    return document


def publish(store: Store, info: RunInfo, out: Path) -> Document:
    """Writes the report, stores it with its run, and puts its headline where MLflow's run table shows it."""
    document, run = compose(store, info), Run(store, info.id)
    for name, data in document.write(out / folder_name(info.name)).items():
        store.write(info.id, f"report/{name}", data)
    run.log(
        {
            key: value
            for key, value in document.figures.items()
            if math.isfinite(value) and info.metrics.get(key) != value
        }
    )
    run.flush()
    findings = " ".join(document.findings)
    tags = {_FINDINGS: findings}
    if info.tags.get(_DESCRIPTION, "") == _markdown(info.tags.get(_FINDINGS, "")):  # a user's own note stays
        tags[_DESCRIPTION] = _markdown(findings)
    store.log(info.id, tags=tags)
    return document


def write_overview(store: Store, out: Path) -> Path:
    runs = RunIndex(store).runs
    ids = {run.id for run in runs}
    runs = [run for run in runs if run.tags.get(PARENT) not in ids]  # a sweep links to its own members
    folders = {run.name: out / folder_name(run.name) for run in runs}
    overview(runs, {name: f for name, f in folders.items() if (f / "index.html").exists()}).write(out)
    return out / "index.html"


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>#|~&])", r"\\\1", text)


def _facts(info: RunInfo) -> str:
    facts = [f"{key} {info.params[key]}" for key in ("experiment", "scale") if key in info.params]
    if info.params.get("experiment") not in _SEVERAL_MODELS:
        facts += [f"seed {info.params['seed']}"] if "seed" in info.params else []
        for label, key in (("P", "n_parameters"), ("N_s", "n_samples")):
            facts += [f"{label} = {int(info.params[key]):,}"] if info.params.get(key, "").isdigit() else []
    return ", ".join([*facts, f"run {info.id}"])


def _sections(tracked: Tracked) -> Sequence[Section]:
    if tracked.kind == "sweep":
        return [_sweep]
    if tracked.kind in EXPERIMENTS and tracked.is_complete:
        return part(tracked.kind, "report").SECTIONS
    return [training.curve, training.last_step]


def _sweep(tracked: Tracked, document: Document) -> None:
    members = [tracked.runs[record.run_id] for record in tracked.records("member")]
    _compare(tracked.members, document)
    document.heading("Each combination's report")
    document.links([(member.name, f"../{folder_name(member.name)}", condition(member)) for member in members])


def _compare(compared: Sequence[Tracked], document: Document) -> None:
    runs = {(run.name, run.record.run_id): run for tracked in compared for run in trainings(tracked)}
    shown = list(dict.fromkeys(run.tracked for run in runs.values()))
    document.notices += notices(shown)
    for tracked in shown:
        _outdated(tracked, document)
    if not runs:
        raise InputError("there are no training runs to compare")
    comparison.compare(list(runs.values()), document)


def _present(tracked: Tracked) -> dict[str, int]:
    """Of the stages and the built-in rules. A user's rule is never imported for a report."""
    if tracked.kind not in EXPERIMENTS:
        return {}
    definition = EXPERIMENTS[tracked.kind]
    rules = [tracked.config.update]
    # A search's trials may fit together only through interpolations, which are not stored.
    with suppress(InputError):
        rules = definition.every_rule(tracked.config)
    return definition.revisions(tracked.kind, [rule for rule in rules if isinstance(rule, Rule)])


def _revisions(tracked: Tracked) -> dict[str, int]:
    found = dict.fromkeys(_present(tracked), 1)
    for run in (tracked.info, *tracked.runs.values()):
        found |= recorded(run)
    return found


def _outdated(tracked: Tracked, document: Document) -> None:
    if changed := differences(recorded(tracked.info), _present(tracked)):
        document.notices.append(
            f"'{tracked.info.name}' was made by {changed}. Its command now computes afresh."
        )
