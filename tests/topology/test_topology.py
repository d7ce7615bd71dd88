import pytest

from indep_agent.errors import InputError
from indep_agent.topology import load_topology, parse_topology
from tests.support.command import ROOT, refusal, run_command


def topology(monitor=None, **keys):
    monitors = {"m": {"columns": ["a", "b"], **(monitor or {})}}
    return parse_topology({"name": "t", "topics": ["in"], "monitors": monitors, **keys})


@pytest.mark.parametrize("path", sorted((ROOT / "topologies").glob("*.yaml")), ids=lambda path: path.name)
def test_check_accepts_the_examples_and_names_their_monitors(path):
    done = run_command("check", path)
    assert done.returncode == 0, done.stderr
    assert all(name in done.stdout for name in load_topology(path).monitors)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "{name: t, topics: [t], monitors: {m: {colums: [a, b]}}}",
            "monitors.m: unknown key 'colums'. Did you mean 'columns'?",
        ),
        (
            "{name: t, topics: [t], monitors: {m: {columns: [a, b], estimator: tournament, memory: 5KiB}}}",
            "monitors.m",
        ),
        ("name: t\nname: u", "line 2: not valid YAML: the key 'name' appears twice"),
        ("monitors:\n\tm: 1", "not tabs"),
        (
            "{name: t, topics: [t], format: {type: delimited, fields: [a, size]}, "
            "monitors: {m: {columns: [a, sise]}}}",
            "Did you mean 'size'?",
        ),
        ("", "expected a mapping"),
    ],
)
def test_check_refuses_with_one_line(tmp_path, text, message):
    (tmp_path / "t.yaml").write_text(text)
    (line,) = refusal("check", tmp_path / "t.yaml").splitlines()
    assert message in line


@pytest.mark.parametrize(
    ("monitor", "keys", "message"),
    [
        ({"columns": ["a", "a"]}, {}, "listed twice"),
        ({"columns": list("abcdefghi")}, {}, "2 to 8"),
        ({"columns": "a, b"}, {}, "expected a list"),
        ({"window": 7}, {}, "not a duration"),
        ({"window": "1500ms"}, {}, "whole number of seconds"),
        ({"slide": "1d"}, {}, "needs a 'window'"),
        ({"window": "1d", "slide": "1s"}, {}, "the limit is 1,000"),
        ({"by": "c", "max_segments": 10_001}, {}, "10000"),
        ({"by": "c", "max_segments": 1000, "window": "7d", "slide": "1h"}, {}, "the limit is 100,000"),
        ({"topics": ["inn"]}, {}, "Did you mean 'in'"),
        ({"pairs": ["a", "b"]}, {}, "not both"),
        ({}, {"output": "in"}, "two uses"),
        ({}, {"name": "my stream"}, "not a Kafka name"),
        ({}, {"monitors": {}}, "1 to 5,000 monitors"),
    ],
)
def test_mistakes_are_named(monitor, keys, message):
    with pytest.raises(InputError, match=message):
        topology(monitor, **keys)


def test_pairs_expand_and_a_mistake_in_them_is_told_once():
    expanded = topology(monitors={"g": {"pairs": ["a", "b", {"field": "c", "bins": [0]}], "window": "1h"}})
    assert list(expanded.monitors) == ["g.a.b", "g.a.c", "g.b.c"]
    assert {monitor.window for monitor in expanded.monitors.values()} == {3_600_000}
    with pytest.raises(InputError) as refused:
        topology(monitors={"g": {"pairs": ["a", "b", "c"], "window": "1"}})
    assert str(refused.value).count("not a duration") == 1


def test_yaml_keeps_names_that_look_like_other_things(tmp_path):
    (tmp_path / "t.yaml").write_text(
        "{name: t, topics: [t], monitors: {on: {columns: [NO, 007, 12:30, 2024-01-01]}}}"
    )
    assert load_topology(tmp_path / "t.yaml").monitors["on"].column_names == (
        "NO",
        "007",
        "12:30",
        "2024-01-01",
    )


def test_a_fingerprint_changes_with_the_meaning_of_the_counts_alone():
    base = topology({"window": "1h"}).fingerprint("m")
    for same in (
        {"window": "60m"},
        {"slide": "1h"},
        {"memory": "1MiB"},
        {"grace": "5m"},
        {"alerts": False},
        {"max_segments": 5},
    ):
        assert topology({"window": "1h"} | same, publish_every="1s").fingerprint("m") == base
    changes = [{"columns": ["b", "a"]}, {"window": "2h"}, {"slide": "1m"}, {"by": "c"}, {"seed": 1}]
    changes += [
        {"memory": "2MiB"},
        {"where": {"c": 1}},
        {"where": {"c": 2}},
        {"where": {"c": None}},
        {"missing": "drop"},
    ]
    others = [topology({"window": "1h"} | change) for change in changes]
    others += [
        topology({"window": "1h"}, **keys) for keys in ({"time": "t"}, {"weight": "w"}, {"topics": ["x"]})
    ]
    assert len({base, *(other.fingerprint("m") for other in others)}) == len(others) + 1


def test_a_fingerprint_ignores_the_order_of_sets_and_an_unused_time():
    one = topology({"where": {"c": ["x", "y"]}}, null_values=["-", "NA"])
    other = topology({"where": {"c": ["y", "x"]}}, null_values=["NA", "-"], time="t")
    assert one.fingerprint("m") == other.fingerprint("m")


def test_fingerprints_stay_the_same_in_every_release():
    """Stored state is found by them: a change here would start every user's monitors afresh."""
    monitor = {
        "columns": [
            "a",
            {"field": "b", "bins": [0, 1.5]},
            {"field": "c", "as": "present"},
            {"field": "d", "bins": {"quantiles": 4}},
        ],
        "window": "1h",
        "by": "e",
        "where": {"f": ["x", "y"], "g": {"gt": 1}},
        "memory": "64KiB",
    }
    rich = topology(monitor, time="t", weight="w", format="debezium", null_values=["NA"])
    assert (topology().fingerprint("m"), rich.fingerprint("m")) == ("3985d036d1aa", "863cf635180f")


def whole(**monitor):
    return topology(monitors={"m": monitor})


@pytest.mark.parametrize(
    ("monitor", "message"),
    [
        ({}, "say what to watch"),
        ({"fields": "all", "columns": ["a", "b"]}, "not both"),
        ({"fields": "all", "pairs": ["a", "b"]}, "not both"),
        ({"fields": "every"}, "write 'all', or a list"),
        ({"fields": []}, "write 'all', or a list"),
        ({"fields": [f"f{n}" for n in range(257)]}, "1 to 256"),
        ({"fields": ["a", {"field": "a", "as": "text"}]}, "listed twice"),
        ({"fields": [{"field": "a", "bins": {"quantiles": 4}}]}, "needs no quantile bins"),
        ({"fields": ["a"], "except": ["b"]}, "'except' needs 'fields: all'"),
        ({"columns": ["a", "b"], "unique": "id"}, "'unique' needs 'fields'"),
        ({"fields": "all", "missing": "drop"}, "needs 'columns'"),
        ({"fields": "all", "estimator": "tournament"}, "'estimator' needs 'columns'"),
    ],
)
def test_keys_that_clash_with_fields_are_named(monitor, message):
    with pytest.raises(InputError, match=message):
        whole(**monitor)


def test_the_choice_of_fields_is_part_of_a_fingerprint_and_their_order_is_not():
    choices = [{"fields": "all"}, {"fields": ["a", "b"]}, {"fields": "all", "except": ["a"]}]
    choices += [{"fields": "all", "unique": "a"}, {"columns": ["a", "b"]}]
    assert len({whole(**choice).fingerprint("m") for choice in choices}) == len(choices)
    assert whole(fields=["b", "a"]).fingerprint("m") == whole(fields=["a", "b"]).fingerprint("m")
