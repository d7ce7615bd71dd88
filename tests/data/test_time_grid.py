from datetime import UTC, datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from indep_agent.data.time_grid import time_grid
from indep_agent.units import DAY, HOUR, parse_instant

# Changes at 02:00 and at midnight, by half an hour, none at all, and a whole day skipped.
ZONES = [
    *(("Europe/Paris", 2024), ("America/Santiago", 2024), ("America/Havana", 2024)),
    *(("Australia/Lord_Howe", 2024), ("Asia/Kathmandu", 2024), ("Pacific/Apia", 2011)),
]
QUARTER = HOUR // 4


def quarters_of(year):
    return np.arange(parse_instant(f"{year}-01-02"), parse_instant(f"{year + 1}-01-02"), QUARTER)


def readings(times, zone):
    """What the zone's clock shows at each time, in milliseconds."""
    local = (datetime.fromtimestamp(time / 1000, ZoneInfo(zone)) for time in times.tolist())
    return np.array([moment.replace(tzinfo=UTC).timestamp() * 1000 for moment in local], np.int64)


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "year"), ZONES)
@pytest.mark.parametrize(
    ("length", "window"), [(DAY, DAY), (HOUR, DAY), (6 * HOUR, 6 * HOUR), (QUARTER, DAY)]
)
def test_a_pane_begins_when_the_clock_first_reaches_it(zone, year, length, window):
    times, grid = quarters_of(year), time_grid(length, window, zone)
    expected = np.maximum.accumulate(readings(times, zone)) // length
    assert grid.panes_of(times[::-1]).tolist() == expected[::-1].tolist()
    starts = np.flatnonzero(np.diff(expected)) + 1
    assert [grid.start_of(pane) for pane in expected[starts].tolist()] == times[starts].tolist()
    assert grid.panes_of(times[starts] - 1).tolist() == expected[starts - 1].tolist()
    panes = range(expected[0], expected[-1])
    assert set(filter(grid.is_skipped, panes)) == set(panes) - set(expected.tolist())


def test_days_have_23_to_25_hours_and_an_hour_is_always_one():
    times = quarters_of(2024)

    def hours(length, zone):
        panes = time_grid(length, length, zone).panes_of(times).tolist()
        return {len(list(members)) / 4 for _, members in groupby(panes)}

    assert {23, 24, 25} <= hours(DAY, "Europe/Paris") <= {1, 23, 24, 25}
    assert hours(HOUR, "Europe/Paris") == {1}
    grid = time_grid(HOUR, HOUR, "Asia/Kolkata")
    assert grid.start_of(grid.pane_of(parse_instant("2024-03-01T10:00Z"))) == parse_instant(
        "2024-03-01T09:30Z"
    )


def test_without_a_zone_panes_align_to_the_epoch():
    grid = time_grid(DAY, 7 * DAY, None)
    assert (grid.pane_of(-1), grid.panes_of(np.array([0, DAY])).tolist(), grid.start_of(3)) == (
        -1,
        [0, 1],
        3 * DAY,
    )
