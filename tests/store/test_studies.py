import json

import optuna

from srlab.sampling.batch import derive_seed
from srlab.store.location import Location
from srlab.store.studies import Choices, Range, Studies, Trial, propose


def test_float_ranges_propose_what_plain_tpe_does():
    space = {"shift": Range(1e-8, 1.0, log=True), "momentum": Range(0.0, 0.9)}
    known = [Trial(i, p, value=p["momentum"]) for i, p in enumerate(propose(space, [], 5, 3))]
    plain = {key: optuna.distributions.FloatDistribution(*r[:3]) for key, r in space.items()}
    sampler = optuna.samplers.TPESampler(seed=derive_seed(3, "search", 5) % 2**32, n_startup_trials=4)
    study = optuna.create_study(sampler=sampler)
    for trial in known:
        study.add_trial(optuna.create_trial(params=trial.params, distributions=plain, value=trial.value))
    expected = [study.ask(plain).params for _ in range(2)]
    assert propose(space, known, 2, 3) == expected


def test_choices_and_integers_come_back_as_they_were_given(tmp_path):
    space = {
        "depth": Range(1, 64, log=True, integer=True),
        "plain": Choices([16, "wide", None]),
        "nested": Choices([[2, 2], {"name": "sr"}, 0.5]),
        "alike": Choices([1, True, 1.0, "[1]", [1]]),
    }
    trials = [Trial(i, p, value=float(i)) for i, p in enumerate(propose(space, [], 20, 0))]
    for key in ("plain", "nested", "alike"):
        assert {json.dumps(t.params[key]) for t in trials} == set(map(json.dumps, space[key].values))
    assert {type(p["depth"]) for p in propose(space, trials, 2, 0)} == {int}
    studies = Studies(Location(tmp_path))
    for trial in trials[:8]:
        studies.add("mixed", space, trial)
    stored = studies.trials("mixed")
    assert [repr(sorted(t.params.items())) for t in stored] == [
        repr(sorted(t.params.items())) for t in trials[:8]
    ]
    shown = optuna.load_study(study_name="mixed", storage=f"sqlite:///{tmp_path}/optuna.db").trials[0]
    assert shown.distributions["nested"].choices == ("[2, 2]", '{"name": "sr"}', 0.5)
