"""Which monitors are proposed, and what the written topology says."""

import numpy as np
import pandas as pd
import pytest
import yaml

from indep_agent.discovery import propose
from indep_agent.discovery.proposal import name_for_topics
from indep_agent.topology import parse_topology
from indep_agent.units import DAY
from tests.support.discovery import survey_of

DAYS, IN_A_DAY = 30, 2_000
DAY_OF = np.arange(DAYS).repeat(IN_A_DAY)
SIZE = len(DAY_OF)


def stream():
    random = np.random.default_rng(0)
    region = random.integers(4, size=SIZE)
    b, c = (np.where(random.random(SIZE) < 0.7, region, random.integers(4, size=SIZE)) for _ in "bc")
    time = (19_000 + DAY_OF) * DAY + np.sort(random.integers(DAY, size=(DAYS, IN_A_DAY))).ravel()
    return {"time": time, "a": region, "b": b, "c": c}


def hashes(seed):
    return [f"{each:016x}" for each in np.random.default_rng(seed).integers(2**62, size=SIZE)]


def proposed(columns, triples=None, /, **choices):
    proposal = propose("shop", "orders", {"orders": survey_of(columns, **choices)}, triples or {})
    parse_topology(written := yaml.safe_load(proposal.text))
    return written["monitors"], proposal


def test_narrow_columns_get_one_monitor_of_the_whole_record_however_they_are_tied():
    monitors, proposal = proposed(stream())
    assert monitors == {"record": {"fields": "all", "window": "1d"}}
    assert "nothing would have fired" in proposal.outcome[0]


def test_an_event_in_the_history_is_told_as_an_incident():
    columns = stream()
    columns["b"] = np.where(np.isin(DAY_OF, [22, 23]), 3 - columns["b"], columns["b"])
    first, second = proposed(columns)[1].outcome
    assert "1 incident would have fired" in first
    assert second.startswith("  2022-01-30T00:00:00Z  ")


@pytest.mark.parametrize(("window", "also"), [("1d", []), ("1h", ["hour"])])
def test_what_moves_on_with_every_window_is_left_out_and_nothing_else(window, also):
    columns = stream()
    times = pd.to_datetime(columns["time"], unit="ms")
    columns |= {
        "hour": times.hour,
        "stored_at": columns["time"] + 5_000,
        "on": times.strftime("%Y-%m-%d"),
        "weekday": times.day_name(),
        "year": times.year,
        "offset": np.arange(SIZE),
        "basket_id": np.arange(SIZE) // 5,
        # These stay: the first changed once, the second never, and the third has new values all the time.
        "version": np.where(DAY_OF < 10, "1.0", "1.1"),
        "shop": ["main"] * SIZE,
        "session": np.array(hashes(1))[np.arange(SIZE) // 5],
    }
    monitors, _ = proposed(columns, time="time", window=window)
    assert monitors["record"]["except"] == [
        *also,
        "stored_at",
        "on",
        "weekday",
        "year",
        "offset",
        "basket_id",
    ]


@pytest.mark.parametrize(
    ("ids", "unique"),
    [
        (["trace", "order_id", "id", "meta.eventId"], "meta.eventId"),
        (["trace", "order_id", "id"], "id"),
        (["trace", "order_id"], "order_id"),
        (["trace"], "trace"),
        ([], None),
    ],
)
def test_unique_is_the_likeliest_id_of_the_event_that_never_repeats(ids, unique):
    others = {
        "event_id": hashes(9)[:-1] + hashes(9)[:1],
        "message_id": hashes(8)[: SIZE // 2] + [None] * (SIZE // 2),
        "email": [f"user{number}@example.com" for number in range(SIZE)],
        "price": np.random.default_rng(0).random(SIZE),
    }
    columns = {name: hashes(seed) for seed, name in enumerate(ids)}
    monitors, _ = proposed({"a": stream()["a"]} | others | columns)
    assert monitors["record"].get("unique") == unique


def with_stores():
    columns, random = stream(), np.random.default_rng(1)
    store = random.integers(400, size=SIZE)
    wide = {"store": store, "visitor": random.integers(3_000, size=SIZE)}
    return columns | {name: [f"{name}{each}" for each in wide[name]] for name in wide} | {"depot": store % 7}


def test_only_a_wide_column_with_a_strong_tie_gets_a_monitor_of_its_own():
    monitors, _ = proposed(with_stores())
    assert list(monitors) == ["record", "store_depot"]
    assert monitors["store_depot"] == {"columns": ["store", "depot"], "window": "1d"}


def test_such_a_monitor_is_dropped_if_it_is_noisy():
    columns = with_stores()
    columns["depot"] = np.where(np.isin(DAY_OF, [18, 22, 27]), 6 - columns["depot"], columns["depot"])
    monitors, proposal = proposed(columns)
    assert list(monitors) == ["record"]
    assert "Dropped store x depot as noisy: it fired in" in " ".join(proposal.notes)


def test_a_triple_that_no_pair_shows_gets_a_monitor():
    columns = stream()
    columns["b"] = np.random.default_rng(1).integers(4, size=SIZE)
    columns["c"] = (columns["a"] + columns["b"]) % 2
    assert proposed(columns, {("a", "b", "c"): 0.5})[0]["a_b_c"]["columns"] == ["a", "b", "c"]


def test_chosen_columns_are_listed():
    monitors, _ = proposed(stream(), columns=["a", "b"], codes=["b"], time="time")
    assert monitors["record"]["fields"] == ["a", {"field": "b", "as": "text"}]


def test_topics_of_different_shapes_share_one_monitor_by_topic():
    shapes = {
        "shop.eu": with_stores() | {"id": hashes(0), "event_id": hashes(1)},
        "shop.us": {
            "time": stream()["time"],
            "x": stream()["a"],
            "id": hashes(2),
            "event_id": ["none"] * SIZE,
        },
    }
    proposal = propose("shop", "^shop", {topic: survey_of(columns) for topic, columns in shapes.items()})
    monitors = yaml.safe_load(proposal.text)["monitors"]
    assert monitors.pop("record") == {"fields": "all", "unique": "id", "by": "$topic", "window": "1d"}
    assert [(each["columns"], each["topics"]) for each in monitors.values()] == [
        (["store", "depot"], ["shop.eu"])
    ]


@pytest.mark.parametrize(
    ("topics", "name"),
    [("a.b", "a.b-watch"), (r"^shop\.(eu|us)-\d{2}[a-z]+", "shop-eu-us-watch"), ("^.*", "all-watch")],
)
def test_a_topology_is_named_after_its_topics(topics, name):
    assert name_for_topics(topics) == name


def test_names_that_mean_something_in_yaml_stay_names():
    columns = {name: values[: 3 * IN_A_DAY] for name, values in stream().items()}
    names = ["no", "x: [1] #y", "line\nname: z", "null"]
    later = pd.to_datetime(columns["time"] + DAY, unit="ms").strftime("%Y-%m-%d")
    monitors, _ = proposed(columns | dict.fromkeys(names, later), time="time")
    assert monitors["record"]["except"] == names


def test_a_very_wide_record_is_not_tried_and_the_limit_on_fields_is_told():
    random = np.random.default_rng(0)
    columns = {f"f{number}": random.integers(3, size=300) for number in range(300)}
    found = survey_of(columns, in_kafka=True)
    proposal = propose("shop", "orders", {"orders": found})
    assert proposal.outcome == []
    assert "takes 256 of the 300 fields" in proposal.notes[0]
    assert "too many fields to try" in proposal.notes[1]
