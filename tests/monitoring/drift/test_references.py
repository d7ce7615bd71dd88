"""What protects every kind of reference: from a fault's first window, a partial first one, and the clocks."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from indep_agent.monitoring.state import MonitorState
from indep_agent.topology import parse_topology
from indep_agent.units import DAY, HOUR, SECOND, parse_instant
from tests.support.drift import Player, agreeing
from tests.support.monitors import monitor, rows_of


def firing(player, shares):
    return "".join("!" if player.close(agreeing(share)).alerts else "." for share in shares)


@pytest.mark.parametrize(
    "reference", ["auto", "previous", {"trailing": "1h"}, {"trailing": "4h"}, {"period": "4h"}]
)
def test_a_fault_whose_first_half_passes_as_calm_fires_next_and_its_repair_is_quiet(reference):
    player = Player(alerts={"reference": reference, "pattern": 0.05, "strength": False})
    shares = [0.9] * 12 + [0.86] + [0.82] * 3 + [0.9] * 10
    assert firing(player, shares) == "." * 13 + "!!!" + "." * 10
    assert player.close(agreeing(0.9)).shift == pytest.approx(0, abs=1e-3)


def days_of(first_hour, second_day_swapped=False):
    """Five days of records, in which the evenings are tied the other way round."""
    for hour in range(first_hour, 5 * 24):
        crossed = (hour % 24 >= 18) != (second_day_swapped and hour // 24 == 1)
        for a, b in ("ay", "bx") if crossed else ("ax", "by"):
            yield from [(hour * 3600, a, b)] * 50


def alerts_by_day(records, reference):
    state = MonitorState("m", monitor(window="1d", alerts={"reference": reference}))
    state.fold(rows_of(list(records)))
    return [bool(output.alerts) for output in state.finish() if hasattr(output, "alerts")]


@pytest.mark.parametrize("reference", ["auto", "previous", "pinned", {"trailing": "3d"}, {"period": "2d"}])
def test_a_stream_that_begins_in_the_evening_is_not_held_to_that_evening(reference):
    assert alerts_by_day(days_of(18), reference) == [False] * 5


@pytest.mark.parametrize("reference", ["auto", "previous", "pinned"])
def test_a_whole_first_window_is_a_reference_even_if_it_is_smaller(reference):
    records = list(days_of(0, second_day_swapped=True))
    busier = [record for record in records if record[0] >= 86_400]
    assert alerts_by_day(records + busier, reference) == [False, True, False, False, False]


@pytest.mark.parametrize("reference", [{"period": "1d"}, {"period": "7d"}, "auto"])
@pytest.mark.parametrize(
    ("zone", "start"), [("Europe/Paris", "2024-03-23"), ("Australia/Sydney", "2024-03-30")]
)
def test_a_period_follows_the_clock_of_the_times_zone(reference, zone, start):
    settings = {"columns": ["a", "b"], "window": "1h", "alerts": {"reference": reference}}
    written = {
        "name": "t",
        "topics": ["t"],
        "time": {"field": "t", "zone": zone},
        "monitors": {"m": settings},
    }
    player = Player.of(parse_topology(written).monitors["m"])
    player.end, records = parse_instant(start), []
    sketches = agreeing(0.5), agreeing(0.8)
    for _ in range(9 * 24):
        is_open = 9 <= datetime.fromtimestamp(player.end / SECOND, ZoneInfo(zone)).hour < 18
        records.append(player.close(sketches[is_open]))
    assert all(record.shift is not None and not record.alerts for record in records[-40:])


def test_daily_windows_keep_their_place_in_the_week_when_the_clocks_change():
    settings = {"columns": ["a", "b"], "window": "1d", "alerts": {"reference": {"period": "7d"}}}
    time = {"field": "t", "zone": "Pacific/Auckland"}
    player = Player.of(
        parse_topology({"name": "t", "topics": ["t"], "time": time, "monitors": {"m": settings}}).monitors[
            "m"
        ]
    )
    player.end = parse_instant("2024-03-25")
    records = [player.close(agreeing(0.9)) for _ in range(21)]
    gaps = {parse_instant(r.window_start) - parse_instant(r.reference_start) for r in records[7:]}
    assert gaps == {7 * DAY}


def test_sliding_windows_are_never_compared_with_a_baseline_that_they_overlap():
    random, player = np.random.default_rng(0), Player(window="3h", slide="1h")
    records = [player.close(agreeing(0.9 + random.normal(0, 0.001))) for _ in range(40)]
    assert all(record.reference_end <= record.window_start for record in records[5:])
    assert parse_instant(records[-1].window_start) - parse_instant(records[-1].reference_end) <= 9 * HOUR
    assert [record.learning for record in records] == [True] * 21 + [False] * 19
