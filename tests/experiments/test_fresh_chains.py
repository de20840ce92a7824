"""A final state whose training chains tell another story than fresh ones."""

from dataclasses import replace

import numpy as np
import pytest
from commands import TINY, run_here

from srlab.stages import evaluate
from srlab.stages.train import Training

pytestmark = pytest.mark.slow
WELLS = '''
import flax.linen as nn
import jax.numpy as jnp

class Wells(nn.Module):
    """One well has the aligned spins. The other, at the Néel states, is `lead` higher."""
    lead: float

    @nn.compact
    def __call__(self, x):
        bonds = (x[..., :6] * jnp.roll(x[..., :6], 1, -1)).mean(-1)
        return 12 * bonds**2 - self.lead * bonds / 2 + self.param("b", nn.initializers.zeros, (), float) * bonds

def wells(hilbert, lead):
    return Wells(lead)
'''


@pytest.mark.parametrize(
    ("field", "lead", "sums", "expected"),
    [
        ("0.1", 0, False, {"fresh chains"}),
        ("[0.1, 0.2]", 0, False, {"fresh chains"}),
        ("0.1", 4, True, {"fresh chains", "a sum over all states"}),
    ],
)
def test_chains_that_never_left_one_well_are_named(folder, monkeypatch, capsys, field, lead, sums, expected):
    def in_one_well(*arguments):
        found = real(*arguments)
        return replace(found, positions={key: np.ones_like(x) for key, x in found.positions.items()})

    real = Training.checkpoint
    (folder / "wells.py").write_text(WELLS)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(Training, "checkpoint", in_one_well)
    monkeypatch.setattr(evaluate, "_SUMMED_STATES", 64 if sums else 0)
    model = f"model={{factory: 'wells:wells', args: {{lead: {lead}}}}}"
    settings = ["train={steps: 1, learning_rate: 1e-9}", "evaluation.n_samples=4096"]
    _, report = run_here(TINY, "experiment=train", f"system.field={field}", model, *settings)
    for text in (capsys.readouterr().err, (report / "index.html").read_text()):
        named = {
            source
            for source in ("fresh chains", "a sum over all states")
            if f"disagree with {source}" in text
        }
        assert named == expected


@pytest.mark.parametrize("field", ["1", pytest.param("[0.8, 1.2]", marks=pytest.mark.draws)])
def test_a_sound_state_gets_no_such_warning(folder, capsys, field):
    run_here(TINY, "experiment=train", f"system.field={field}")
    assert "disagree" not in capsys.readouterr().err
