import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

# Never a user's own servers. Compiled code is shared between the tests' processes and runs.
for name in (
    "MLFLOW_TRACKING_URI",
    "MLFLOW_EXPERIMENT_NAME",
    "MLFLOW_EXPERIMENT_ID",
    "MLFLOW_RUN_ID",
    "SRLAB_OPTUNA_STORAGE",
):
    os.environ.pop(name, None)
os.environ["XDG_CACHE_HOME"] = str(Path(tempfile.gettempdir()) / f"srlab-tests-{os.getuid()}")
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] + "/jax"
# Numba's cache ignores NUMBA_OPT, so the tests' unoptimised code would otherwise serve a user's runs too.
os.environ["NUMBA_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] + "/numba"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
if not os.environ.get("SRLAB_TEST_OPTIMISED"):  # the tests are small: compiling is their cost
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    os.environ["NUMBA_OPT"] = "0"
    if version("jaxlib").startswith("0.10."):  # later ones abort on the first flag
        os.environ["XLA_FLAGS"] = (
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
            "--xla_llvm_disable_expensive_passes=true"
        )
os.environ["JAX_NUM_CPU_DEVICES"] = "1"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["MPLBACKEND"] = "agg"
os.environ["NETKET_NO_TIPS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

import undrawn  # noqa: E402  (NumPy and Matplotlib read the variables above)

gc.set_threshold(100_000, 50, 100)  # full collections walk all of JAX, NetKet and MLflow
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    from srlab.compute.compiled import release_if_crowded

    release_if_crowded()


@pytest.fixture(scope="session", autouse=True)
def _undrawn():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", undrawn.skip_drawing)
        yield


@pytest.fixture(autouse=True)
def _draws(request, _undrawn, monkeypatch):
    if request.node.get_closest_marker("draws"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", undrawn.savefig)
