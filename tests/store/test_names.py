import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric, _validate_param_name

from srlab.store.names import Keys, Name

PARTS = st.text("a./ _=é↑↓\n", max_size=4) | st.integers(0, 1) | st.sampled_from(["0", "a" * 200, "↑" * 200])
NAMES = st.builds(
    Name, st.lists(PARTS, min_size=1, max_size=3).map(tuple), st.sampled_from(["", "_error"]), st.just("")
)


@given(st.sets(NAMES, max_size=12), st.sampled_from("/."))
@example({Name(("_/=",)), Name(("",)), Name((0,)), Name(("0",))}, "/")
def test_distinct_names_get_distinct_keys_that_mlflow_accepts(names, separator):
    keys = Keys("metric", separator)
    chosen = {name: keys.of(name) for name in sorted(names, key=repr)}
    assert len(set(chosen.values())) == len(names)
    for name, key in chosen.items():
        _validate_metric(key, 1.0, 0, 0)
        _validate_param_name(key)
        written = separator.join(map(str, name.path)) + name.suffix
        assert keys.originals.get(f"srlab.metric.{key}", key) == written
    for tag in keys.originals:
        _validate_metric(tag, 1.0, 0, 0)  # tags obey the same rules


@pytest.mark.parametrize("text", ["energy", "shift/0", "S z", "σ_x", "a.b-c", "end.", "x" * 100])
def test_a_name_that_mlflow_accepts_is_its_own_key(text):
    keys = Keys("metric", "/")
    assert keys.of(Name((text,))) == text and not keys.originals


def test_a_refused_name_is_spelt_out_alike_in_every_run():
    up, down = Name(("n↑",)), Name(("n↓",))
    first, second = Keys("metric", "/"), Keys("metric", "/")
    assert [first.of(up), first.of(down)] == [second.of(down), second.of(up)][::-1]
    assert first.of(up).startswith("n_upwards_arrow_")
    assert first.of(up.suffixed("_error")) == first.of(up) + "_error"
    assert first.of(Name(("C(0,1)",))).startswith("C_0_1_")
