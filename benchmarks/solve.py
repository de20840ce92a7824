"""`srlab solve` on each of VarBench's problems that has an exact energy. A stopped command goes on where it was."""

import csv
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd

import srlab
from srlab.config import varbench

_CLOSE, _SIGMAS = 1e-4, 2


def _row(name: str, minutes: float, seed: int) -> dict[str, object]:
    label = f"{name.replace('/', ' ')}, {minutes:g} min, seed {seed}"
    command = [
        sys.executable,
        "-m",
        "srlab",
        "solve",
        name,
        f"minutes={minutes}",
        f"seed={seed}",
        f"name={label}",
    ]
    if code := subprocess.call(command):
        if code > 2:
            raise click.Abort
        return {"problem": name, "energy": np.nan, "energy_error": np.nan, "variance": np.nan}
    run = srlab.load(label)
    return {"problem": name, "energy": run.energy, "energy_error": run.energy_error, "variance": run.variance}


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
        f"Of {len(table)}, {(errors.abs() <= _CLOSE).sum()} are within {_CLOSE:g}, and {errors.isna().sum()} failed. "
        f"Of the {table['vmc'].notna().sum()} with a VMC entry, {(gain > margin).sum()} are below it and "
        f"{(gain.abs() <= margin).sum()} level with it."
    )


@click.command()
@click.argument("names", nargs=-1)
@click.option("--minutes", default=2.0, show_default=True)
@click.option("--seed", default=1000, show_default=True)
@click.option(
    "--out", default="reports/varbench-solve.csv", show_default=True, type=click.Path(path_type=Path)
)
def main(names: tuple[str, ...], minutes: float, seed: int, out: Path) -> None:
    """Solve NAMES, or all that are not in OUT yet, and add them to it."""
    done = set(pd.read_csv(out)["problem"]) if out.exists() else set()
    exact = [name for name in varbench.buildable() if varbench.problems()[name].kind == "exact"]
    out.parent.mkdir(parents=True, exist_ok=True)
    for name in (each for each in names or exact if each not in done):
        row, is_first = _row(name, minutes, seed), not out.exists()
        with out.open("a", newline="") as file:
            csv.writer(file).writerows([list(row), row.values()] if is_first else [row.values()])
    click.echo(summary(pd.read_csv(out)))


if __name__ == "__main__":
    main()
