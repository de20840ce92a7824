import json
import subprocess
import urllib.request

import pytest
from commands import SRLAB, TINY, command, free_port, is_listening, run_here, runs, srlab, start, wait_until


def as_json(folder, *arguments):
    return json.loads(
        subprocess.run([*SRLAB, *arguments, "--json"], cwd=folder, capture_output=True, check=True).stdout
    )


@pytest.mark.soak
def test_plan_and_exact_print_only_json_and_store_nothing(folder):
    assert as_json(folder, "plan", "tfim-ablation", "scale=paper")["n_parameters"] == 198_144
    (folder / "chain.yaml").write_text("system: {name: tfim, size: 10, field: 1}")
    assert as_json(folder, "exact", "chain.yaml")["energy"] == pytest.approx(-12.784906442999322)
    assert [path.name for path in folder.iterdir()] == ["chain.yaml"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "tfim-ablatoin"], "did you mean 'tfim-ablation'"),
        (["report"], "no store"),
        (["ui"], "no store"),
        (["run"], "Missing argument"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(arguments, message, folder):
    assert message in command(*arguments, code=2) and not list(folder.iterdir())


def test_so_does_the_real_process(folder):
    assert "did you mean 'steps'" in srlab(folder, "run", "tfim-ablation", "train.stpes=3", code=2)
    assert not list(folder.iterdir())


@pytest.mark.soak
def test_the_ui_and_the_dashboard_serve_this_store(folder):
    run_here(TINY, "diagnostics.n_checkpoints=1")
    assert "FINISHED  tiny" in srlab(folder, "list")
    artifacts = f"ajax-api/2.0/mlflow/artifacts/list?run_id={runs(folder, 'train')[0][0]}"
    for verb, path, expected in (
        ("ui", artifacts, "checkpoints"),
        ("studies", "api/studies", "tiny: step 8: grid oracle"),
    ):
        port = free_port()
        server = start(folder, verb, "--port", str(port))
        try:
            wait_until(lambda port=port: is_listening(port), server)
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert expected in opener.open(f"http://127.0.0.1:{port}/{path}", timeout=60).read().decode()
        finally:
            server.terminate()
            server.communicate(timeout=60)
