"""Which monitors are chosen, and what the written topology says."""

import numpy as np
import pytest
import yaml

from indep_agent.discovery.proposal import propose
from indep_agent.discovery.selection import select
from indep_agent.progress import no_progress
from indep_agent.topology import parse_topology
from indep_agent.units import DAY
from tests.support.discovery import survey_of

DAYS, IN_A_DAY = 45, 800
DAY_OF = np.arange(DAYS).repeat(IN_A_DAY)


def stream():
    random, size = np.random.default_rng(0), len(DAY_OF)

    def like(column):
        return np.where(random.random(size) < 0.7, column, random.integers(4, size=size))

    region = random.integers(4, size=size)
    columns = {
        "time": 19_000 * DAY + DAY_OF * DAY + np.sort(random.integers(DAY, size=(DAYS, IN_A_DAY))).ravel()
    }
    return columns | {
        "a": region,
        "b": like(region),
        "c": like(region),
        "alone": random.integers(3, size=size),
    }


def proposal_for(columns):
    found = survey_of(columns)
    selection = select(found, {}, no_progress)
    return selection, propose("shop", "orders", {"orders": found})


def watched(selection):
    return [column for choice in selection.chosen for column in choice.written["columns"]]


def test_every_column_is_covered_and_a_tied_one_twice():
    selection, proposal = proposal_for(stream())
    assert all(watched(selection).count(name) >= 2 for name in "abc")
    assert watched(selection).count("alone") == 1
    assert "nothing would have fired" in proposal.outcome[0]


def test_a_noisy_monitor_and_a_blind_one_are_dropped_with_the_reason():
    columns = stream()
    columns["fickle"] = np.where(np.isin(DAY_OF, [22, 27, 33, 41]), 3 - columns["a"], columns["a"]) // 2
    columns["visitor"] = [f"v{each}" for each in np.random.default_rng(1).integers(3_000, size=len(DAY_OF))]
    selection, proposal = proposal_for(columns)
    assert selection.dropped["a", "fickle"].startswith("noisy: it fired in")
    assert "visitor" not in watched(selection)
    assert "visitor (too many values for windows of 800 records)" in " ".join(proposal.notes)


def test_one_event_in_the_history_drops_no_monitor_and_is_told_as_an_incident():
    columns = stream()
    columns["b"] = np.where(np.isin(DAY_OF, range(30, 35)), 3 - columns["b"], columns["b"])
    selection, proposal = proposal_for(columns)
    assert selection.dropped == {}
    assert "1 incident would have fired" in proposal.outcome[0]
    assert "2022-02-07T00:00:00Z  Suspect b" in proposal.outcome[1]


def test_the_same_records_in_another_order_get_the_same_monitors():
    columns, random = stream(), np.random.default_rng(2)
    columns |= {name: random.integers(3, size=len(DAY_OF)) for name in ("other", "third")}
    order = np.lexsort([random.random(len(DAY_OF)), DAY_OF])
    first, second = (
        {choice.name: choice.strength for choice in proposal_for(each)[0].chosen}
        for each in (columns, {name: values[order] for name, values in columns.items()})
    )
    assert first == pytest.approx(second)


def long_stream(days, turns):
    """`b` follows `a`, but on each day shifted by so many values."""
    random, day = np.random.default_rng(0), np.arange(days).repeat(IN_A_DAY)
    a = random.integers(4, size=len(day))
    b, c = (
        np.where(random.random(len(day)) < share, (a + turn) % 4, random.integers(4, size=len(day)))
        for share, turn in ((0.7, turns(day)), (0.5, 0))
    )
    return {"time": (19_000 + day) * DAY + np.arange(len(day)) % IN_A_DAY * 1000, "a": a, "b": b, "c": c}


def test_a_monitor_that_is_calm_of_late_must_have_been_so_before():
    columns = long_stream(330, lambda day: np.isin(day, range(21, 29)) | np.isin(day, range(29, 60, 5)))
    selection, proposal = proposal_for(columns)
    assert selection.dropped["a", "b"].startswith("noisy: it fired in")
    assert [choice.name for choice in selection.chosen] == ["a_c"]
    assert "fired in 0 of 330 windows" in proposal.text


def test_one_lasting_change_in_a_long_history_leaves_no_column_unwatched():
    selection, proposal = proposal_for(long_stream(330, lambda day: day >= 100))
    assert watched(selection).count("b") == 1
    assert "1 incident would have fired" in proposal.outcome[0]


def test_names_that_mean_something_in_yaml_stay_names():
    names = {"a": "no", "b": "x: [1] #y", "c": "line\nname: z", "alone": "null"}
    columns = {names.get(name, name): values[: 3 * IN_A_DAY] for name, values in stream().items()}
    _, proposal = proposal_for(columns | {"const\nname: other": [1] * 3 * IN_A_DAY})
    topology = parse_topology(yaml.safe_load(proposal.text))
    assert topology.name == "shop"
    assert {name for each in topology.monitors.values() for name in each.column_names} == set(names.values())
