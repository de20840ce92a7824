"""An evolution in time: its observables, and how far they can be trusted."""

import pandas as pd
from matplotlib.axes import Axes

from srlab.experiments.page.document import Document
from srlab.experiments.page.plots import RED, literal, log_if_positive, panels
from srlab.experiments.page.tracked import Tracked
from srlab.experiments.page.wording import measured, number
from srlab.store.repair import TIME

_ENERGY, _DRIFT = "Generator", "energy_drift"  # the first is NetKet's name
_RESIDUAL, _INFIDELITY = "held_out_residual", "infidelity_estimate"
_TRUSTED = 0.01


def has_evolved(tracked: Tracked) -> bool:
    """A training may log a `t` of its own."""
    metrics = tracked.info.metrics
    return TIME in metrics and (_ENERGY in metrics or "energy" not in metrics)


def section(tracked: Tracked, document: Document) -> None:
    info = tracked.info
    averaged = [key for key in sorted(info.metrics) if f"{key}_variance" in info.metrics]
    keys = [key for key in averaged if key not in (_ENERGY, _DRIFT)] + [_ENERGY, _DRIFT]
    history = tracked.history(
        tracked.records("train")[0], TIME, *keys, *(f"{key}_error" for key in keys), _RESIDUAL, _INFIDELITY
    )
    history = history.dropna(subset=TIME).dropna(axis=1, how="all").sort_index()
    written = {key: info.tags.get(f"srlab.metric.{key}", key) for key in history}  # MLflow refuses some names
    titles = written | {_ENERGY: "energy"}
    names = {key: titles[key] for key in keys if key in history and key != _DRIFT}
    document.heading("Evolution")
    limit = _findings(history, names, document)
    if names:
        _observables(history, names, limit, document)
    if _INFIDELITY in history:
        _trust(history, limit, document)
    errors = {written[key]: written[f"{key}_error"] for key in (*names, _DRIFT) if f"{key}_error" in history}
    headers = {written[key]: name for key, name in names.items()} | {TIME: TIME}
    caption = "Each time that was logged. Errors are of the sampling alone."
    document.table(
        "quench", history.rename(columns=written), caption, headers=headers, settings=[TIME], errors=errors
    )


def _findings(history: pd.DataFrame, names: dict[str, str], document: Document) -> float | None:
    """Also the time from which the state is not trusted, if there is one."""
    times = history[TIME]
    document.found(f"The state evolved from t = {times.iloc[0]:g} to {times.iloc[-1]:g}.")
    for key, name in names.items():
        ends = history.dropna(subset=key).iloc[[0, -1]].to_dict("records")
        first, last = (measured(row[key], row.get(f"{key}_error", 0.0), 5) for row in ends)
        document.found(f"The mean of {name} went from {first} to {last}.")
    if _INFIDELITY not in history:
        return None
    document.found(f"Its infidelity is estimated at {number(history[_INFIDELITY].dropna().iloc[-1], 2)}.")
    beyond = times[history[_INFIDELITY] > _TRUSTED]
    if beyond.empty:
        return None
    document.found(f"That passed {_TRUSTED:.0%} at t = {beyond.iloc[0]:g}.")
    return float(beyond.iloc[0])


def _observables(
    history: pd.DataFrame, names: dict[str, str], limit: float | None, document: Document
) -> None:
    figure, axes = panels(len(names), per_row=3)
    for ax, (key, name) in zip(axes, names.items(), strict=True):
        _draw(ax, history, key, literal(name), limit)
    mark = "" if limit is None else f" The estimated infidelity passes {_TRUSTED:.0%} at the dashed line."
    document.figure("evolution", figure, f"Real parts, with one standard error of the sampling.{mark}")


def _trust(history: pd.DataFrame, limit: float | None, document: Document) -> None:
    labels = {
        _RESIDUAL: "held-out residual",
        _INFIDELITY: "estimated infidelity",
        _DRIFT: "drift of the energy",
    }
    shown = [key for key in labels if key in history]
    figure, axes = panels(len(shown))
    for ax, key in zip(axes, shown, strict=True):
        _draw(ax, history, key, labels[key], limit)
        if key != _DRIFT:
            log_if_positive(ax, history[key])
    caption = "What fresh samples say of each velocity, and the infidelity that this suggests, as an order of magnitude."
    document.figure("trust", figure, caption)


def _draw(ax: Axes, history: pd.DataFrame, key: str, label: str, limit: float | None) -> None:
    known = history.dropna(subset=key)
    known = known[known[key] > 0] if key == _INFIDELITY else known  # it starts from zero, on a log scale
    ax.plot(known[TIME], known[key], ".-" if len(known) < 30 else "-", lw=1)
    if (error := known.get(f"{key}_error")) is not None:
        ax.fill_between(known[TIME], known[key] - error, known[key] + error, alpha=0.25, lw=0)
    if limit is not None:
        ax.axvline(limit, color=RED, ls="--", lw=1)
    ax.set(xlabel="time t", ylabel=label)
