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
from srlab.experiments.page.wording import measured, number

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


def scored(table: pd.DataFrame) -> pd.DataFrame:
    """With relative errors, and each row's place against VarBench's best VMC entry."""
    known = pd.DataFrame(varbench.problems()[name] for name in table["problem"])
    table = table.join(known[["reference", "vmc", "vmc_error"]].astype(float))
    size, gain = table["reference"].abs(), table["vmc"] - table["energy"]
    margin = _SIGMAS * np.hypot(table["energy_error"], table["vmc_error"])
    return table.assign(
        error=(table["energy"] - table["reference"]) / size,
        scatter=table["energy_error"] / size,
        theirs=(table["vmc"] - table["reference"]) / size,
        place=np.select([gain > margin, gain < -margin, gain.notna()], ["below", "above", "level"], ""),
    )


def markdown(table: pd.DataFrame) -> str:
    lines = ["| Problem | Minutes | Model | Error | Best VMC entry | Against it |", "|---" * 6 + "|"]
    for row in table.itertuples():
        model = f"`{row.model}`" + ("" if pd.isna(row.determinants) else f", {row.determinants:g}")
        theirs = "" if pd.isna(row.theirs) else number(row.theirs, 2)
        error = "" if pd.isna(row.error) else measured(row.error, row.scatter)
        own = ["", "failed"] if pd.isna(row.energy) else [model, error]
        cells = [f"`{row.problem}`", f"{row.minutes:g}", *own, theirs, row.place]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def summary(table: pd.DataFrame) -> str:
    """A failed run counts as neither close nor lower."""
    n_close, n_failed = (table["error"].abs() <= _CLOSE).sum(), table["energy"].isna().sum()
    n_below, n_level = ((table["place"] == place).sum() for place in ("below", "level"))
    return (
        f"Of {len(table)}, {n_close} are within {_CLOSE:g}, and {n_failed} failed. "
        f"Of the {table['vmc'].notna().sum()} with a VMC entry, {n_below} are below it and {n_level} level with it."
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
    table = scored(pd.read_csv(out))
    click.echo(f"{markdown(table)}\n\n{summary(table)}")


if __name__ == "__main__":
    main()
