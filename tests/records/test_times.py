import time
from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from indep_agent.data.values import spell, to_array
from indep_agent.records.times import NO_TIME, to_times

MARCH_FIRST = 1_709_251_200_000
AFTERNOON = MARCH_FIRST + (14 * 3600 + 5 * 60) * 1000


def times(values, format=None, zone=None):
    return to_times(to_array(values), format, zone).tolist()


@pytest.mark.parametrize(
    "value",
    [
        *("2024-03-01T14:05:00Z", "2024-03-01 14:05", "2024-03-01T16:05:00+02:00", "2024-03-01 09:05:00-05"),
        *("2024-03-01T14:05:00.000000999Z", "20240301T140500Z", "2024-03-01T15:05+01:00[Europe/Paris]"),
        *(
            "2024-03-01 14:05:00 UTC",
            "2024-03-01 14:05:00 +0000 UTC",
            "2024/3/1 14:05",
            " 2024-03-01t14:05:00z ",
        ),
        *("1 Mar 2024 14:05", "March 1st, 2024 at 2:05 PM", "01-MAR-24 14:05", "01.03.2024 14:05"),
        *("Fri, 01 Mar 2024 14:05:00 GMT", "01/Mar/2024:07:05:00 -0700", 20240301140500),
        *(AFTERNOON // 1000, AFTERNOON, AFTERNOON * 1000, AFTERNOON * 10**6 + 999_999, AFTERNOON / 1000),
        *(202403011405, "202403011405", 202403011405.0, 20240301140500000, "2024-03-01T14:05:00.000+0000"),
        *(
            [2024, 3, 1, 14, 5],
            [2024, 3, 1, 14, 5, 0],
            [2024, 3, 1, 14, 5, 0, 999_999],
            "[2024, 3, 1, 14, 5]",
        ),
        {"epochSecond": AFTERNOON // 1000, "nano": 0},
        {"seconds": AFTERNOON // 1000, "nanos": 0},
        {
            "year": 2024,
            "month": "MARCH",
            "monthValue": 3,
            "dayOfMonth": 1,
            "hour": 14,
            "minute": 5,
            "nano": 0,
        },
        {
            "year": 2024,
            "monthValue": 3,
            "dayOfMonth": 1,
            "hour": 15,
            "minute": 5,
            "offset": {"totalSeconds": 3600},
        },
        {
            "date": {"year": 2024, "month": 3, "day": 1},
            "time": {"hour": 14, "minute": 5, "second": 0, "nano": 0},
        },
        *(str(AFTERNOON), f"{AFTERNOON // 1000}.0", "1.7093019E9", datetime(2024, 3, 1, 14, 5)),
    ],
)
def test_one_moment_however_it_is_written(value):
    assert times([value]) == [AFTERNOON]
    assert times([value, "x", None]) == [AFTERNOON, NO_TIME, NO_TIME]


@pytest.mark.parametrize(
    ("value", "format", "expected"),
    [
        ("01/03/2024 14:05", "dmy", AFTERNOON),
        ("3/1/24 2:05 pm", "mdy", AFTERNOON),
        ("3/1/24 12:00 am", "mdy", MARCH_FIRST),
        ("2024|061|14h05", "%Y|%j|%Hh%M", AFTERNOON),
        ("2024-03-01T14:05:00Z", "%d/%m/%Y", AFTERNOON),
        (202403, "%Y%m", MARCH_FIRST),
        (20240301, None, MARCH_FIRST),
        (2024030114, None, AFTERNOON - 300_000),
        (2024022924, None, MARCH_FIRST),
        (202402292400, None, MARCH_FIRST),
        (2024030114, "s", 2_024_030_114_000),
        (2024033214, None, 2_024_033_214_000),
        (202403011405, "ms", 202_403_011_405),
        ([2024, 3, 1], None, MARCH_FIRST),
        ([2024, 3, 1, 14, 5, 7, 123_000_000], "dmy", AFTERNOON + 7123),
        (20240301, "s", 20_240_301_000),
        (5, None, 5000),
        (5, "ms", 5),
        (-1500, "us", -2),
        (19783, "days", MARCH_FIRST),
        (45352.586805555555, "excel", AFTERNOON),
    ],
)
def test_a_given_format(value, format, expected):
    assert times([value], format) == [expected]


@pytest.mark.parametrize(
    "value",
    [
        "01/02/2024",
        "13/02/2024",
        "2023-02-29",
        "2024-03-01 25:00",
        "14:05",
        "March 2024",
        True,
        [],
        [14, 5],
        [14, 5, 7],
        [2024, 2, 30],
        [2024, 3, "1"],
        [2024, 3, 1, 0, 0, 0, 10**30],
        {"year": 2024, "month": 2, "dayOfMonth": 1},
        {"year": 2024, "month": 3, "day": 1, "hours": 10},
        {"date": 1, "time": 2},
        "0001-01-01",
        "NA",
    ],
)
def test_what_is_doubtful_or_wrong_is_no_time(value):
    assert times([value]) == [NO_TIME]


def test_a_zone_moves_only_times_without_an_offset():
    values = [
        "2024-03-01 15:05",
        "2024-03-01T14:05:00Z",
        AFTERNOON,
        "2024-07-01 02:00",
        "2024-10-27 02:30",
        None,
    ]
    summer, repeated = times(["2024-07-01T00:00:00Z", "2024-10-27T00:30:00Z"])
    assert times(values, zone="Europe/Paris") == [AFTERNOON] * 3 + [summer, repeated, NO_TIME]


def test_compact_times_and_jacksons_lists_are_on_the_local_clock():
    assert times([2024030115, 202403011505, [2024, 3, 1, 15, 5]], zone="Europe/Paris") == [
        AFTERNOON - 300_000,
        AFTERNOON,
        AFTERNOON,
    ]


def test_ten_digits_are_epoch_seconds_once_that_is_the_present(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 2_024_030_000)
    assert times([2024030114]) == [2_024_030_114_000]


moments = st.datetimes(
    datetime(1500, 1, 1),
    datetime(2500, 1, 1),
    timezones=st.integers(-48, 56).map(lambda quarters: timezone(timedelta(minutes=15 * quarters))),
)


@given(st.lists(moments))
def test_iso_times_agree_with_python(values):
    expected = [(value - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1) for value in values]
    assert times([value.isoformat() for value in values]) == expected


near_iso = st.from_regex(
    r"20[0-9]{2}-[01][0-9]-[0-3][0-9]"
    r"([T ][0-2][0-9](:[0-6][0-9](:[0-6][09](\.[0-9]{1,10})?)?)?(Z|[-+][0-2][0-9](:?[0-6]0)?)?)?",
    fullmatch=True,
)


@settings(max_examples=300)
@given(
    st.lists(st.one_of(near_iso, st.integers(-(2**64), 2**64), st.floats(), st.none()), max_size=4),
    st.sampled_from([None, "s", "ns", "excel", "dmy"]),
)
@example([-(2**63), 2**63 - 1], None)
@example([123456789012345, 0.5], None)
@example([9.1e18, 9_100_000_000_000_000_000], "ns")
def test_a_time_does_not_depend_on_its_batch_or_on_being_text(values, format):
    alone = [times([value], format, "Asia/Tokyo")[0] for value in values]
    assert times(values, format, "Asia/Tokyo") == alone
    assert times(["x", *map(spell, values)], format, "Asia/Tokyo")[1:] == alone
