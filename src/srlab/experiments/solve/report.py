"""The energy with its extrapolations, where it stands in VarBench, and what was chosen."""

from dataclasses import replace

import numpy as np
import yaml

from srlab.config.coercion import dump
from srlab.config.physics import Train
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.config.systems import problem_of
from srlab.experiments.page import levels, observables, training
from srlab.experiments.page.document import Document
from srlab.experiments.page.fits import DRIFT, Line, fitted
from srlab.experiments.page.plots import GREY, panels
from srlab.experiments.page.tracked import Found, Tracked
from srlab.experiments.page.wording import count, measured, number
from srlab.experiments.solve.settings import PLAN, Plan, questions
from srlab.stages.results import CLOCK, Endpoint, Record
from srlab.stages.saved import Saved

_WINDOWS, _LEAST_STEPS = 6, 10  # of the later training, and in each
_SIGMAS = 2.0
_KINDS = {"exact": "exact energy", "qmc": "quantum Monte Carlo energy"}


def _zero_variance(tracked: Tracked, end: Endpoint) -> Line | None:
    """From the final state and the last two thirds of its steps. Their variance falls as the learning rate does."""
    history = tracked.history(tracked.records("train")[0], "energy", "energy_variance").sort_index()
    later = history.iloc[len(history) // 3 :].to_numpy()
    if len(later) < _WINDOWS * _LEAST_STEPS:
        return None
    windows = np.array_split(later, _WINDOWS)
    x = np.array([end.energy_variance, *(each[:, 1].mean() for each in windows)])
    y = np.array([end.best_energy, *(each[:, 0].mean() for each in windows)])
    errors = np.array([end.best_error, *(each[:, 0].std(ddof=1) / len(each) ** 0.5 for each in windows)])
    line = fitted(x, y, errors, DRIFT["variance"]) if np.ptp(y) and np.ptp(x) else None
    return line if line and line.slope > 0 else None


def energies(tracked: Tracked, document: Document) -> None:
    end, objection = training.endpoint_of(tracked)
    if not end.ranked(objection):
        return
    rows = [{"energy_of": "This state", "energy": end.best_energy, "energy_error": end.best_error}]
    if end.lanczos_energy is not None and (cause := end.lanczos_objection(objection)):
        document.found(f"There is no estimate for a Lanczos step, as {cause}.")
    elif end.lanczos_energy is not None:
        rows.append(
            {
                "energy_of": "One Lanczos step on it",
                "energy": end.lanczos_energy,
                "energy_error": end.lanczos_energy_error,
            }
        )
    if line := _zero_variance(tracked, end):
        estimate = measured(line.value, line.error, 8)
        document.found(
            f"Extrapolated to zero variance it is {estimate}, which is no bound.",
            {"result/zero_variance_energy": line.value},
        )
        rows.append(
            {"energy_of": "Zero variance (no bound)", "energy": line.value, "energy_error": line.error}
        )
    else:
        document.found("The later steps show no trend from which to extrapolate to zero variance.")
    rows += _standing(tracked.config, end, document)
    document.heading("Energies")
    caption = f"Total energies in {tracked.units}, with one standard error where it is known."
    if (problem := problem_of(tracked.config.system)) and len(rows) > 1:
        caption += " VarBench's are its contributors' (Wu et al., Science, 2024), with no limit on time."
        for row in rows if problem.reference else ():
            row["relative_error"] = (row["energy"] - problem.reference) / abs(problem.reference)
    document.table("energies", rows, caption, headline=True)


def _standing(config: Config, end: Endpoint, document: Document) -> list[dict]:
    """VarBench's entries, if this is the ground state of one of its problems."""
    problem = problem_of(config.system)
    if problem is None or config.target != type(config.target)():
        return []
    rows, verdicts, energy, error = [], [], end.best_energy, end.best_error
    if problem.reference:
        relative, scatter = (
            (energy - problem.reference) / abs(problem.reference),
            error / abs(problem.reference),
        )
        sentence = f"Against the {_KINDS[problem.kind]} of VarBench's {problem.name}, its relative error is {measured(relative, scatter, 2)}."
        document.found(
            sentence, {"varbench/relative_error": relative, "varbench/relative_error_error": scatter}
        )
        rows.append({"energy_of": f"VarBench's {_KINDS[problem.kind]}", "energy": problem.reference})
    for method, theirs, their_error in (("VMC", problem.vmc, problem.vmc_error), ("DMRG", problem.dmrg, 0.0)):
        if theirs is not None:
            is_level = abs(energy - theirs) <= _SIGMAS * np.hypot(error, their_error)
            verdicts.append(
                f"{'level with' if is_level else 'below' if energy < theirs else 'above'} the best {method} entry"
            )
            rows.append(
                {
                    "energy_of": f"VarBench's best {method}",
                    "energy": theirs,
                    "energy_error": their_error or np.nan,
                }
            )
    if verdicts:
        document.found(
            f"{'There it' if problem.reference else f'In VarBench ({problem.name}) it'} lies {' and '.join(verdicts)}."
        )
    return rows


def _legs(tracked: Tracked, found: Found[Plan]) -> list[tuple[Plan, Record]]:
    """Each plan that led to this one with its training, the first one first."""
    plan, trained = found.result, str(found.labels["train"])
    legs = [(plan, next(record for record in tracked.manifest if record.run_id == trained))]
    while plan.before:
        run_id, _, steps = plan.sections["train"]["init"].partition("@")
        plan = tracked.result(PLAN, plan.before)
        legs.insert(0, (plan, Record("train", run_id, {"steps": int(steps)})))
    return legs


def _in_steps(tracked: Tracked, config: Config, record: Record) -> Train:
    """Each phase keeps its place in the decay, which followed the clock."""
    saved = Saved(tracked.store, record.run_id)
    starts = saved.checkpoints.load(record.steps or 0).clock.starts
    ramp = tuple(
        replace(phase, progress=phase.start / config.train.steps or None) for phase in saved.config.train.ramp
    )
    return replace(config, train=replace(config.train, ramp=ramp)).as_run(record.steps or 0, starts).train


def choices(tracked: Tracked, document: Document) -> None:
    document.heading("What was chosen")
    document.text(
        "`srlab run` repeats a config. It counts in steps, so it takes as long as its machine needs."
    )
    trials = []
    for index, (question, found) in enumerate(
        zip(questions(tracked.config), tracked.results(PLAN), strict=False)
    ):
        legs, state, before = _legs(tracked, found), str(found.labels["state"]), None
        trials += [{"state": state} | vars(trial) for trial in legs[0][0].trials]
        for number_, (plan, record) in enumerate(legs, 1):
            config = replace(plan.applied(question), evaluation=plan.evaluation(question.evaluation))
            stem = (f"gap-{index}" if index else "solve") + (
                "" if number_ == len(legs) else f"-part-{number_}"
            )
            name = f"{tracked.info.name[:150]}, {stem} again"
            config = replace(config, train=replace(_in_steps(tracked, config, record), init=before))
            kept = {
                key: value
                for key, value in essence(config).items()
                if key in ("seed", "system", "target", "evaluation", *plan.sections)
            }
            content = (
                {"name": name}
                | kept
                | {key: dump(config)[key] for key in ("model", "update")}
                | {"compute": {"precision": config.compute.precision}}
            )
            text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True)
            document.attach(
                f"{stem}.yaml", f"The config of {state or 'the state'}", text.replace("${", "\\${")
            )
            before = name
    seconds = sum(_legs(tracked, found)[0][0].seconds for found in tracked.results(PLAN))
    caption = f"{count(len(trials), 'trial')}, in {number(seconds, 2)} s. An energy is the mean over the last third of the steps."
    hidden = ["run_id", *([] if tracked.config.gaps else ["state"])]
    if trials:
        document.table("trials", trials, caption, headers=dict.fromkeys(hidden))


def against_time(tracked: Tracked, document: Document) -> None:
    found, problem = tracked.results(PLAN)[0], problem_of(tracked.config.system)
    reference = (
        problem.reference if problem and tracked.config.target == type(tracked.config.target)() else None
    )
    document.heading("Training")
    figure, (left, right) = panels(2)
    for plan, record in _legs(tracked, found):
        history = tracked.history(record, CLOCK, "energy", "energy_variance").sort_index()
        means = history.groupby(history[CLOCK] // (history[CLOCK].max() / 30 * 1.001)).mean()
        minutes = means[CLOCK] / 60 + plan.minutes - plan.sections["train"]["minutes"]
        left.plot(minutes, abs(means["energy"] / reference - 1) if reference else means["energy"], ".-")
        right.plot(minutes, means["energy_variance"], ".-")
    left.set(
        xlabel="minutes",
        ylabel="|relative error of the energy|" if reference else "energy",
        yscale="log" if reference else "linear",
    )
    right.set(xlabel="minutes", ylabel="variance of the local energy", yscale="log")
    for label, theirs in (("VMC", problem.vmc), ("DMRG", problem.dmrg)) if problem and reference else ():
        if theirs and left.get_ylim()[0] / 10 < (error := 1 - theirs / reference):
            left.axhline(
                error, color=GREY, ls=":" if label == "VMC" else "--", lw=1, label=f"VarBench's best {label}"
            )
            left.legend()
    document.figure(
        "training", figure, "Means over the training batches, which scatter more than the final estimate."
    )


SECTIONS = [
    training.endpoint_findings,
    energies,
    levels.section,
    observables.section,
    against_time,
    choices,
    training.endpoint,
]
