"""Measuring a loaded state, as a tracked stage under the run that it came from."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import netket as nk

from srlab.compute.devices import to_host
from srlab.config.stages import OBSERVABLES, Evaluation, built_in_observable
from srlab.config.stored import essence
from srlab.errors import require
from srlab.physics.system import System, laid_out
from srlab.sampling.chains import Positions
from srlab.sampling.moves import USUAL, Moves
from srlab.sampling.state import template_of
from srlab.sampling.wavefunction import Wavefunction
from srlab.stages.observe import Request, chains_for, measure
from srlab.stages.probes import layout_digest
from srlab.stages.results import MEASURES, OBSERVE, Observed
from srlab.store.programs import network_digest
from srlab.store.run import RESULT, claim
from srlab.store.store import RunInfo, Store

Asked = str | Mapping[str, object] | Sequence[str | Mapping[str, object]]


@dataclass(frozen=True)
class Subject:
    """A state, and how to sample it."""

    psi: Wavefunction
    system: System
    moves: Moves
    positions: Positions | None

    @classmethod
    def of_script(cls, state: nk.vqs.VariationalState) -> "Subject":
        """The script's Hamiltonian is not stored, so only its own rule knows how to move in a constrained space."""
        hilbert, sampler = state.hilbert, getattr(state, "sampler", None)
        require(
            isinstance(hilbert, nk.hilbert.DiscreteHilbert),
            "state",
            "observables need a discrete Hilbert space",
        )
        system, psi = System(nk.operator.LocalOperatorJax(hilbert)), template_of(state)
        if type(sampler) is not nk.sampler.MetropolisSampler:
            return cls(psi, system, USUAL, None)
        rule, sweep = state.sampler.rule, state.sampler.sweep_size
        own = Moves(
            sampler=lambda _, n: nk.sampler.MetropolisSampler(hilbert, rule, n_chains=n, sweep_size=sweep)
        )
        return cls(psi, system, own, to_host(state.sampler_state.σ))


def measure_loaded(
    store: Store,
    parent: RunInfo,
    source: str,
    step: int,
    subject: Subject,
    asked: Asked,
    graph: object,
    settings: Evaluation,
    seed: int,
) -> Observed:
    """`source` is the run that holds the state. The same request is answered from the store."""
    psi, system = subject.psi, subject.system
    if graph is not None:
        require(system.shape is None, "graph", "this run has a lattice of its own")
        system = laid_out(system, graph, "graph")
    request = Request.of(_by_name(asked), system, "observables")
    identity = {
        "train": source,
        "step": step,
        "evaluation": essence(settings),
        "observables": json.dumps(request.identity),
    }
    rows = psi.sample_type.update(shape=(2, *psi.sample_type.shape))
    identity |= {
        "seed": seed,
        "layout": layout_digest(system),
        "model": network_digest(psi.apply, psi.variables, rows),
    }
    store = store.beside(parent)
    with claim(store, OBSERVE.name, identity, f"{parent.name}: observables", parent.id) as run:
        if not store.last_seen(run.id).finished:
            with run.working(identity, {MEASURES: source}, OBSERVE.about):
                chains = chains_for(system, settings, subject.moves, seed, subject.positions)
                run.save(RESULT, asdict(measure(run, psi, chains, request)))
        return OBSERVE.read(run.load() or {}, run.id)


def _by_name(asked: Asked) -> dict[str, object]:
    found: dict[str, object] = {}
    for each in [asked] if not isinstance(asked, list | tuple) else asked:
        cause = f"takes names, and dicts from your own names to operators, not a {type(each).__name__}"
        require(isinstance(each, str | Mapping), "observables", cause)
        if isinstance(each, str):
            found[built_in_observable(each, "observables")] = None
        elif isinstance(each, Mapping):
            taken = set(each) & set(OBSERVABLES)
            require(
                not taken, "observables", f"{min(taken, default=None)} is built in; give yours another name"
            )
            found |= {str(name): operator for name, operator in each.items()}
    require(found, "observables", "names none")
    return found
