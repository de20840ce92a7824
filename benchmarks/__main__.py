"""srlab against NetKet, netket-foundation and Quantax, against itself, and at size."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click

from benchmarks import overheads, paired, pairs, peers, sizes, users
from benchmarks.harness import CORES, DOUBLE, say


def _configured(function: str) -> None:
    subprocess.check_call([sys.executable, "-m", "benchmarks.configured", function])


PARTS: dict[str, Callable[[int], object]] = {  # each takes the number of repetitions
    **{name: partial(peers.against_peer, name) for name in ("family", "6x6", "4x4")},
    **{name: lambda n, name=name: users.against_peers(name, 2 * n - 1) for name in users.NETWORKS},
    "pairs": pairs.against_peers,
    "pairs-sizes": pairs.at_size,
    "pairs-bound": lambda _: _configured("benchmarks.pairs_bound:bound"),
    "million": lambda _: users.million(),
    "mssr": lambda n: overheads.rule("mssr", "bagged", 8 * n),
    "mssr-double": lambda n: overheads.rule("mssr", "bagged", 4 * n, DOUBLE),
    "auto": lambda n: overheads.rule("auto", "sr", 18 * n),
    "auto-training": lambda n: overheads.auto_in_training(max(1, n // 3)),
    "tracking": lambda n: overheads.tracking(max(2, n // 2)),
    "tricks": lambda n: paired.tricks(3 * n),
    "guided": lambda _: _configured("benchmarks.guided:against_plain"),
    "whitening": lambda _: _configured("benchmarks.whitening:against_spring"),
    "paper-tfim": lambda _: sizes.paper("paper-tfim"),
    "paper-j1j2": lambda _: sizes.paper("paper-j1j2"),
    "plan": lambda _: sizes.plan(),
    "tenfold": lambda n: sizes.tenfold(max(2, n // 2)),
    "start": lambda _: sizes.start(),
}
GROUPS = {"rules": ("mssr", "auto"), "users": (*users.NETWORKS, "million")}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS, *GROUPS]))
@click.option("--repetitions", default=5, show_default=True, type=click.IntRange(1))
@click.option(
    "--against",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="Another checkout of srlab, to time beside this one.",
)
def main(parts: tuple[str, ...], repetitions: int, against: Path | None) -> None:
    """Run PARTS, or all of them; `rules` and `users` are groups. The output is appended to reports/bench.txt."""
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):  # let OpenBLAS pick its kernels, for everyone
        os.environ.pop(name, None)
    Path("reports").mkdir(exist_ok=True)
    if against:
        paired.against_checkout(against, 3 * repetitions)
    for asked in parts or (() if against else PARTS):
        for part in GROUPS.get(asked, (asked,)):
            say(f"{part}, on {CORES} cores")
            PARTS[part](repetitions)


main()
