import pytest
from commands import command

from srlab.experiments.catalog import load


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("configs") / "mine.yaml"

    def saved(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return saved


@pytest.fixture(scope="module")
def read(saved):
    return lambda content, *overrides: load(saved(content), overrides)


@pytest.fixture(scope="module")
def refusal(saved):
    """What `srlab plan` says of a file."""
    return lambda content, *overrides: command("plan", saved(content), *overrides, code=2)
