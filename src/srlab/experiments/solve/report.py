"""The energy with its extrapolations, where it stands in VarBench, and what was chosen."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import yaml

from srlab.config.coercion import dump
from srlab.config.physics import Target
from srlab.config.schema import Config
from srlab.config.stored import essence
from srlab.config.systems import problem_of
from srlab.config.varbench import Problem
from srlab.experiments.page import levels, observables, training
from srlab.experiments.page.document import Document
from srlab.experiments.page.fits import DRIFT, Line, fitted
from srlab.experiments.page.plots import GREY, panels
from srlab.experiments.page.tracked import Found, Tracked
from srlab.experiments.page.wording import count, measured, number
from srlab.experiments.solve.settings import PLAN, Plan, questions
from srlab.stages.results import CLOCK, Endpoint, Record

_WINDOWS, _LEAST_STEPS = 6, 10  # of the later training, and in each
_SIGMAS, _DIGITS = 2.0, 1e-9
_KINDS = {"exact": "exact energy", "qmc": "quantum Monte Carlo energy"}


def _zero_variance(tracked: Tracked, end: Endpoint) -> Line | None:
    """From the final state and the last nine tenths of its steps. Their variance falls as the learning rate does."""
    history = tracked.history(tracked.records("train")[0], "energy", "energy_variance").sort_index()
    later = history.iloc[len(history) // 10 :].to_numpy()
    if len(later) < _WINDOWS * _LEAST_STEPS:
        return None
    windows = np.array_split(later, _WINDOWS)
    x = np.array([end.energy_variance, *(each[:, 1].mean() for each in windows)])
    y = np.array([end.best_energy, *(each[:, 0].mean() for each in windows)])
    errors = np.array([end.best_error, *(each[:, 0].std(ddof=1) / len(each) ** 0.5 for each in windows)])
    line = fitted(x, y, errors, DRIFT["variance"]) if np.ptp(y) and np.ptp(x) else None
    return line if line and line.slope > 0 else None


def _row(label: str, energy: float, error: float | None = None) -> dict[str, Any]:
    return {"energy_of": label, "energy": energy, "energy_error": np.nan if error is None else error}


def energies(tracked: Tracked, document: Document) -> None:
    end, objection = training.endpoint_of(tracked)
    if not end.ranked(objection):
        return
    rows = [_row("This state", end.best_energy, end.best_error)]
    if end.lanczos_energy is None:
        document.found("A Lanczos step is left out; evaluation.lanczos_samples=64 adds it, at a cost.")
    elif cause := end.lanczos_objection(objection):
        document.found(f"There is no estimate for a Lanczos step, as {cause}.")
    else:
        rows.append(_row("One Lanczos step on it", end.lanczos_energy, end.lanczos_energy_error))
    if line := _zero_variance(tracked, end):
        sentence = f"At zero variance it would be {measured(line.value, line.error, 8)}, which is no bound."
        document.found(sentence, {"result/zero_variance_energy": line.value})
        rows.append(_row("Zero variance (no bound)", line.value, line.error))
    else:
        document.found("The steps show no trend from which to extrapolate to zero variance.")
    document.heading("Energies")
    caption = f"Total energies in {tracked.units}, with one standard error where it is known."
    if problem := _problem(tracked.config):
        rows += _standing(problem, end, document)
        caption += " VarBench's are its contributors' (Wu et al., Science, 2024), with no limit on time."
        if problem.vmc and problem.vmc_method:
            caption += f" Its best VMC entry is: {problem.vmc_method.rstrip('.')}."
        if reference := problem.reference:
            rows = [row | {"relative_error": (row["energy"] - reference) / abs(reference)} for row in rows]
    document.table("energies", rows, caption, headline=True)


def _problem(config: Config) -> Problem | None:
    """If the state asked for is the ground state of one of VarBench's."""
    return problem_of(config.system) if config.target == Target() else None


def _standing(problem: Problem, end: Endpoint, document: Document) -> list[dict[str, Any]]:
    """VarBench's entries, as rows."""
    rows, verdicts, energy, error = list[dict[str, Any]](), [], end.best_energy, end.best_error
    document.found(f"This is VarBench's {problem.name}.")
    if problem.reference:
        kind, size = _KINDS[problem.kind], abs(problem.reference)
        relative, scatter = (energy - problem.reference) / size, error / size
        figures = {"varbench/relative_error": relative, "varbench/relative_error_error": scatter}
        document.found(f"The relative error from its {kind} is {measured(relative, scatter)}.", figures)
        rows.append(_row(f"VarBench's {kind}", problem.reference))
    for method, theirs, their_error in (("VMC", problem.vmc, problem.vmc_error), ("DMRG", problem.dmrg, 0.0)):
        if theirs is not None:
            is_level = abs(energy - theirs) <= _SIGMAS * np.hypot(error, their_error) + _DIGITS * abs(theirs)
            place = "level with" if is_level else "below" if energy < theirs else "above"
            verdicts.append(f"{place} its best {method} entry")
            rows.append(_row(f"VarBench's best {method}", theirs, their_error or None))
    if verdicts:
        document.found(f"The energy lies {' and '.join(verdicts)}.")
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


def _in_steps(plan: Plan, question: Config, steps: int, name: str, init: str | None) -> str:
    config = replace(plan.applied(question), name=name, evaluation=plan.evaluation(question.evaluation))
    config = replace(config, train=replace(config.train, steps=steps, minutes=None, init=init))
    whole, short = dump(config), essence(config)
    content = {key: whole[key] for key in ("name", "seed", "system", "model", "update")}
    content |= {key: short[key] for key in ("target", "sampling", "train", "evaluation") if key in short}
    content["compute"] = {"precision": plan.precision}
    plain = json.loads(json.dumps(content))  # YAML writes no subclass of str
    return yaml.safe_dump(plain, sort_keys=False, default_flow_style=None, allow_unicode=True)


def choices(tracked: Tracked, document: Document) -> None:
    document.heading("What was chosen")
    document.text(
        "'srlab run' repeats a config, which counts in steps. One that goes on from another needs that run first."
    )
    trials, seconds = [], 0.0
    for index, (question, found) in enumerate(
        zip(questions(tracked.config), tracked.results(PLAN), strict=True)
    ):
        legs, state, name = _legs(tracked, found), str(found.labels["state"]), None
        trials += [{"state": state} | vars(trial) | {"won": "yes" * trial.won} for trial in legs[0][0].trials]
        seconds += legs[0][0].seconds
        for part, (plan, record) in enumerate(legs, 1):
            stem = (f"gap-{index}" if index else "solve") + ("" if part == len(legs) else f"-part-{part}")
            init = name
            name = f"{tracked.info.name[:150].replace('$', '')}, {stem} again, {record.run_id[:8]}"
            text = _in_steps(plan, question, record.steps or 1, name, init)
            document.attach(f"{stem}.yaml", f"The config of {state or 'the state'}", text)
    caption = f"{count(len(trials), 'trial')}, in {number(seconds)} s. An energy is the mean over the last third of the steps."
    hidden = ["run_id", *([] if tracked.config.gaps else ["state"])]
    document.table(
        "trials", trials, caption, headers=dict.fromkeys(hidden) | {"question": "For the", "label": "Trial"}
    )


def against_time(tracked: Tracked, document: Document) -> None:
    found, problem = tracked.results(PLAN)[0], _problem(tracked.config)
    reference = problem and problem.reference
    document.heading("Training")
    figure, (left, right) = panels(2)
    for plan, record in _legs(tracked, found):
        history = tracked.history(record, CLOCK, "energy", "energy_variance").sort_index()
        windows = history.groupby(history[CLOCK] // (history[CLOCK].max() / 30 * 1.001))
        means = windows.mean()
        minutes = means[CLOCK] / 60 + plan.minutes - plan.sections["train"]["minutes"]
        left.plot(minutes, abs(means["energy"] / reference - 1) if reference else means["energy"], ".-")
        if reference:
            noise = windows["energy"].sem() / abs(reference)
            left.fill_between(minutes, 0, noise, color=GREY, alpha=0.25, lw=0)
        right.plot(minutes, means["energy_variance"], ".-")
    left.set(
        xlabel="minutes",
        ylabel="|relative error of the energy|" if reference else "energy",
        yscale="log" if reference else "linear",
    )
    drawn = np.concatenate([line.get_ydata() for line in left.lines])
    if not reference and (span := np.quantile(drawn, 0.9) - drawn.min()):
        left.set_ylim(drawn.min() - span / 5, drawn.min() + 3 * span)  # the start would flatten the rest
    right.set(xlabel="minutes", ylabel="variance of the local energy", yscale="log")
    for label, theirs in (("VMC", problem.vmc), ("DMRG", problem.dmrg)) if problem and reference else ():
        if theirs and reference and left.get_ylim()[0] / 10 < (error := 1 - theirs / reference):
            left.axhline(
                error, color=GREY, ls=":" if label == "VMC" else "--", lw=1, label=f"VarBench's best {label}"
            )
            left.legend()
    caption = "Means over the training batches, which scatter more than the final estimate."
    shade = " Points in the shade are within one standard error of the reference." if reference else ""
    document.figure("training", figure, caption + shade)


SECTIONS = [
    training.endpoint_findings,
    energies,
    training.endpoint,
    levels.section,
    observables.section,
    against_time,
    choices,
]
