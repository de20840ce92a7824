"""Closing a script's open runs when its process is told to end, of which NetKet tells no callback."""

import atexit
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

Close = Callable[[BaseException], object]
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_open: list[Close] = []
_writing: list[None] = []  # an entry for each `undisturbed` block that the main thread is in
_received: list[int] = []


class Terminated(SystemExit):
    def __str__(self) -> str:
        return f"stopped by {signal.Signals(_received[0]).name}"


@contextmanager
def closed_on_exit(close: Close) -> Iterator[None]:
    """A signal that has a handler of the script's own is left to it."""
    is_main = threading.current_thread() is threading.main_thread()
    _open.append(close)
    atexit.unregister(_close_all)
    atexit.register(_close_all, SystemExit())  # last, so that it runs before the libraries shut down
    for number in _SIGNALS:
        if is_main and signal.getsignal(number) is signal.SIG_DFL:
            signal.signal(number, _handle)
    try:
        yield
    finally:
        _open.remove(close)
        if is_main and not _open:
            _give_back()


@contextmanager
def undisturbed() -> Iterator[None]:
    """Also a decorator. A signal waits for its end, as closing a run in the middle of a write would tear it."""
    writing = _writing if threading.current_thread() is threading.main_thread() else []
    writing.append(None)
    try:
        yield
    finally:
        writing.pop()
        if _received and writing is _writing and not writing:
            _end()


def _handle(number: int, _: FrameType | None) -> None:
    _received.append(number)
    if not _writing:
        _end()


def _end() -> None:
    """The process then dies of the signal, as it would have."""
    _writing.append(None)
    ending = Terminated(128 + _received[0])
    _close_all(ending)
    _give_back()
    signal.raise_signal(_received[0])
    raise ending  # a container's first process outlives it


def _give_back() -> None:
    for number in _SIGNALS:
        if signal.getsignal(number) is _handle:
            signal.signal(number, signal.SIG_DFL)


def _close_all(ending: BaseException) -> None:
    for close in _open[::-1]:
        with suppress(Exception):
            close(ending)
