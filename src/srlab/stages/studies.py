"""A stage's Optuna study, which points to the stage's run and to the report as they point to it."""

from srlab.stages.context import Context
from srlab.store.addresses import link, markdown, run_page, study_address, ui_address
from srlab.store.names import folder_name
from srlab.store.run import STUDY, STUDY_ID, Run, described


def open_study(context: Context, run: Run, title: str, objective: str, about: str) -> str:
    """Its name, which begins with the experiment's and ends with the run's id."""
    info, experiment = context.store.last_seen(run.id), context.config.name
    pointers = {
        "about": about,
        "experiment": experiment,
        "mlflow_run": ui_address(context.location) + run_page(info.experiment_id, run.id),
        "report": f"reports/{folder_name(experiment)}/index.html",
    }
    name, number = context.studies.of_run(run.id, f"{context.label}: {title}", objective, pointers)
    text = f"{markdown(about)}\n\nThe study is {link(name, study_address(number))}, which `srlab studies` serves."
    text += f" The report is {markdown(pointers['report'])}."
    context.store.log(run.id, tags={STUDY: name, STUDY_ID: str(number)} | described(info, text))
    return name
