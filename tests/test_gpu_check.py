"""`make gpu-check`, at its tiny size."""

import json
import os
import sys
import time
from pathlib import Path
from unittest.mock import patch

import pytest
from click.testing import CliRunner
from tiers import long

import srlab
from benchmarks import gpu_check


def check(*arguments):
    with patch("sys.path", list(sys.path)), patch("signal.signal"), patch("sys.unraisablehook"):
        result = CliRunner().invoke(gpu_check.main, arguments, catch_exceptions=False)
    return result, json.loads(Path("reports/gpu-check.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    "parts", [("parity", "paper-tfim", "speed"), long(tuple(gpu_check.PARTS))], ids=["some", "all"]
)
def test_the_parts_pass(parts, folder, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/own.db")
    result, figures = check("--tiny", "--in-process", *parts)
    assert result.exit_code == 0, result.output
    assert list(figures) == ["machine", *parts]
    assert figures["parity"]["chain/difference"] < 1e-8
    assert {"seconds/step", "host_peak_gib", "planned_gib"} <= set(figures["paper-tfim"])
    assert len(figures["speed"]["chain/netket_seconds"]) == 5
    assert [path.name for path in folder.iterdir()] == ["reports"]


def test_a_wrong_update_fails_and_the_next_part_still_runs(folder, monkeypatch):
    right = srlab.VMC

    def wrong(*arguments, diag_shift, **options):
        return right(*arguments, diag_shift=1.0001 * diag_shift, **options)

    monkeypatch.setattr(srlab, "VMC", wrong)
    result, figures = check("--tiny", "--in-process", "parity", "diagnose")
    assert result.exit_code == 1 and "Failed: parity." in result.output
    assert figures["parity"]["chain/difference"] > 1e-8
    assert "residual" in figures["diagnose"]


def test_the_full_size_needs_a_gpu(folder, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    result, figures = check()
    assert result.exit_code == 1 and list(figures) == ["machine"]
    assert figures["machine"]["devices"] == ["cpu"] and "no GPU" in figures["machine"]["failure"]


def test_a_crash_and_a_hang_are_reported(folder):
    """A part is called with the size, which is here an exit code or a number of seconds."""
    assert gpu_check._isolated(os._exit, 3, folder, 120) == {"failure": "its process ended with code 3"}
    assert "not finished" in gpu_check._isolated(time.sleep, 600, folder, 0.1)["failure"]
