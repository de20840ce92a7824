"""Kill a pipeline at seeded random moments, then compare its tables with an undisturbed run's."""

import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import click

PIPELINE = [
    sys.executable,
    "-m",
    "srlab",
    "run",
    "tfim-ablation",
    "scale=smoke",
    "model={name: rbm, alpha: 1}",
]
PIPELINE += ["update={name: mssr, smoothing: 0.9}", "train.steps=200", "diagnostics.n_checkpoints=6"]


def outcome(folder: Path) -> dict[str, object]:
    found: dict[str, object] = {path.name: path.read_text() for path in folder.glob("reports/*-smoke/*.csv")}
    for database, sql in [
        ("mlflow.db", "SELECT name, status FROM runs ORDER BY name"),
        ("mlflow.db", "SELECT key, step, COUNT(*) FROM metrics GROUP BY key, step"),
        ("mlflow.db", "SELECT step, value FROM metrics WHERE key = 'energy' ORDER BY step, value"),
        ("optuna.db", "SELECT number, state FROM trials ORDER BY number"),
    ]:
        with closing(sqlite3.connect(folder / "mlruns" / database)) as connection:
            found[sql] = connection.execute(sql).fetchall()
    return found


def attempt(folder: Path, delay: float | None) -> bool:
    """Whether it finished. The delay counts from when the process turns to the store, past its imports."""
    lock = folder / "mlruns" / "locks" / "store.lock"
    lock.unlink(missing_ok=True)
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(PIPELINE, cwd=folder, stdout=log, stderr=log)
        while not lock.exists() and process.poll() is None:
            time.sleep(0.01)
        try:
            if process.wait(delay):
                log.seek(0)
                raise click.ClickException(f"the pipeline failed:\n{log.read()}")
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
            return False
    return True


@click.command()
@click.option("--kills", default=50, show_default=True)
@click.option("--seed", default=0, show_default=True)
def main(kills: int, seed: int) -> None:
    rng, done, compared = random.Random(seed), 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        attempt(reference := Path(tempfile.mkdtemp(dir=scratch)), None)
        expected = outcome(reference)
        while done < kills:  # a pipeline that finishes early is followed by a new one
            folder = Path(tempfile.mkdtemp(dir=scratch))
            while not attempt(folder, rng.uniform(0, 5) if done < kills else None):
                done += 1
                click.echo(f"kill {done} of {kills}")
            found, compared = outcome(folder), compared + 1
            if different := [key for key in expected | found if expected.get(key) != found.get(key)]:
                raise click.ClickException(f"after {done} kills these differ: {different}")
    click.echo(f"{done} kills over {compared} pipeline(s): {len(expected)} tables and queries are identical.")


if __name__ == "__main__":
    main()
