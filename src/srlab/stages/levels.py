"""The states that a target asks for: each level from the lowest upwards, and in a chain each from the point before."""

from dataclasses import dataclass, replace

from srlab.config.checks import widest_phase
from srlab.config.schema import Config
from srlab.config.stages import Observable
from srlab.errors import RunError
from srlab.sampling.overlap import fidelity
from srlab.stages.context import Context, Done, log_once
from srlab.stages.evaluate import evaluate, try_evaluate
from srlab.stages.observe import observe
from srlab.stages.results import OVERLAP, Endpoint, Label, Overlaps, Record
from srlab.stages.saved import Saved
from srlab.stages.settling import at_level, next_in_sector, settled
from srlab.stages.suitability import check_suitable
from srlab.stages.train import Training, train, with_sector
from srlab.store.run import Run

_SAME = 1e-4  # of the energy: a fresh start must gain more than this to replace a warm one
_NEAR = 0.1  # of the gap to the next level, which bounds the infidelity
_LEAKING = 0.02  # of a state, in those below it
_LESS_SYMMETRY = (
    "The levels are projected only on what the target names, as the system is too large to tell the rest of their sectors. "
    "They are then less accurate than a state with the whole ramp, and a gap to that is too large."
)
_MOST_SKIPPED = 12  # levels of another total spin


@dataclass(frozen=True)
class Rung:
    training: Training
    endpoint: Done[Endpoint]
    others: list[Record]  # what else was run for it


def ladder(context: Context, config: Config, state: str = "") -> tuple[Training, list[Record]]:
    """The target's state, and the records of all that led to it. `state` is the name of a gap, or empty."""
    prefix, target = state and f"{state}, ", config.target
    if not target.is_excited:
        rung = _climb(context, config, [], prefix + context.label, state)
        return rung.training, _records(rung, state, True)

    top, lower, records, counted = settled(config, context.store), list[Training](), [], 0
    kept = widest_phase(top)
    doubts = [] if kept.including(widest_phase(config)) == kept else [_LESS_SYMMETRY]
    for index in range(target.level + _MOST_SKIPPED + 1):
        own = at_level(top, index)
        own = own if index == target.level else replace(own, train=replace(own.train, init=None))
        # Symmetry keeps it from the rest.
        below = [each for each in lower if each.config.sector == own.sector]
        label = f"{prefix}level {index}, {context.label}"
        rung = _climb(context, own, below, label, state, check_suitable(own) + doubts)
        rung.others.extend([_overlaps(context, rung.training, lower, label)] if lower else [])
        counts = target.total_spin is None or _has_spin(context, rung, target.total_spin, label)
        is_top = counts and counted == target.level
        records += _records(
            rung, state, is_top, level=index, rank=counted if counts else None, is_target=int(is_top)
        )
        if is_top:
            return rung.training, records
        lower.append(rung.training)
        counted += counts
    raise RunError(
        f"over {_MOST_SKIPPED} levels have another total spin; name more quantum numbers in target"
    )


def _records(rung: Rung, state: str, is_top: bool, **labels: Label) -> list[Record]:
    """The experiment stands for the top of its own ladder."""
    labels |= {"state": state} if state else {}
    training, endpoint = ("train", "evaluate") if is_top and not state else ("level", "level_endpoint")
    others = [replace(record, labels={**record.labels, **labels}) for record in rung.others]
    return [rung.training.record(training, **labels), rung.endpoint.record(endpoint, **labels), *others]


def _climb(
    context: Context,
    config: Config,
    below: list[Training],
    name: str,
    state: str,
    doubts: list[str] | None = None,
) -> Rung:
    """An eigenstate stays one when another level crosses it, so a warm start must stand up to a fresh one."""

    def cold(label: str, may_diverge: bool = False) -> Training:
        return train(
            context, config, f"{label}: training", below=below, doubts=doubts or [], may_diverge=may_diverge
        )

    if not (start := _warm_start(context, config, len(below), state)):
        training = cold(name)
        return Rung(training, evaluate(context, training, name), [])

    warm = train(
        context,
        start,
        f"{name}: warm start",
        below=below,
        doubts=doubts or check_suitable(start),
        may_diverge=True,
    )
    warmed = try_evaluate(context, warm, name, "evaluate")
    if isinstance(warmed, str) or _leaks(context, warm):
        training = cold(f"{name}, afresh")
        return Rung(training, evaluate(context, training, f"{name}, afresh"), [])
    if _is_proven(warm.config, len(below), warmed.result):
        return Rung(warm, warmed, [])

    fresh = cold(f"{name}, afresh", may_diverge=True)
    found = try_evaluate(context, fresh, f"{name}, afresh", "evaluate")
    if not isinstance(found, str) and not _leaks(context, fresh) and _is_lower(found.result, warmed.result):
        return Rung(fresh, found, [warm.record("outdone")])
    return Rung(warm, warmed, [] if fresh.failure else [fresh.record("check")])


def _leaks(context: Context, training: Training) -> bool:
    """Whether it ended partly in the levels below, which would lower its energy."""
    last = context.store.info(training.run_id).metrics
    return sum(value for key, value in last.items() if key.startswith("overlap/")) > _LEAKING


def _is_proven(config: Config, rank: int, endpoint: Endpoint) -> bool:
    """Whether a small system's exact levels show that it lies far below the next one in its sector."""
    if endpoint.exact_energy is None or endpoint.summed_energy is None:
        return False
    following = next_in_sector(config, rank)
    return abs(endpoint.summed_energy - endpoint.exact_energy) < _NEAR * (following - endpoint.exact_energy)


def _is_lower(one: Endpoint, other: Endpoint) -> bool:
    noise = 3 * (one.best_error**2 + other.best_error**2) ** 0.5
    return one.best_energy < other.best_energy - max(noise, _SAME * abs(other.best_energy))


def _warm_start(context: Context, config: Config, rank: int, state: str) -> Config | None:
    """From the previous point's state that has this rank in this point's own sector, if it has one."""
    if context.previous is None:
        return None
    config = with_sector(context, config)
    manifest = map(Record.read, (Run(context.store, context.previous).load() or {})["records"])
    trained = [r for r in manifest if r.role in ("train", "level") and r.labels.get("state", "") == state]
    trained.sort(key=lambda record: int(record.labels.get("level") or 0))
    alike = [r for r in trained if Saved(context.store, r.run_id).config.sector == config.sector]
    if rank >= len(alike):
        return None
    schedule = config.train.including(config.train.phase(config.train.steps - 1))
    return replace(config, train=replace(schedule, init=f"{alike[rank].run_id}@{alike[rank].steps}"))


def _has_spin(context: Context, rung: Rung, spin: float, name: str) -> bool:
    """Whether <S^2> is nearer to S (S + 1) than to that of a neighbouring spin."""
    settings = replace(rung.training.config.evaluation.of_energy, observables=(Observable("total_spin"),))
    observed = observe(context, rung.training, settings, name)
    rung.others.append(observed.record("spin"))
    found = observed.result.values[0].value
    return found < (spin + 1) ** 2 and (spin < 1 or found > spin**2)


def _overlaps(context: Context, training: Training, lower: list[Training], name: str) -> Record:
    def compute(run: Run) -> Overlaps:
        # On other samples than those from which training kept it.
        own = training.reference(context, "overlap")
        values, errors = zip(
            *(fidelity(own, each.reference(context, "overlap")) for each in lower), strict=True
        )
        log_once(run, {f"overlap/{level}": value for level, value in enumerate(values)})
        return Overlaps(list(values), list(errors))

    identity = {
        "train": training.run_id,
        "step": training.config.train.steps,
        "below": [each.pin for each in lower],
    }
    return context.stage(OVERLAP, f"{name}: overlaps", identity, compute).record("overlap")
