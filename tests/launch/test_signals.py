"""A signal stops the process quietly, wherever Python happens to be when it arrives."""

import signal
import subprocess
import sys

import pytest

PROGRAM = """
import gc, signal, sys, time, weakref
from srlab.stages.launch.process import Interrupted, stop_on_signals

def send(*_):
    gc.callbacks.clear()
    signal.raise_signal({number})

class Plain: ...
class Finalized:
    __del__ = send
class Faulty:
    def __del__(self):
        raise LookupError("a fault of its own")

stop_on_signals()
try:
    {where}
    time.sleep(20)
except Interrupted as stop:
    signal.raise_signal(signal.SIGINT)
    time.sleep(0.1)
    print("saved")
    sys.exit(stop.exit_code)
"""


def run(where, number):
    program = PROGRAM.format(where=where, number=int(number))
    return subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    ("where", "number"),
    [
        ("gc.callbacks.append(send); gc.collect()", signal.SIGINT),
        ("Finalized()", signal.SIGTERM),
        ("kept = Plain(); reference = weakref.ref(kept, send); del kept", signal.SIGINT),
    ],
)
def test_a_signal_that_python_drops_comes_again_and_a_second_one_spares_the_clean_up(where, number):
    ended = run(where, number)
    assert (ended.returncode, ended.stdout, ended.stderr) == (128 + number, "saved\n", "")


def test_other_dropped_errors_are_still_shown():
    ended = run("Faulty(); send()", signal.SIGTERM)
    assert ended.returncode == 128 + signal.SIGTERM and "a fault of its own" in ended.stderr
