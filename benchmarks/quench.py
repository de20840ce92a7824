"""The default of `srlab.TDVP` against exact evolution, on the quenches on which it was chosen."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import click
import netket as nk
import netket.experimental as nkx
import numpy as np
import optax
import pandas as pd
from scipy.sparse.linalg import expm_multiply

import srlab

SITES, SAMPLES, DT, EVERY = 10, 112, 0.01, 0.1
MODEL = nk.models.RBM(alpha=4, param_dtype=complex, use_visible_bias=False)
RING, LADDER = nk.graph.Chain(SITES), nk.graph.Grid([SITES // 2, 2], pbc=[True, False])
SETTINGS: dict[str, dict[str, Any]] = {
    "default": {},
    "SPRING 0.9": {"rule": srlab.SPRING(shift=1e-5, momentum=0.9)},
    "default, power 2": {"power": 2},
    **{f"SR {shift:g}": {"rule": srlab.SR(shift=shift), "power": 2} for shift in (1e-3, 1e-4, 1e-5)},
}


class Quench(NamedTuple):
    before: nk.operator.DiscreteOperator
    after: nk.operator.DiscreteOperator
    time: float


def _ising(graph: nk.graph.Graph, field: float, tilt: float = 0.0) -> nk.operator.DiscreteOperator:
    spins = nk.hilbert.Spin(0.5, SITES)
    ising = nk.operator.Ising(spins, graph, h=field, J=-1.0).to_local_operator()
    return (ising - tilt * sum(nk.operator.spin.sigmaz(spins, i) for i in range(SITES))).to_jax_operator()


def _xxz(anisotropy: float) -> nk.operator.DiscreteOperator:
    spins = nk.hilbert.Spin(0.5, SITES, total_sz=0)
    bond = np.diag(anisotropy * np.array([1.0, -1, -1, 1])) - 2 * np.fliplr(np.diag([0.0, 1, 1, 0]))
    return nk.operator.GraphOperator(spins, RING, bond_ops=[bond]).to_jax_operator()


QUENCHES = {
    "ring-down": lambda: Quench(_ising(RING, 2.0), _ising(RING, 1.2), 1.0),
    "ring-up": lambda: Quench(_ising(RING, 1.5), _ising(RING, 3.0), 1.0),
    "ladder": lambda: Quench(_ising(LADDER, 3.5), _ising(LADDER, 2.2), 0.6),
    "tilted": lambda: Quench(_ising(RING, 3.0), _ising(RING, 1.5, 0.4), 0.7),
    "xxz": lambda: Quench(_xxz(0.3), _xxz(1.2), 0.6),
}


def _state(spins: nk.hilbert.Spin, seed: int, **options: Any) -> nk.vqs.MCState:
    exchanges = spins.constrained
    sampler = (
        nk.sampler.MetropolisExchange(spins, graph=RING) if exchanges else nk.sampler.MetropolisLocal(spins)
    )
    return nk.vqs.MCState(sampler, MODEL, n_samples=SAMPLES, seed=seed, sampler_seed=seed, **options)


def _errors(quench: Quench, state: nk.vqs.MCState, settings: dict[str, Any]) -> list[dict[str, float]]:
    """The true and the estimated infidelity, at even times."""
    start, matrix, rows = np.asarray(state.to_array()), quench.after.to_sparse(), []

    def compare(t: float, logged: dict[str, Any], driver: srlab.TDVP) -> bool:
        exact = expm_multiply(-1j * float(t) * matrix, start)
        rows.append(
            {
                "true": 1 - abs(np.vdot(exact, driver.state.to_array())) ** 2,
                "estimate": logged["infidelity_estimate"],
            }
        )
        return True

    driver = srlab.TDVP(quench.after, state, nkx.dynamics.Heun(dt=DT), **settings)
    stops = np.linspace(0, quench.time, round(quench.time / EVERY) + 1)
    driver.run(quench.time, tstops=stops, callback=compare, show_progress=False)
    return rows


def _runs(name: str, n_seeds: int) -> Iterator[dict[str, Any]]:
    quench = QUENCHES[name]()
    for seed in range(n_seeds):
        trained = _state(quench.before.hilbert, seed)
        srlab.VMC(quench.before, optax.sgd(0.01), variational_state=trained, diag_shift=1e-3).run(
            200, show_progress=False
        )
        for label, settings in SETTINGS.items():
            state = _state(quench.before.hilbert, seed, variables=trained.variables)
            yield from ({"setting": label, "seed": seed} | row for row in _errors(quench, state, settings))


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(QUENCHES)))
@click.option("--seeds", default=3, show_default=True, type=click.IntRange(1))
def main(names: tuple[str, ...], seeds: int) -> None:
    """The median final infidelity under each setting, and how the estimate compares between 1e-3 and 1e-1."""
    for name in names or QUENCHES:
        table = pd.DataFrame(_runs(name, seeds))
        final = table.groupby(["setting", "seed"])["true"].last().groupby("setting").median()
        judged = table[table["true"].between(1e-3, 1e-1)]
        ratios = (judged["estimate"] / judged["true"]).groupby(judged["setting"]).agg(["min", "max"])
        summary = pd.concat([final, ratios], axis=1).set_axis(
            ["infidelity", "least ratio", "most ratio"], axis=1
        )
        click.echo(f"{name}\n{summary.to_string(float_format='{:.2g}'.format)}\n")


if __name__ == "__main__":
    main()
