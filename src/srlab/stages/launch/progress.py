"""Progress bars, whose loops also notice a signal."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

from srlab.stages.launch.process import check_signals

Item = TypeVar("Item")
_LOG_SECONDS = 30


def progress(
    items: Iterable[Item],
    label: str,
    *,
    leave: bool | None = True,
    initial: int = 0,
    total: int | None = None,
) -> Iterator[Item]:
    """A bar with an ETA. A log file gets an update every half minute, and no nested bars."""
    from srlab.stages.launch.leader import is_leader  # imports JAX, which a worker must configure first

    options: dict[str, float | None] = {"leave": leave, "initial": initial, "total": total}
    if not sys.stderr.isatty():
        delay = _LOG_SECONDS if leave is False else 0
        options |= {"mininterval": _LOG_SECONDS, "position": 0, "delay": delay, "leave": True}
    for item in tqdm(items, label, dynamic_ncols=True, disable=not is_leader(), **options):
        check_signals()
        yield item
