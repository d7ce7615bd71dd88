"""How columns are read, which are left out, and which holds the time."""

import numpy as np
import pytest

from indep_agent.data.values import to_column
from indep_agent.discovery import sample
from indep_agent.discovery.event_time import choose_grace, choose_window
from indep_agent.discovery.survey import find_restatements
from indep_agent.errors import InputError
from indep_agent.units import DAY, HOUR
from tests.support import real_data
from tests.support.discovery import survey_of

ROWS = 12_000
START = 1_700_000_000_000


@pytest.fixture(params=range(3))
def random(request):
    return np.random.default_rng(request.param)


def iso(times):
    return np.datetime_as_string(np.asarray(times).astype("M8[ms]"), "s")


def test_codes_and_measurements_are_told_apart_without_their_names(random):
    place, size = random.integers(300, size=ROWS), random.integers(4, size=ROWS)
    region = random.integers(6, size=300)[place]
    columns = {
        "c1": 1000 + 7 * place,
        "c2": region,
        "c3": (random.lognormal(size + 4, 0.5)).astype(int),
        "c4": size,
    }
    found = survey_of(columns)
    assert (found.codes, list(found.bins)) == (["c1"], ["c3"])
    overruled = survey_of(columns, codes=["c3"], measurements=["c1"])
    assert (overruled.codes, list(overruled.bins)) == (["c3"], ["c1"])


def test_with_no_tie_to_go_by_the_name_decides(random):
    columns = {name: random.integers(100, 400, ROWS) for name in ("storeNumber", "num_items", "zip", "other")}
    assert survey_of(columns).codes == ["storeNumber", "zip"]


def test_identifiers_of_rows_and_events_are_left_out_and_those_of_things_stay(random):
    basket = np.arange(ROWS) // 6
    found = survey_of(
        {
            "ts": START + basket * HOUR,
            "uuid": [f"{each:x}" for each in random.integers(2**62, size=ROWS)],
            "sequence": np.cumsum(random.integers(1, 90, ROWS)),
            "trace_id": random.integers(2**40, size=ROWS),
            "basket": 5_000_000 + 3 * basket,
            "session": [f"s{each:x}" for each in random.integers(2**40, size=ROWS)[basket]],
            "week": basket // 168,
            "customer": [f"c{each}" for each in random.integers(300, size=ROWS)[basket]],
            "amount": random.lognormal(size=ROWS),
        }
    )
    assert list(found.columns) == ["customer", "amount"]


def test_a_file_that_is_sorted_by_a_column_keeps_it(random):
    country = np.sort(random.integers(30, size=ROWS))
    assert list(survey_of({"country": country, "zone": country // 10}).columns) == ["country", "zone"]


def test_a_restatement_is_paired_only_with_its_original(random):
    country, price = random.integers(9, size=ROWS), random.lognormal(size=ROWS)
    columns = {"code": country, "name": [f"n{8 - c}" for c in country], "zone": country // 3}
    found = survey_of(columns | {"price": price, "with_tax": 1.2 * price})
    find_restatements(found)
    assert found.restated == {"name": "code", "with_tax": "price"}
    pairs = [("code", "name"), ("code", "zone"), ("name", "zone"), ("code", "with_tax")]
    assert [found.is_restated(pair) for pair in pairs] == [False, False, True, True]


@pytest.mark.parametrize("source", ["topic", "file", "shuffled file"])
def test_the_event_time_is_chosen_over_other_dates(random, source):
    placed = START + np.sort(random.integers(20 * DAY, size=ROWS)) // 60_000 * 60_000
    order = random.permutation(ROWS) if source == "shuffled file" else np.arange(ROWS)
    columns = {
        "d1": iso(random.integers(-20 * 365 * DAY, 35 * 365 * DAY, ROWS)),
        "expires_at": iso(placed + 30 * DAY + random.integers(60_000, size=ROWS)),
        "d2": iso(placed // DAY * DAY),
        "d3": iso(placed),
    }
    found = survey_of({name: each[order] for name, each in columns.items()}, in_kafka=source == "topic")
    assert found.clock.field.field == "d3"


def test_the_time_of_sending_wins_over_a_later_date_in_the_same_order():
    sent = START + 1000 * np.arange(ROWS)
    columns = {"d1": iso(sent + 2 * DAY), "d2": iso(sent), "d3": iso(sent + 36_500 * DAY)}
    assert survey_of(columns, in_kafka=True).clock.field.field == "d2"
    assert survey_of({"d3": columns["d3"]}, in_kafka=True).clock.field is None


def test_a_topic_whose_only_date_is_not_its_events_follows_the_kafka_timestamps(random):
    signed_up = iso(START - random.integers(900 * DAY, size=ROWS // 10).repeat(10))
    assert survey_of({"signed_up": signed_up}, in_kafka=True).clock.field is None


def test_dates_are_read_as_scan_reads_them():
    assert survey_of({"on": ["01/03/2024", "13/03/2024"] * 9}).clock.field.format == "dmy"
    doubtful = {"on": ["01/03/2024", "02/03/2024"] * 9}
    assert "--time-format" in " ".join(survey_of(doubtful).notes())
    with pytest.raises(InputError, match="--time-format"):
        survey_of(doubtful, time="on")


@pytest.mark.parametrize(
    ("span", "scale", "window"),
    [(5_000, 1, "1m"), (HOUR, 1, "15m"), (HOUR, 100, "1m"), (10 * DAY, 1, "1d"), (100 * DAY, 1, "7d")],
)
def test_the_window_is_the_shortest_with_enough_records(span, scale, window):
    assert choose_window(START + np.linspace(0, span, ROWS).astype(np.int64), scale) == window


def test_records_that_come_late_get_a_longer_grace(random):
    times = START + 1000 * np.arange(ROWS)
    for delay, grace in ((1_000, None), (600_000, "15m")):
        late = times - random.integers(delay, size=ROWS)
        rows = survey_of({"a": times % 2}, in_kafka=True).sample.rows
        assert choose_grace(late, rows, 300_000, 30_000) == (grace, 0)


def test_a_number_that_is_mostly_zero_keeps_zero_apart():
    refunds = np.concatenate([np.zeros(900), np.full(50, 1e-16), np.linspace(1.5, 90, 50)])
    assert survey_of({"refund": np.random.default_rng(0).permutation(refunds)}).bins == {"refund": (1.5,)}


@pytest.mark.parametrize("limit", [{"MAX_ROWS": 2000}, {"MAX_BYTES": 10_000}])
def test_a_long_source_is_sampled_evenly_within_the_limit(monkeypatch, limit):
    monkeypatch.setattr(sample, *next(iter(limit.items())))
    drawn = sample.draw({"part": to_column([f"{at // 10}"] * 1000)} for at in range(50))
    counts = np.bincount(sample.labels_of(drawn.rows, "part").codes)
    assert drawn.total == 50_000
    assert 1400 <= counts.sum() <= 2000
    assert counts == pytest.approx([counts.sum() / 5] * 5, rel=0.2)
    assert drawn.last["part"].to_pylist() == ["4"] * limit.get("MAX_ROWS", 1000)


def test_the_flights():
    found = survey_of(real_data.flights().drop(columns=["t", "delay", "flew"])[:100_000])
    assert (found.clock.field.field, found.window, found.codes) == ("time_hour", "1d", ["flight"])
    assert found.left_out.keys() == {"year", "month", "day", "minute", "time_hour"}
    find_restatements(found)
    assert found.restated == {"sched_dep_time": "hour", "dep_time": "hour", "air_time": "distance"}
    assert found.is_restated(("sched_dep_time", "hour"))


def test_the_groceries():
    rows = real_data.groceries()[:150_000]
    found = survey_of(
        rows[["household_id", "store_id", "basket_id", "sales_value", "week", "t", "department"]]
    )
    assert found.left_out.keys() == {"basket_id", "week", "t"}
    assert (found.codes, list(found.bins), found.window) == (
        ["household_id", "store_id"],
        ["sales_value"],
        "1d",
    )
