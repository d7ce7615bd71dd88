from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest
import xxhash

from indep_agent.errors import StoredFormatError
from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.signals.table import upgrade
from indep_agent.units import HOUR, format_instant
from tests.support.drift import Player, Population, agreeing
from tests.support.everyday import START, payments
from tests.support.whole_records import Run

# Never written again. Each set comes from the code that first wrote its version.
FIXTURES = Path(__file__).parents[2] / "fixtures"


def restored(folder, hours, **settings):
    player = Player(**settings)
    player.assessor.restore({path.name: path.read_bytes() for path in (FIXTURES / folder).iterdir()})
    player.end = hours * HOUR
    return player


def firing_player():
    player = Player()
    for share in (0.9, 0.9, 0.1):
        player.close(agreeing(share))
    return player


@pytest.mark.parametrize(
    "settings",
    [
        {"alerts": {"for": 2, "accept_after": "4h", "threshold": {"min": 0.3}}},
        {"alerts": {"reference": {"trailing": "3h"}}},
        {"alerts": {"reference": {"period": "2h"}}},
        {"alerts": {"reference": "pinned"}},
        {"alerts": {"reference": "previous"}},
        {"window": "2h", "slide": "1h"},
    ],
)
def test_a_restart_after_every_window_changes_no_byte_of_the_output(settings):
    random, population = np.random.default_rng(0), Population.tied((600, 6), 0.8, 1.2)
    steady, restarted = Player(**settings), Player(**settings)
    for changed in map(int, "000011001111110"):
        sketch = (population.swapped() if changed else population).sketch(random, 10**5, "4KiB")
        restarted = restarted.restarted()
        assert msgspec.json.encode(restarted.close(sketch)) == msgspec.json.encode(steady.close(sketch))
    assert len(steady.events) >= 4
    assert restarted.events == steady.events
    assert restarted.assessor.to_parts() == steady.assessor.to_parts()


@pytest.mark.parametrize("reference", ["auto", "previous"])
def test_the_bytes_of_format_1_still_open_and_resolve_their_incident(reference):
    player = restored("alerts-v1", 3, alerts={"reference": reference})
    record = player.close(agreeing(0.1))
    assert (record.alerts, record.shift, player.events) == (("pattern",), pytest.approx(0.8), [])
    assert record.heatmap.reference_observed == [[45_000, 5_000], [5_000, 45_000]]
    player.close(agreeing(0.9))
    assert [(event.id, event.status) for event in player.events] == [
        (firing_player().events[0].id, "resolved")
    ]


@pytest.mark.parametrize("still_broken", [0, 1, 6])
@pytest.mark.parametrize("seed", range(5))
def test_an_incident_of_format_1_that_is_too_slight_to_fire_while_learning_lasts_until_the_repair(
    seed, still_broken
):
    random, population = np.random.default_rng(seed + 1), Population.tied((6, 4), 0.6, 0.5)
    player = restored("alerts-v1-slight", 8)
    records = [
        player.close(population.sketch(random, 5000, shuffled=share))
        for share in [0.2] * still_broken + [0] * 9
    ]
    assert [bool(record.alerts) for record in records] == [True] * still_broken + [False] * 9
    assert [(event.id, event.status) for event in player.events] == [("fa05999bfcc1eeeab31c", "resolved")]
    assert "back to what it was" in player.events[0].message
    assert records[-1].learning is False


def test_a_baseline_of_format_2_keeps_its_incident_and_its_rhythm():
    """It had learned a tie of 0.8 from 08:00 to 16:00 and of 0.5 otherwise, and was firing on 0.2."""
    player = restored("alerts-v2/auto", 252, window="4h")
    records = [player.close(agreeing(share, 3000)) for share in (0.2, 0.5, 0.5, 0.5, 0.5, 0.8, 0.8, 0.8)]
    assert [bool(record.alerts) for record in records] == [True] + [False] * 6 + [True]
    assert not any(record.learning for record in records)
    assert ("7802e11be178883dee92", "resolved") in [(event.id, event.status) for event in player.events]


def test_format_2_in_the_middle_of_an_alert_keeps_its_ids_its_rhythm_and_a_change_accepted_in_it():
    """From 08:00 to 20:00 it had learned a tie of 0.8, then accepted 0.2, and was firing on 0.97."""
    player = restored("alerts-v2/firing-in-a-rhythm", 424, window="4h", alerts={"threshold": {"max": 0.4}})
    shares = [0.97] + [0.5, 0.5, 0.5, 0.2, 0.2, 0.2] * 2 + [0.5, 0.5, 0.2]
    records = [player.close(agreeing(share, 3000)) for share in shares]
    assert [bool(record.alerts) for record in records] == [True] + [False] * 14 + [True]
    assert [(event.id, event.status) for event in player.events[:3]] == [
        (alert, "resolved")
        for alert in ("476acc1bfb455863eb43", "7d26ca5fb59609387c7c", "2fed0e9083f7bea6abd7")
    ]


def test_format_2_remembers_that_an_early_alert_has_jumped_once():
    player = restored("alerts-v2/firing-while-learning", 8)
    assert player.close(agreeing(0.1)).alerts == ()
    assert "withdrawn" in player.events[-1].message
    assert "c17cdc84317ef9e2defd" in [event.id for event in player.events]


def test_format_2_keeps_the_baseline_of_a_sampled_table():
    player, random = restored("alerts-v2/firing-when-sampled", 11), np.random.default_rng(1)
    population = Population.tied((150, 150), 0.8, 0.3)
    records = [player.close(population.sketch(random, 8000, "4KiB", share)) for share in (0.5, 0, 0)]
    assert [(bool(record.alerts), record.learning) for record in records] == [(True, False)] + [
        (False, False)
    ] * 2
    assert [(event.id, event.status) for event in player.events] == [("fd9022ace77938bcea7f", "resolved")]


def test_format_2_keeps_its_limits_and_its_windows_in_quarantine():
    player = restored("alerts-v2/calm-but-borderline", 11)
    records = [player.close(agreeing(share, 3000)) for share in (0.8, 0.8, 0.7)]
    assert [(record.alerts != (), record.learning) for record in records] == [(False, False)] * 2 + [
        (True, False)
    ]
    assert [record.reference_end for record in records] == [format_instant(h * HOUR) for h in (9, 10, 10)]


def test_the_fixtures_of_format_2_hold_every_stored_field():
    shapes = {"alerts": stored.StoredAlerts, "baseline": upgrade.Baseline2}
    shapes |= {"rhythm": upgrade.Slot2, "reference": upgrade.Window1}
    declared, held = set(), set()

    def visit(value):
        if isinstance(value, msgspec.Struct):
            for name in value.__struct_fields__:
                declared.add(key := (type(value).__name__, name))
                held.update([key] if getattr(value, name) else [])
                visit(getattr(value, name))
        elif isinstance(value, list | dict):
            for each in value.values() if isinstance(value, dict) else value:
                visit(each)

    for path in (FIXTURES / "alerts-v2").glob("*/*"):
        visit(stored.load(path.read_bytes(), shapes[path.name.split(".")[0]]))
    # The first six are new in version 3. The sampled fixture has the others, in a baseline.
    assert declared - held == {
        ("StoredAlerts", "first_window"),
        ("StoredAlerts", "early"),
        ("StoredAlert", "is_still_gross"),
        ("StoredAlert", "is_accepted"),
        ("StoredAlert", "trend"),
        ("StoredAlert", "further_breaches"),
        *(("Window1", name) for name in ("start", "sketch_error", "doubt")),
    }


def test_format_3_keeps_an_alert_and_its_rhythm():
    """It had learned a tie of 0.8 from 08:00 to 20:00 and of 0.5 otherwise, and was firing on 0.2."""
    player = restored("alerts-v3/table", 400, window="4h")
    records = [player.close(agreeing(share, 3000)) for share in (0.2, 0.5, 0.5, 0.5, 0.8, 0.8, 0.5)]
    assert [bool(record.alerts) for record in records] == [True] + [False] * 5 + [True]
    assert (player.events[0].id, player.events[0].status) == ("eb97ced52673c3999ec8", "resolved")


def test_format_3_keeps_what_follows_drift_and_a_further_change_that_is_pending():
    player = restored("alerts-v3/after-drift", 648, window="1d", alerts={"strength": False})
    baseline = stored.load(player.assessor.to_parts()["baseline"], stored.StoredBaseline)
    assert (baseline.model.drifting_for, baseline.first_noise) == (113, 1294.140343)
    assert baseline.second_start is not None
    player.close(agreeing(0.66))
    assert [(event.id, event.outcome) for event in player.events] == [("992c6de3d3f074a46db4", "recovered")]

    player = restored(
        "alerts-v3/further-change", 6, alerts={"reference": "previous", "strength": False, "for": 2}
    )
    player.close(agreeing(0.2))
    assert [event.status for event in player.events] == ["resolved", "firing"]
    assert (player.events[0].id, player.events[0].outcome) == ("e2bc9e4ab95aea8f24ac", "removed")


def test_format_3_of_a_fields_monitor_opens_in_the_middle_of_a_window_and_an_alert():
    """It had seen 30 hours of payments, and then two and a half in which the tier was missing."""
    parts = msgspec.msgpack.decode((FIXTURES / "alerts-v3" / "fields.msgpack").read_bytes())
    rows = payments(days=2)[["t", "event_id", "country", "tier", "amount"]]
    rows = rows[rows.t >= START + pd.Timedelta(hours=32.5)]
    run = Run(window="1h", unique="event_id").resume(parts, []).stream(rows).finish()
    assert [(event.id, event.outcome) for event in run.events] == [
        ("301aefc16b95b646832ab3fb9de6d5f4", "recovered")
    ]
    assert (run.records[0].fields[-1].missing, run.records[0].learning) == (
        pytest.approx(0.5, abs=0.05),
        False,
    )


def test_a_reference_window_of_format_2_keeps_its_agreement():
    player = restored("alerts-v2/previous", 1, alerts={"reference": "previous", "pattern": False})
    player.close(Population.tied((400, 400)).sketch(np.random.default_rng(1), 2000))
    assert "agreement 0.00, was 1.00" in player.events[0].message


def test_damaged_bytes_and_a_newer_format_are_refused():
    parts = firing_player().assessor.to_parts()
    for name, part in parts.items():
        newer = bytes([stored.VERSION + 1]) + part[1:-8]
        for bad, cause in (
            (b"", "damaged"),
            (part[:-1], "damaged"),
            (part[:9] + bytes([part[9] ^ 1]) + part[10:], "damaged"),
            (newer + xxhash.xxh3_64_digest(newer), "Upgrade"),
        ):
            with pytest.raises(StoredFormatError, match=cause):
                Player().assessor.restore(parts | {name: bad})


@pytest.mark.parametrize("alerts", [{"pattern": False}, {"reference": "pinned"}])
def test_an_edit_that_removes_an_alerts_ground_resolves_it_and_says_why(alerts):
    player = firing_player()
    player = player.restarted(alerts=alerts)
    assert player.close(agreeing(0.1)).alerts == ()
    fired, resolved = player.events
    assert resolved.id == fired.id
    assert "settings changed" in resolved.message


def test_an_edit_that_is_undone_leaves_no_alert_without_a_reference():
    player = firing_player()
    player = player.restarted(alerts={"reference": "pinned"})
    player = player.restarted(alerts={})
    assert [player.close(agreeing(share)).alerts for share in (0.1, 0.9)] == [(), ("pattern",)]


def test_other_edits_keep_the_incident_and_its_reference():
    player = firing_player()
    player = player.restarted(alerts={"for": 5, "pattern": 0.3})
    assert player.close(agreeing(0.1)).alerts == ("pattern",)
    assert len(player.events) == 1


def test_a_reference_stays_small_whatever_the_table():
    player = Player(alerts={"reference": "previous"})
    player.close(Population.tied((500, 500)).sketch(np.random.default_rng(0), 10**7))
    assert max(map(len, player.assessor.to_parts().values())) < 128 * 1024


@pytest.mark.parametrize("reference", ["auto", "previous", "pinned"])
def test_an_edit_to_burst_is_no_change_in_the_data(reference):
    sketch = Population.tied((20, 20), 0.5).sketch(np.random.default_rng(0), 10_000)
    player = Player(alerts={"reference": reference}).learn(lambda: sketch)
    assert player.restarted(alerts={"reference": reference, "burst": 20}).close(sketch).alerts == ()
