import shutil

import pytest
from commands import TINY
from loading import SMALL, perform

from srlab.stages import context


@pytest.fixture(scope="session")
def _trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        perform(TINY, *SMALL, "name=base")
    return folder


@pytest.fixture
def store(_trained, folder):
    """A store of the test's own, with the run `base`."""
    shutil.copytree(_trained / "mlruns", folder / "mlruns")
    return context.open_store(context.Location.here(), "srlab")
