"""A script that has changed starts a new run, and one that has not gets all of its old one back."""

import json
import re
import runpy
import sys
import tarfile
import time
from collections import deque
from functools import partial
from importlib import invalidate_caches, metadata
from pathlib import Path
from types import MappingProxyType, SimpleNamespace

import jax
import jax.numpy as jnp
import netket as nk
import numpy as np
import optax
import pytest
import scipy.sparse
from resumable import ADAM, GRAPH, HILBERT, SAMPLER, H, Watch, bits, kill, logger, noisy, run, runs, state
from resumable import own_store as own_store

import srlab
from srlab.store import plain
from srlab.store.callbacks import Callbacks
from srlab.store.digests import Walk, digest
from srlab.store.programs import network_digest

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore")
def test_what_differs_starts_a_new_run_and_is_named(capsys):
    def shifted(shift):
        return {"preconditioner": nk.optimizer.SR(diag_shift=shift)}

    wide = jax.nn.initializers.normal(1.0)
    changes = [
        ("the model's shapes", {"vstate": state(model=nk.models.RBM(alpha=2))}),
        ("the model", {"vstate": state(model=nk.models.RBM(alpha=1, activation=jnp.tanh))}),
        ("the Hamiltonian", {"hamiltonian": nk.operator.IsingJax(HILBERT, GRAPH, h=1.000001)}),
        ("the rule", shifted(0.1)),
        ("the optimizer", {"optimizer": optax.adam(optax.linear_schedule(0.05, 0.01, 9))}),
        ("the chain count", {"vstate": state(sampler=nk.sampler.MetropolisLocal(HILBERT, n_chains=8))}),
        ("the sample count", {"vstate": state(n_samples=32)}),
        ("the sampler", {"vstate": state(sampler=SAMPLER.replace(sweep_size=2))}),
        ("params['seed']", {}),
        ("its random state", {"vstate": state(seed=1)}),
        ("its random state", {"vstate": state(model=nk.models.RBM(alpha=1, kernel_init=wide))}),
    ]
    run(noisy(**shifted(0.2)), 0, logger(params={"seed": 0, "f": lambda: 1}))
    for cause, change in changes:
        run(noisy(**shifted(0.2) | change), 0, logger(params={"seed": int(not change), "f": lambda: 1}))
        assert f" in {cause}.\n" in capsys.readouterr().err
    same = noisy(
        hamiltonian=H.to_local_operator(),
        optimizer=optax.adam(optax.linear_schedule(0.05, 0.01, 8)),
        **shifted(0.2),
    )
    run(same, 0, logger(params={"seed": 0, "f": lambda: 1}))
    assert "without training" in capsys.readouterr().err and len(runs()) == 1 + len(changes)


def test_a_script_without_a_seed_is_told_how_to_continue(capsys):
    whole = bits(run(noisy(), 6, logger("whole")))
    kill(lambda: run(noisy(), 6, None, Watch(4)))
    assert bits(run(noisy(state(seed=1)), 6)) != whole
    (killed,) = re.findall(r"resume='(\w+)'", capsys.readouterr().err)
    with pytest.raises(ValueError, match=f"differs from run {killed} in the optimizer"):
        run(noisy(state(seed=2), optimizer=optax.sgd(0.1)), 6, logger(resume=killed))
    with pytest.raises(ValueError, match="has no run"):
        run(noisy(), 6, logger(resume="0" * 32))
    assert bits(run(noisy(state(seed=2)), 6, logger(resume=killed), watch := Watch())) == whole
    with pytest.raises(ValueError, match="cannot be continued to step 2"):
        run(noisy(state(seed=2)), 2, logger(resume=killed))
    assert watch.seen == [3, 4, 5] and [info.finished for info in runs()] == [True, True]


def test_a_killed_script_in_a_store_of_format_2_resumes(capsys, monkeypatch):
    with tarfile.open(Path(__file__).parents[1] / "data/store-format-2.tar.xz") as archive:
        archive.extractall(filter="data")
    (killed,) = runs("killed")
    if any(killed.tags[f"version.{name}"] != metadata.version(name) for name in ("jax", "netket", "optax")):
        pytest.skip("a library counts by its version")
    # The last bits of the starting parameters depend on how XLA compiles.
    monkeypatch.setitem(vars(srlab), "MLflowLog", partial(srlab.MLflowLog, resume=killed.id))
    script = runpy.run_path("stored_script.py")
    vector = script["main"]("killed", 0.01).to_array()
    assert "at step 2." in capsys.readouterr().err and len(runs("killed")) == 1
    energy = vector @ (script["hamiltonian"].to_sparse() @ vector)
    assert energy == pytest.approx(json.loads(Path("energies.json").read_text())["script"])


@pytest.mark.parametrize("rule", [srlab.SR(), srlab.BaggedSR(k=2)], ids=["one batch", "two"])
def test_a_second_driver_over_a_restored_state_is_restored_too(rule):
    def script():
        vstate, log, watch = state(), logger(), Watch()
        for rate in (0.02, 0.01):
            last = run(srlab.VMC(H, optax.sgd(rate), variational_state=vstate, rule=rule), 3, log, watch)
        return bits(last), len(watch.seen)

    (first, trained), (second, retrained) = script(), script()
    assert (trained, retrained, len(runs())) == (6, 0, 1) and first == second


def test_a_network_is_told_by_its_wiring_its_constants_and_its_own_derivatives():
    def with_slope(slope):
        function = jax.custom_jvp(jnp.sin)
        function.defjvp(lambda primals, tangents: (jnp.sin(*primals), slope * tangents[0]))
        return lambda a, b: function(a) + b

    def outside(factor):
        return lambda a, b: a * jax.pure_callback(lambda: np.float64(factor), jax.ShapeDtypeStruct((), float))

    def table(last):
        return lambda a, b: jax.jit(
            lambda c: c * np.r_[np.ones(999), last].sum(keepdims=True) + np.r_[np.ones(2), last]
        )(a)

    def told(combine):
        def apply(variables, x):
            first = jnp.tanh(x @ variables["params"])
            return combine(first, jnp.tanh(first @ variables["params"])).sum(-1)

        return network_digest(apply, {"params": np.eye(3)}, np.ones((2, 3)))

    def networks():
        simple = [
            lambda a, b: a - b,
            lambda a, b: b - a,
            lambda a, b: jnp.sin(b) + a,
            lambda a, b: jnp.sin(b) + b,
        ]
        return [*simple, *(make(x) for make in (with_slope, outside, table) for x in (1.0, 1.0 + 1e-12))]

    found = list(map(told, networks()))
    assert len(set(found)) == len(found) and found == list(map(told, networks()))


class Filling(nk.hilbert.constraint.DiscreteHilbertConstraint):
    n: int = nk.utils.struct.field(pytree_node=False)

    def __init__(self, n):
        self.n = n

    def __call__(self, x):
        return x.sum(axis=-1) == self.n

    def __hash__(self):
        return self.n

    def __eq__(self, other):
        return isinstance(other, Filling) and self.n == other.n


def test_an_operator_is_told_by_every_term_and_not_by_its_form():
    spins, orbitals = nk.hilbert.Spin(0.5, 40), nk.hilbert.SpinOrbitalFermions(40, n_fermions=20)
    ring, terms = nk.graph.Chain(40), ["0^ 1", "1^ 0", " ".join(f"{i}^ {i}" for i in range(18))]

    def pinned(weight):
        rare = scipy.sparse.coo_matrix(([weight], ([0], [0])), shape=(2**14, 2**14))
        return nk.operator.Ising(spins, ring, h=1.0) + nk.operator.LocalOperator(spins, rare, list(range(14)))

    def hops(weight, order=1):
        return nk.operator.FermionOperator2ndJax(orbitals, terms[::order], [1.0, 1.0, weight][::order])

    def strings(weight):
        return nk.operator.PauliStrings(spins, ["X" * 40, "Z" * 40], [1.0, weight])

    def hubbard(u):
        electrons = nk.hilbert.SpinOrbitalFermions(4, s=1 / 2, n_fermions_per_spin=(1, 1))
        return nk.operator.FermiHubbardJax(electrons, GRAPH, U=u)

    for make in (pinned, hops, strings, hubbard):
        assert digest(make(2.0)) == digest(make(2.0)) != digest(make(2.001))
    assert digest(hops(2.0)) == digest(hops(2.0, order=-1))
    free, fixed = (nk.operator.Heisenberg(nk.hilbert.Spin(0.5, 4, total_sz=m), GRAPH) for m in (None, 0))
    assert digest(free) != digest(fixed)
    sparse = (nk.hilbert.Fock(3, 20, constraint=Filling(n)) for n in (1, 2))  # no random state meets either
    assert len({digest(nk.operator.boson.number(hilbert, 0)) for hilbert in sparse}) == 2


RULE = """
import functools, os, numpy as np, srlab, rule_helper

TABLE = np.ones(2000)

def halved(function):
    @functools.wraps(np.sum)
    def wrapper(x):
        return 0.5 * function(x)
    return wrapper

@halved
def scale(x):
    return rule_helper.inner(x) * TABLE[1000]

class Base(srlab.Rule):
    floor = 1e-4

class Mine(Base):
    def update(self, step, state):
        import rule_late
        shift = self.floor + np.loadtxt("shift.txt") + float(os.environ["RULE_SHIFT"]) + rule_late.MORE
        return srlab.Update(scale(step.problem().solve(shift))), state

def plot():
    return "red"
"""


@pytest.mark.parametrize(
    ("file", "old", "new", "counts"),
    [
        ("rule_main.py", "0.5 *", "0.25 *", True),
        ("rule_main.py", "1e-4", "1e-3", True),
        ("rule_main.py", "np.ones(2000)", "np.r_[np.ones(1000), 2, np.ones(999)]", True),
        ("rule_helper.py", "x - 1", "1 - x", True),
        ("rule_late.py", "0", "1", True),
        ("shift.txt", "0.1", "0.25", True),
        ("RULE_SHIFT", "", "2", True),
        ("rule_main.py", '"red"', '"blue"', False),
        ("rule_main.py", "class Base", "# a comment\n\nclass Base", False),
    ],
)
def test_a_rule_is_told_by_all_the_code_and_data_that_it_reads(file, old, new, counts, monkeypatch):
    files = {"rule_main.py": RULE, "rule_helper.py": "def inner(x): return x - 1", "rule_late.py": "MORE = 0"}
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def told(edit):
        for name, text in (files | {"shift.txt": "0.1"}).items():
            Path(name).write_text(text.replace(old, new) if edit and name == file else text)
            sys.modules.pop(name.removesuffix(".py"), None)
        monkeypatch.setenv("RULE_SHIFT", new if edit and file == "RULE_SHIFT" else "1")
        invalidate_caches()
        return digest(__import__("rule_main").Mine())

    assert told(False) == told(False) and (told(False) != told(True)) == counts


def test_of_a_scripts_arguments_only_those_count_that_the_code_can_read():
    def picking(rate, steps):
        arguments, table = SimpleNamespace(rate=rate, steps=steps), {"rate": rate, "steps": steps}
        return lambda step: arguments.rate / (1 + step) + table["rate"]

    def passing(rate, steps):
        arguments = SimpleNamespace(rate=rate, steps=steps)
        return lambda step: arguments.rate / max(vars(arguments).values())

    assert digest(picking(0.1, 5)) == digest(picking(0.1, 6)) != digest(picking(0.2, 5))
    assert digest(passing(0.1, 5)) != digest(passing(0.1, 6))
    decay = optax.cosine_decay_schedule
    assert digest(decay(0.1, 5)) == digest(decay(0.1, 5)) != digest(decay(0.1, 6))


def test_a_callback_that_turns_the_shift_counts_and_keeps_what_it_remembers():
    def script(name, watch, factor=0.5):
        energies, seen = [], SimpleNamespace(steps=0)

        def anneal(step, log_data, driver):
            energies.append(log_data["Energy"])
            seen.steps += 1
            driver.diag_shift *= factor ** (len(energies) + seen.steps) * np.loadtxt("factor.txt").item()
            return True

        driver = srlab.VMC(H, ADAM, variational_state=state(), rule=srlab.SPRING(shift=1.0))
        return bits(run(driver, 5, logger(name), watch, anneal)), list(map(str, energies))

    Path("factor.txt").write_text("1")
    whole = script("whole", Watch())
    kill(lambda: script("script", Watch(4)))
    for steps in ([3, 4], []):
        assert script("script", watch := Watch()) == whole and watch.seen == steps
    assert script("script", Watch(), 0.9) == script("other", Watch(), 0.9) != whole
    Path("factor.txt").write_text("0.25")
    assert script("script", Watch()) == script("third", Watch()) != whole


def test_what_cannot_be_read_is_like_nothing_else_and_a_name_is_no_file():
    assert digest(x for x in [1]) != digest(x for x in [1])
    assert (
        digest(MappingProxyType({"a": 1}))
        == digest(MappingProxyType({"a": 1}))
        != digest(MappingProxyType({"a": 2}))
    )
    before = digest(lambda step: jnp.log(step))
    Path("log").write_text("a job's output")
    assert digest(lambda step: jnp.log(step)) == before


@pytest.mark.filterwarnings("ignore")
def test_callbacks_that_work_together_on_netkets_own_shift():
    def script(name, steps, rate):
        knob = {}

        def anneal(step, *_):
            knob["shift"] = rate**step
            return True

        def apply(step, log_data, driver):
            log_data["shift"], driver.preconditioner.diag_shift = (
                driver.preconditioner.diag_shift,
                knob["shift"],
            )
            return True

        run(noisy(preconditioner=nk.optimizer.SR(diag_shift=2.0)), steps, logger(name), anneal, apply)
        return list(srlab.load(name).metrics["shift"])

    assert (
        script("script", 2, 0.5) == [2, 1]
        and script("script", 4, 0.5) == [2, 1, 0.5, 0.25]
        and len(runs()) == 1
    )
    assert script("script", 4, 0.25) == [2, 1, 0.25, 0.0625]


def test_the_files_that_a_callback_writes_or_stops_on_count():
    def write(step, log_data, driver):
        with Path("energies.txt").open("a") as file:
            print(log_data["Energy"], file=file)
        return True

    for _ in range(2):
        Path("energies.txt").write_text("")
        run(noisy(), 4, logger("writing"), write)
        assert len(Path("energies.txt").read_text().splitlines()) == 4

    def stop(step, *_):
        return not Path("STOP").exists()

    def ask(step, *_):
        if step == 4:
            Path("STOP").touch()
        return True

    run(noisy(), 8, None, ask, stop)
    Path("STOP").unlink()
    assert bits(run(noisy(), 8, None, stop, watch := Watch())) == bits(run(noisy(), 8, logger("whole")))
    assert watch.seen == [3, 4, 5, 6, 7]


def test_a_restart_goes_on_from_before_a_callback_swapped_the_optimizer():
    def script(name, watch):
        def swap(step, log_data, driver):
            if step == 4:
                driver.optimizer = optax.sgd(0.1)
            return True

        return bits(run(noisy(), 8, logger(name), watch, swap))

    kill(lambda: script("script", Watch(7)))
    assert script("script", watch := Watch()) == script("whole", Watch()) and watch.seen == [3, 4, 5, 6, 7]
    assert "changed the driver's optimizer" in runs()[0].tags["srlab.warnings"] and len(runs()) == 1


def test_only_a_callback_that_can_have_no_part_in_a_result_is_left_out():
    driver, steps, shared = noisy(), [], {"shift": 1.0}

    began, settings = time.time(), Walk()
    settings.digest(lambda step: shared["shift"] * len(shared))

    def counts(callback):
        one, none = (SimpleNamespace(actors=actors, driver=driver) for actors in ([callback], []))
        return Callbacks(one, settings).settings() != Callbacks(none, settings).settings()

    def stops(step, log_data, driver):
        if step > 3:
            return False
        print(step)
        return True

    def raises(step, *_):
        if step > 3:
            raise nk.callbacks.StopRun("enough")
        return True

    watching = [lambda step, *_: steps.append(step) or True, Watch(2)]
    watching.append(lambda step, log, d: print(log["Energy"], time.time() - began) or True)
    assert not any(map(counts, watching))
    acting = [stops, raises, lambda step, *_: step < 3, lambda step, *_: step < 3 and True]
    acting += [lambda step, log, d: steps.append(log) or True, lambda step, log, d: log.update(x=1) or True]
    acting += [lambda step, log, d: print(d) or True, lambda *given: print(given) or True]
    acting += [lambda step, *_: print(driver) or True, lambda step, *_: shared.update(shift=step) or True]
    assert all(map(counts, acting))


class JsonLog(nk.logging.JsonLog):
    def __del__(self):
        """A killed process writes no more. NetKet's would, whenever it is collected and in whichever folder."""


@pytest.mark.parametrize("mode", ["write", "append"])
def test_other_loggers_get_every_step_once_after_a_kill_and_after_the_end(mode):
    def script(name, watch, operator=H):
        loggers = [nk.logging.RuntimeLog(), JsonLog(name, mode, write_every=2), logger(name)]
        loggers.append(nk.logging.StateLog(f"{name}-states", save_every=2))
        driver = srlab.VMC(H, ADAM, variational_state=state(), diag_shift=0.1)
        for _ in range(2):
            run(driver, 4, loggers, watch, obs={"X": operator}, step_size=2)
        written, held = json.loads(Path(f"{name}.log").read_text()), loggers[0]
        files = {path.name: path.read_bytes() for path in Path(f"{name}-states").iterdir()}
        curves = [
            (held[key].iters.tolist(), held[key].Mean.tolist()) for key in ("Energy", "X", "Energy_ema")
        ]
        return written["Energy"], written["X"], curves, sorted(held["sr"].keys()), files

    whole = script("whole", Watch())
    kill(lambda: script("script", Watch(6)))
    for steps in ([6, 7], []):
        assert script("script", watch := Watch()) == whole and watch.seen == steps
    if mode == "write":
        assert script("script", Watch(), 2 * H)[1] != whole[1]


@pytest.mark.parametrize("every", [None, 3])
def test_one_logger_gives_each_fresh_state_a_run_of_its_own(every):
    log = logger(every=every)
    for seed in (0, 1):
        vstate = run(noisy(state(seed)), 2, log)
        copy = state(seed=5)
        copy.parameters = vstate.parameters
        run(driver := noisy(copy), 1, log)
    copy.init_parameters(seed=9)
    run(driver, 1, log)
    assert [len(srlab.load(info.id).metrics) for info in runs()] == [3, 3, 1]


def test_an_injected_learning_rate_counts():
    for rate in (0.1, 0.2, 0.1):
        run(noisy(optimizer=optax.inject_hyperparams(optax.sgd)(learning_rate=rate)), 1)
    assert len(runs()) == 2


def test_plain_data_comes_back_as_it_was():
    value = {
        1: [np.float32(0.1), jnp.arange(2), (2j, None)],
        "s": {float("inf")},
        (0,): nk.stats.Stats(1j, 0.1, 2.0),
    }
    assert repr(plain.decode(json.loads(json.dumps(plain.encode(value))))) == repr(value)
    assert plain.is_plain([value, deque([1])]) and not plain.is_plain([np.array([object()])])
