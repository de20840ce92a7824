"""The pages of the two dashboards that belong to an experiment. Its report and its description both list them."""

from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.trainings import trainings
from srlab.stages.results import ENDPOINT_ENERGY
from srlab.store.addresses import run_page, runs_page, study_address
from srlab.store.run import STUDY, STUDY_ID
from srlab.store.store import PARENT

Place = tuple[str, str]  # a label, and an address; one in the MLflow UI starts with #


def gathering_tag(tracked: Tracked) -> str:
    return f"part_of_{tracked.info.id[:8]}"


def places(tracked: Tracked) -> list[Place]:
    experiment, runs = tracked.info.experiment_id, trainings(tracked)

    def gathered(role: str, lowest: str = "") -> str:
        return runs_page(experiment, f"tags.{gathering_tag(tracked)} = '{role}'", lowest)

    found = [("Combinations", gathered("member"))] if tracked.kind == "sweep" else []
    if found or len(runs) > 1:
        found.append(("Training runs", gathered("training")))
        if any(run.evaluation for run in runs):
            found.append(("Endpoints, lowest first", gathered("endpoint", ENDPOINT_ENERGY)))
    elif runs and runs[0].record.run_id != tracked.info.id:
        found.append(("Training", run_page(experiment, runs[0].record.run_id, "model-metrics")))
        if evaluation := runs[0].evaluation:
            found.append(("Endpoint", run_page(experiment, evaluation.id)))
    if tracked.kind not in ("sweep", "train", "script"):
        found.append(("Stages", runs_page(experiment, f"tags.{PARENT} = '{tracked.info.id}'")))
    return found


def studies(tracked: Tracked) -> list[tuple[Place, Place]]:
    """Each Optuna study, and its MLflow run."""
    return [
        (
            (run.tags[STUDY], study_address(run.tags[STUDY_ID])),
            ("its MLflow run", run_page(run.experiment_id, run.id)),
        )
        for run in tracked.runs.values()
        if STUDY in run.tags and not run.deleted
    ]
