"""No password or token reaches a store, a report, a message or a traceback."""

import json
import pickle
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
from commands import TINY, command, free_port, runs
from loading import SMALL, perform

import srlab
from srlab.config.coercion import dump
from srlab.errors import InputError
from srlab.experiments.catalog import load
from srlab.redaction import redact, revealed

WORD = "made-up-word"
FACTORY = """
import netket as nk

def ising(source, more=None, fails=False):
    if fails or "made-up" not in source:
        raise ConnectionError(f"no entry with {source.rpartition(':')[2].partition('@')[0]}")
    return nk.operator.Ising(nk.hilbert.Spin(0.5, 6), nk.graph.Chain(6), h=1.0 + ("strong" in source))
"""


@pytest.fixture(autouse=True)
def _factory(folder, monkeypatch):
    Path("secretive.py").write_text(FACTORY)
    monkeypatch.delitem(sys.modules, "secretive", raising=False)
    monkeypatch.setenv("ACCESS", WORD)
    monkeypatch.setattr("srlab.redaction._ROUNDS", 10)


def system(args):
    return f"system={{factory: 'secretive:ising', args: {args}}}"


def assert_nowhere():
    for file in filter(Path.is_file, [*Path("mlruns").rglob("*"), *Path("reports").rglob("*")]):
        data = (
            b"".join(x.tobytes() for x in np.load(file).values())
            if file.suffix == ".npz"
            else file.read_bytes()
        )
        assert WORD.encode() not in data + str(file).encode(), file


@pytest.mark.parametrize(
    "text",
    [
        "ViT(cls_token=True,depth=4)",
        "ViT(cls_token=learned,n_token=16,key=abc)",
        "Net(use_token=False, depth=4)",
        "http://localhost:5000/me@lab/x.npy?page=2",
        "postgresql://${oc.env:USER}:${oc.env:WORD}@db/x?password=${oc.env:WORD}",
    ],
)
def test_harmless_text_is_kept(text):
    assert redact(text) == text


@pytest.mark.parametrize(
    "form",
    [
        "postgresql://me:{}@host/db?a=1",
        "https://host/file?access_token={}&a=1",
        "https://host/file?X-Amz-Signature={}&a=1",
        "host=db password={} user=me",
        "({{'password': '{}', 'user': 'me'}},)",
        "Client(hf_token={},depth=4)",
        "net=Client(api_key={})",
    ],
)
@pytest.mark.parametrize("word", [WORD, "p@ss/w0,rd"])
def test_a_secret_is_masked_and_the_rest_stays(form, word):
    assert redact(form.format(word)) == form.format("***")


@pytest.mark.parametrize(
    "args",
    [
        "{source: '${oc.env:ACCESS}'}",
        "{source: ['${oc.env:UNSET,${oc.env:ACCESS}}']}",
        "{source: 'file-${oc.env:ACCESS}-${seed}', more: '${.source}'}",
        "{more: '${oc.env:ACCESS}', source: 'at ${.more}'}",
        f"{{source: 'postgresql://me:{WORD}@db.invalid/x'}}",
        f"{{source: {{password: {WORD}}}}}",
        f"{{source: 'https://{WORD}@host.invalid/x'}}",
    ],
)
def test_only_a_factory_gets_the_value_also_in_a_worker(args):
    config = pickle.loads(pickle.dumps(load(TINY, [system(args)])))
    assert WORD not in json.dumps(dump(config)) + repr(config)
    assert WORD in str(revealed(config.system.args["source"]))


@pytest.mark.slow
def test_text_from_the_environment_is_stored_by_name_and_read_again(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    line = TINY, *SMALL, system(f"{{source: '${{oc.env:ACCESS}}', more: 'mysql://me:{WORD}@db.invalid'}}")
    output = command("plan", *line) + command("run", *line) + command("run", *line)
    assert WORD not in output and "${oc.env:ACCESS}" in output and len(runs(folder, "train")) == 1
    assert_nowhere()
    assert srlab.load("tiny", trust=True).hamiltonian.h == 1
    monkeypatch.setenv("ACCESS", "made-up-anew")
    with pytest.warns(UserWarning, match="has changed since the run"):
        assert srlab.load("tiny", trust=True).hamiltonian.h == 1
    monkeypatch.setenv("ACCESS", "made-up-strong")
    with pytest.raises(InputError, match="builds another system"), pytest.warns(UserWarning):
        srlab.load("tiny", trust=True).state  # noqa: B018
    monkeypatch.delenv("ACCESS")
    with pytest.raises(InputError, match="variable 'ACCESS'; set it"):
        srlab.load("tiny", trust=True).state  # noqa: B018
    monkeypatch.setenv("ACCESS", "made-up-anew")
    perform(*line)
    assert len(runs(folder, "train")) == 2


@pytest.mark.parametrize("source", ["${oc.env:ACCESS}", f"postgresql://me:{WORD}@db.invalid/x"])
def test_a_factorys_error_does_not_quote_it(source):
    output = command("plan", TINY, system(f"{{source: '{source}', fails: true}}"), code=2)
    assert "no entry with" in output and WORD not in output


@pytest.mark.parametrize("scheme", ["http", "postgresql", "nonsense"])
def test_a_tracking_uris_password_is_in_no_traceback(scheme, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{scheme}://me:{WORD}@127.0.0.1:{free_port()}/x")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.raises(Exception, match=r"127\.0\.0\.1") as raised:
        srlab.load("anything")
    assert WORD not in "".join(traceback.format_exception(raised.value))
