"""Examples are records that the fault really touched. Each test knows which those are."""

import json

import msgspec
import numpy as np
import pandas as pd
import pytest

from indep_agent.scanning import FileTable, scan
from indep_agent.scanning import examples as finding
from indep_agent.schema import validate
from indep_agent.topology import Plan
from tests.support.command import refusal, run_command
from tests.support.everyday import FAULTS, HOUR, START, json_lines, payments

# It begins and ends inside a window, so the first and the last records of the incident are sound.
BEGINS, ENDS = START + 9.4 * HOUR, START + 11.5 * HOUR
ROWS = payments(days=1, per_hour=1_000).loc[lambda rows: rows.t < START + 13 * HOUR]
WHOLE = {"fields": "all", "unique": "event_id", "window": "1h"}


def examples(path, monitor, limit=20, **keys):
    """The examples of all incidents together, as decoded records."""
    plan = validate(Plan, {"time": "t", "monitors": {"m": {"window": "1h", **monitor}}, **keys}, "test")
    result = scan(table := FileTable([path]), plan)
    assert result.incidents
    finders = finding.examples_of(table, result, limit).values()
    return [json.loads(value) for finder in finders for _, value in finder.examples()]


def written(directory, rows):
    rows.to_json(path := directory / "rows.jsonl", orient="records", lines=True, date_format="iso")
    return path


def broken(rows, among=True, **changes):
    """The rows with some columns changed during the fault. `touched` says in which that made a difference."""
    during = (rows.t >= BEGINS) & (rows.t < ENDS) & among
    result = rows.assign(**{name: rows[name].mask(during, new) for name, new in changes.items()})
    return result.assign(touched=(result[list(changes)] != rows[list(changes)]).any(axis=1))


def assert_touched(found):
    assert [record["touched"] for record in found] == [True] * 20


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(FAULTS.keys() - {"two_hours_of_nothing", "volume_halves"}))
def test_everyday_faults(tmp_path, name):
    lines = json_lines(ROWS, [(name, BEGINS, ENDS)])
    (path := tmp_path / "rows.jsonl").write_bytes(b"\n".join(lines))
    found = examples(path, WHOLE)
    if name == "source_stops":
        assert found == []
        return
    if name == "sent_twice":
        is_touched = [b"".join(lines).count(each["event_id"].encode()) == 2 for each in found]
    else:
        own = ROWS[ROWS.event_id.isin([each["event_id"] for each in found])]
        sound = list(map(json.loads, json_lines(own)))
        is_touched = [each not in sound for each in found]
    assert is_touched == [True] * 20


SHUFFLED = np.random.default_rng(1).permutation(len(ROWS))
ACQUIRERS = {"columns": ["currency", "acquirer"]}
PAIR_FAULTS = {
    "swap": (ACQUIRERS, {"acquirer": ROWS.acquirer.replace({"atlas": "rhine", "rhine": "atlas"})}),
    "missing": (ACQUIRERS, {"acquirer": None, "among": ROWS.currency == "EUR"}),
    "default": (ACQUIRERS, {"acquirer": "atlas"}),
    "shuffle": (ACQUIRERS, {"acquirer": ROWS.acquirer.to_numpy()[SHUFFLED]}),
    "three columns": ({"columns": ["country", "currency", "method"]}, {"currency": "USD"}),
    **{
        f"bins by {kind}": (
            {"columns": ["country", {"field": "amount", "bins": {kind: size}}]},
            {"amount": ROWS.amount * 1000, "among": ROWS.country == "GB"},
        )
        for kind, size in {"edges": [10, 50, 900], "log": 10, "quantiles": 50}.items()
    },
}


@pytest.mark.parametrize("name", PAIR_FAULTS)
def test_faults_of_a_pair(tmp_path, name):
    monitor, changes = PAIR_FAULTS[name]
    assert_touched(examples(written(tmp_path, broken(ROWS, **changes)), monitor))


def test_a_wide_pair_that_is_shuffled_fills_no_cell_and_still_has_examples(tmp_path):
    rows = ROWS.assign(shop=SHUFFLED % 60, city=SHUFFLED % 60 + 100)
    path = written(tmp_path, broken(rows, city=rows.city.to_numpy()[SHUFFLED]))
    assert_touched(examples(path, {"columns": ["shop", "city"]}))


@pytest.mark.slow
@pytest.mark.parametrize("watched", [ACQUIRERS, {"fields": ["currency", "acquirer"]}], ids=["pair", "fields"])
def test_segments_filters_and_lists_mean_what_they_do_for_the_monitor(tmp_path, watched):
    """In other segments, and outside the filter, the fault's values are the usual ones."""
    is_watched = ROWS.source.isin(["web"]) & (ROWS.tier == "free")
    rows = broken(ROWS.assign(acquirer=ROWS.acquirer.where(is_watched, "none")), is_watched, acquirer="none")
    rows["legs"] = [[{"acquirer": name, "real": True}, {"acquirer": "none"}] for name in rows.pop("acquirer")]
    monitor = {key: ["currency", "legs.acquirer"] for key in watched}
    monitor |= {"each": "legs", "by": "source", "where": {"tier": "free", "legs.real": True}}
    assert_touched(examples(written(tmp_path, rows), monitor))


def test_no_record_is_copied_into_an_alert_or_an_incident(tmp_path):
    rows = broken(ROWS, ROWS.app_version == "7.4.0", acquirer=None).drop(columns="touched")
    result = scan(
        FileTable([written(tmp_path, rows)]), validate(Plan, {"time": "t", "monitors": {"m": WHOLE}}, "test")
    )
    published = msgspec.json.encode([result.alerts, result.incidents]).decode()
    assert result.alerts[0].symptoms and not [key for key in rows.event_id if key in published]


def test_a_threshold_gives_the_records_that_make_the_tie(tmp_path):
    monitor = {"columns": ["country", "currency"], "alerts": {"threshold": {"max": 0.1}}}
    found = examples(written(tmp_path, ROWS[:3000]), monitor)
    assert {(each["country"], each["currency"]) for each in found} == {("GB", "GBP")}


def test_repeats_of_an_earlier_window_are_found_among_more_values_than_are_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr(finding, "_REMEMBERED_VALUES", 2_000)
    path = written(tmp_path, broken(ROWS, ROWS.source == "web", event_id=ROWS.event_id.shift(2_500)))
    assert_touched(examples(path, WHOLE | {"except": ["touched"]}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_scan_shows_the_rows_with_their_places(tmp_path, kind):
    rows = broken(ROWS, ROWS.app_version == "7.4.0", acquirer=None).assign(note="a\x1b[2Jb")
    getattr(rows, f"to_{kind}")(path := tmp_path / f"rows.{kind}", index=False)
    flags = ["--columns", "app_version,acquirer", "--time", "t", "--window", "1h", "--examples", 3]
    printed = run_command("scan", path, *flags).stdout
    heading, *shown = printed[printed.index("Incident on ") :].splitlines()
    assert "of the records like these are due to the change" in heading and "\x1b" not in printed
    assert len(shown) == 3
    for line in shown:
        place, _, value = line.partition(": ")
        row = rows.iloc[int(place.split()[1]) - {"csv": 2, "parquet": 1}[kind]]
        assert row.touched and pd.isna(row.acquirer) and json.loads(value)["event_id"] == row.event_id


def test_a_pipe_cannot_be_read_twice():
    assert "Save them to a file" in refusal("scan", "-", "--columns", "a,b", "--examples", 3)
