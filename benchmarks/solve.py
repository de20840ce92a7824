"""`srlab solve` on each of VarBench's problems that has an exact energy. A stopped command goes on where it was."""

import subprocess
import sys
from itertools import product
from pathlib import Path

import click
import numpy as np
import pandas as pd

import srlab
from srlab.config import varbench

_CLOSE, _SIGMAS = 1e-4, 2
_KEYS = ["problem", "minutes", "seed"]
_FOUND = ["model", "determinants", "steps", "energy", "energy_error", "variance"]


def _solved(name: str, minutes: float, seed: int, overrides: tuple[str, ...]) -> list[object]:
    label = f"{name.replace('/', ' ')}, {minutes:g} min, seed {seed}"
    keys = [f"minutes={minutes}", f"seed={seed}", f"name={label}", *overrides]
    if code := subprocess.call([sys.executable, "-m", "srlab", "solve", name, *keys]):
        if code > 2:
            raise click.Abort
        return [None] * len(_FOUND)
    run = srlab.load(label)
    model = run.config.model
    return [model.name, model.get("determinants"), run.step, run.energy, run.energy_error, run.variance]


def summary(table: pd.DataFrame) -> str:
    """A failed run counts as neither close nor lower."""
    known = pd.DataFrame(varbench.problems()[name] for name in table["problem"])
    table = table.join(known[["reference", "vmc", "vmc_error"]].astype(float))
    errors = (table["energy"] - table["reference"]) / table["reference"].abs()
    margin, gain = (
        _SIGMAS * np.hypot(table["energy_error"], table["vmc_error"]),
        table["vmc"] - table["energy"],
    )
    return (
        f"Of {len(table)}, {(errors.abs() <= _CLOSE).sum()} are within {_CLOSE:g}, and {table['energy'].isna().sum()} failed. "
        f"Of the {table['vmc'].notna().sum()} with a VMC entry, {(gain > margin).sum()} are below it and "
        f"{(gain.abs() <= margin).sum()} level with it."
    )


@click.command()
@click.argument("names", nargs=-1)
@click.option("--minutes", default=2.0, show_default=True)
@click.option("--seed", "seeds", default=[2000], multiple=True, show_default=True)
@click.option("--set", "overrides", multiple=True, help="A key of the evaluation, as key=value.")
@click.option(
    "--out", default="reports/varbench-solve.csv", show_default=True, type=click.Path(path_type=Path)
)
def main(
    names: tuple[str, ...], minutes: float, seeds: tuple[int, ...], overrides: tuple[str, ...], out: Path
) -> None:
    """Solve those of NAMES, or of all, that are not in OUT yet, and add them to it."""
    out.parent.mkdir(parents=True, exist_ok=True)
    if not out.exists():
        pd.DataFrame(columns=_KEYS + _FOUND).to_csv(out, index=False)
    done = set(pd.read_csv(out)[_KEYS].itertuples(index=False, name=None))
    exact = [name for name in varbench.buildable() if varbench.problems()[name].kind == "exact"]
    for asked in product(names or exact, [minutes], seeds):
        if asked not in done:
            pd.DataFrame([[*asked, *_solved(*asked, overrides)]]).to_csv(
                out, mode="a", header=False, index=False
            )
    click.echo(summary(pd.read_csv(out)))


if __name__ == "__main__":
    main()
