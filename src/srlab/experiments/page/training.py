"""The training curve, and the trained state's energy."""

import numpy as np

from srlab.config.schema import MINUTES
from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import GREY, log_if_positive, panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import count, measured, number
from srlab.stages.results import EVALUATE, SECTOR_TAG, ByField, Endpoint
from srlab.store.run import WARNINGS

_ENERGY = ("energy", "energy_error")
_LOGGED = (*_ENERGY, "energy_variance", "relative_error")
_ENDPOINT = (
    *_ENERGY,
    "summed_energy",
    "exact_energy",
    "relative_error",
    "energy_variance",
    "v_score",
    "r_hat",
)


def curve(tracked: Tracked, document: Document) -> None:
    history = tracked.history(tracked.records("train")[0], *_LOGGED)
    document.heading("Training")
    if sector := _sector(tracked):
        document.text(f"The projection is on {sector}.")
    figure, (left, right) = panels(2)
    if history["relative_error"].notna().any():
        left.plot(history["relative_error"].abs(), lw=0.8, label="one batch")
        window = max(1, len(history) // 20)
        if window > 2:
            left.plot(history["relative_error"].rolling(window).mean().abs(), label=f"mean of {window} steps")
            left.legend()
        left.set(yscale="log", ylabel="|relative error of the energy|")
    else:
        left.plot(history["energy"], lw=1)
        left.set(ylabel="energy")
    right.plot(history["energy_variance"], lw=0.8)
    right.set(ylabel="variance of the local energy")
    log_if_positive(right, history["energy_variance"])
    diagnosed = {record.labels["step"] for record in tracked.records("ablate", required=False)}
    for ax in (left, right):
        ax.set(xlabel="step")
        for step in diagnosed:
            ax.axvline(float(step or 0), color=GREY, ls=":", lw=0.8)
    marks = " Dotted lines mark the diagnosed checkpoints." if diagnosed else ""
    document.figure("training", figure, f"Estimates from each step's first batch, in {tracked.units}.{marks}")


def last_step(tracked: Tracked, document: Document) -> None:
    """For a run that has no evaluation."""
    record = tracked.records("train")[0]
    overlaps = sorted(key for key in tracked.runs[record.run_id].metrics if key.startswith("overlap"))
    history = tracked.history(record, *_LOGGED, "gap", "gap_error", *overlaps)
    if history.empty:
        document.found("No energy has been logged.")
        return
    first, last = history.iloc[0], history.iloc[-1]
    energies = [measured(row["energy"], row["energy_error"], 8) for row in (first, last)]
    document.found(
        f"Over {count(len(history), 'logged step')} the energy went from {energies[0]} to {energies[1]}."
    )
    if last.notna()["gap"]:
        gap = measured(last["gap"], last["gap_error"], 5)
        document.found(f"It ends {gap} above the lowest of the states that it is kept orthogonal to.")
    if last.notna()["energy_variance"]:
        variances = [number(row["energy_variance"]) for row in (first, last)]
        document.found(f"The variance of the local energy went from {variances[0]} to {variances[1]}.")
    table = history.dropna(axis=1, how="all").tail(1).reset_index(names="step")
    document.table("last_step", table, "The last logged step.", headline=True)


def endpoint_findings(tracked: Tracked, document: Document) -> None:
    (end, objection), config = endpoint_of(tracked), tracked.config
    length = count(tracked.records("train")[0].steps or config.train.steps, "step")
    if config.experiment == "solve":
        length = f"{config.minutes or MINUTES:g} min"
    elif config.train.minutes:
        length += f" in {config.train.minutes:g} min"
    over = ", averaged over the fields" if end.by_field else ""
    if end.summed_energy is not None:
        energy = number(end.summed_energy, 8)
        document.found(f"After {length} the energy is {energy} in {tracked.units}, by a sum over all states.")
    elif objection:
        document.found(f"After {length} the run has no sound energy.")
    else:
        energy = measured(end.energy, end.energy_error, 8)
        document.found(f"After {length} the energy is {energy} in {tracked.units}{over}.")
    has_energy = end.summed_energy is not None or not objection
    if has_energy and end.exact_energy is not None and end.relative_error is not None:
        exact, error = number(end.exact_energy, 8), number(end.relative_error, 2)
        document.found(f"Its relative error from the exact {exact} is {error}.")
    if sector := _sector(tracked):
        document.found(f"The state is projected on {sector}.")
    if objection:
        document.found(f"The estimate from fresh chains is dropped, as {objection}.")
    else:
        variance, v_score = number(end.energy_variance), number(end.v_score, 2)
        document.found(f"The variance of the local energy is {variance}, a V-score of {v_score}.")
    if end.lanczos_energy is not None and not end.lanczos_objection(objection):
        stepped = measured(end.lanczos_energy, end.lanczos_energy_error or 0.0, 8)
        document.found(f"With one Lanczos step the energy is {stepped}. Every other figure is without it.")


def _sector(tracked: Tracked) -> str | None:
    sector = tracked.runs[tracked.records("train")[0].run_id].tags.get(SECTOR_TAG)
    is_chosen = tracked.kind == "solve"  # the target that it names is not the user's
    return sector and sector.removesuffix(" (as in target)" if is_chosen else "")


def endpoint_of(tracked: Tracked) -> tuple[Endpoint, str | None]:
    """With any objection to its sampled energy."""
    found = tracked.results(EVALUATE)[0]
    return found.result, found.result.objection(tracked.runs[found.run_id].tags.get(WARNINGS, ""))


def endpoint(tracked: Tracked, document: Document) -> None:
    end, objection = endpoint_of(tracked)
    caption = f"The final state, from {end.n_samples:,} samples of fresh chains, in {tracked.units}."
    if end.summed_energy is not None:
        caption += (
            " The summed energy is its exact expectation over all states, and gives the relative error."
        )
    caption += " A family's figures are means over fields." if end.by_field else ""
    row = {key: getattr(end, key) for key in _ENDPOINT if getattr(end, key) is not None}
    figures = {key: row[key] for key in ("energy_variance", "v_score") if not objection}
    if end.ranked(objection):
        figures |= {"energy": end.best_energy, "energy_error": end.best_error}
        figures |= {"relative_error": row["relative_error"]} if "relative_error" in row else {}
    if objection:
        caption += f" The sampled figures are not sound, as {objection}."
    document.figures |= {f"result/{key}": value for key, value in figures.items()}
    document.table("endpoint", [row], caption, headline=document.headline is None and not objection)
    if end.mean_energy is None and tracked.stored_config["system"]["name"] == "hubbard":
        document.notices.append("The V-score of this run is not VarBench's. Its command evaluates it again.")
    if end.lanczos_energy is not None:
        stepped = {"lanczos_energy": end.lanczos_energy, "lanczos_energy_error": end.lanczos_energy_error}
        samples = int(
            tracked.runs[tracked.records("evaluate")[0].run_id].params["evaluation.lanczos_samples"]
        )
        caption = f"The final state after one Lanczos step, from {samples:,} more samples."
        if cause := end.lanczos_objection(objection):
            caption += f" It is not sound, as {cause}."
        document.table("lanczos", [stepped], caption)
    if end.by_field:
        _by_field(end.by_field, document)


def _by_field(found: ByField, document: Document) -> None:
    figure, (ax,) = panels()
    if found.exact is None:
        ax.errorbar(found.field, found.energy, found.error, fmt="o-")
        ax.set(ylabel="energy")
    else:
        size = np.abs(found.exact)
        ax.errorbar(found.field, np.subtract(found.energy, found.exact) / size, found.error / size, fmt="o-")
        ax.axhline(0, color=GREY, lw=0.8)
        ax.ticklabel_format(axis="y", scilimits=(0, 0))
        ax.set(ylabel="relative error of the energy")
    ax.set(xlabel="transverse field h")
    document.figure("energy_by_field", figure, "The final state across the family, with one standard error.")
