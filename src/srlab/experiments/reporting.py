"""From a tracked run to its report: on disk, and for a run that has just ended, in the store."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import yaml

from srlab.errors import InputError, RunError
from srlab.experiments.browsing import present
from srlab.experiments.catalog import EXPERIMENTS, part
from srlab.experiments.page import comparison, evolution, fits, observables, training, wording
from srlab.experiments.page.document import Document, Link, page_in
from srlab.experiments.page.notices import notices
from srlab.experiments.page.overview import overview
from srlab.experiments.page.places import places, studies
from srlab.experiments.page.tracked import MissingError, Tracked, condition
from srlab.experiments.page.trainings import trainings
from srlab.redaction import conceal
from srlab.rules import Rule
from srlab.stages.revisions import differences, recorded
from srlab.store.addresses import run_page, ui_address
from srlab.store.formats import DamagedError
from srlab.store.lookup import RunIndex
from srlab.store.names import folder_name
from srlab.store.run import FINDINGS
from srlab.store.store import PARENT, STAGE, RunInfo, Store

Section = Callable[[Tracked, Document], None]
_SEVERAL_MODELS = ("shootout", "varbench")  # their rows have their own models, samples and seeds


def compose(store: Store, info: RunInfo) -> Document:
    return _composed(Tracked(store, info))


def _composed(tracked: Tracked) -> Document:
    info = tracked.info
    document = Document(info.name, _facts(tracked), notices=notices([tracked]), has_index=True)
    for section in (_outdated, *_sections(tracked), _dashboards):
        try:
            section(tracked, document)
        except (MissingError, DamagedError) as error:
            document.notices.append(f"Part of the report is left out: {error}.")
    document.findings = document.findings or document.notices[-1:]
    document.notices = list(dict.fromkeys(document.notices))
    made_with = {
        k: v for k, v in sorted(info.tags.items()) if k.startswith(("code.", "version.", "hardware."))
    }
    document.heading("Provenance")
    for title, content in (
        ("Resolved config", tracked.given_config or info.params),
        ("Code, packages and hardware", made_with),
        ("Revisions of stages and rules", _revisions(tracked)),
    ):
        if content:
            document.code(title, yaml.safe_dump(content, sort_keys=False, allow_unicode=True))
    return document


def compose_comparison(store: Store, infos: Sequence[RunInfo], fit: fits.Kind | None = None) -> Document:
    document = Document("Comparison", ", ".join(info.name for info in infos))
    try:
        _compare([Tracked(store, info) for info in infos], document, fit)
    except MissingError as error:
        raise InputError(str(error)) from None
    return document


def publish(store: Store, info: RunInfo, out: Path) -> Document:
    """Writes the report of a run that has just ended, and stores it with the run."""
    tracked = Tracked(store, info)
    document = _composed(tracked)
    files = document.write(out / folder_name(info.name))
    for name, data in (files | {"index.html": document.page(files, links=False)}).items():
        store.write(info.id, f"report/{name}", data)
    store.log(info.id, tags={FINDINGS: " ".join(document.findings)})
    tracked.info = store.last_seen(info.id)
    present(tracked, document)
    return document


def rebuild(store: Store, info: RunInfo, out: Path) -> tuple[Document, bool]:
    """Writes its report, and says whether that could be built. Its description in MLflow follows."""
    folder = out / folder_name(info.name)
    try:
        tracked = Tracked(store, info)
        document = _composed(tracked)
        document.write(folder)
    except OSError:
        raise
    except Exception as error:  # a damaged run must not cost the others their reports
        cause = (
            f"The report of '{info.name}' could not be built: {conceal(str(error)) or type(error).__name__}."
        )
        document = Document(info.name, findings=[cause], has_index=True)
        document.write(folder)
        return document, False
    if info.tags[STAGE] == "experiment" and info.finished and not store.location.is_read_only:
        try:
            present(tracked, document)
        except Exception as error:  # a server may let this user only read
            document.notices.append(f"Its description in MLflow stays as it was: {conceal(str(error))}")
    return document, True


def with_members(store: Store, infos: Sequence[RunInfo]) -> list[RunInfo]:
    """A sweep's report links to those of its combinations, which come before it."""
    found = []
    for info in infos:
        with suppress(RunError):
            is_sweep = info.params.get("experiment") == "sweep"
            found += [member.info for member in Tracked(store, info).members] if is_sweep else []
    return list({info.id: info for info in (*found, *infos)}.values())


def write_overview(store: Store, out: Path) -> Path:
    every = RunIndex(store).runs
    ids = {run.id for run in every}
    members = [run for run in every if run.tags.get(PARENT) in ids]  # their sweeps link to them
    runs = [run for run in every if run.tags.get(PARENT) not in ids]
    folders = {run.name: out / folder_name(run.name) for run in runs}
    overview(runs, members, {name: f for name, f in folders.items() if (f / "index.html").exists()}).write(
        out
    )
    return out / "index.html"


def _facts(tracked: Tracked) -> str:
    info, config = tracked.info, tracked.stored_config
    facts = [f"{key} {info.params[key]}" for key in ("experiment", "scale") if key in info.params]
    subject = ""
    if tracked.kind == "solve":  # its config has no model yet
        subject = f"{wording.system(config['system'])}; seed {config['seed']}, "
    elif info.params.get("experiment") not in _SEVERAL_MODELS:
        facts += [f"seed {info.params['seed']}"] if "seed" in info.params else []
        for label, key in (("P", "n_parameters"), ("N_s", "n_samples")):
            facts += [f"{label} = {int(info.params[key]):,}"] if info.params.get(key, "").isdigit() else []
        if config and tracked.kind != "update_tracking":
            subject = f"{wording.system(config['system'])}; model {config['model'].get('factory', config['model']['name'])}; "
    return subject + ", ".join([*facts, f"run {info.id}"])


def _dashboards(tracked: Tracked, document: Document) -> None:
    info, ui = tracked.info, ui_address(tracked.store.location)
    document.heading("In the dashboards")
    document.text(
        "These links work while 'srlab ui' serves this store, and those to a study while 'srlab studies' does."
    )
    own = ("This run in MLflow", run_page(info.experiment_id, info.id))
    links: list[Link] = [(label, ui + page, "") for label, page in (own, *places(tracked))]
    links += [
        (f"Optuna study {name}", to, (label, ui + page, "")) for (name, to), (label, page) in studies(tracked)
    ]
    document.links(links)


def _sections(tracked: Tracked) -> Sequence[Section]:
    if tracked.kind == "sweep":
        return [lambda tracked, document: _compare(tracked.members, document), _members]
    if tracked.kind in EXPERIMENTS and tracked.is_complete:
        return part(tracked.kind, "report").SECTIONS
    trained = [training.curve, training.last_step, observables.section]
    if not evolution.has_evolved(tracked):
        return trained
    return [*(trained if "energy" in tracked.info.metrics else ()), evolution.section]


def _members(tracked: Tracked, document: Document) -> None:
    members = [tracked.runs[record.run_id] for record in tracked.records("member")]
    document.heading("Each combination's report")
    document.links([(run.name, f".{page_in(folder_name(run.name))}", condition(run)) for run in members])


def _compare(compared: Sequence[Tracked], document: Document, fit: fits.Kind | None = None) -> None:
    runs = {
        (run.name, run.record.run_id, run.record.steps): run
        for tracked in compared
        for run in trainings(tracked)
    }
    shown = list(dict.fromkeys(run.tracked for run in runs.values()))
    document.notices += notices(shown)
    for tracked in shown:
        _outdated(tracked, document)
    if not runs:
        raise MissingError("there are no training runs to compare")
    comparison.compare(list(runs.values()), document)
    if fit:
        before, document.blocks = document.blocks, []
        fits.section(list(runs.values()), fit, document)
        document.blocks += before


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
