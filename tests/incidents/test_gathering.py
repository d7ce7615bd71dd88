"""Which alerts become one incident, when, and whom it suspects."""

import random

import msgspec
import pytest

from indep_agent.incidents.gathering import Gathered, incidents_of
from indep_agent.incidents.waiting import neighbours
from indep_agent.monitoring.record import Cell, ColumnChange
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.topology import parse_topology
from indep_agent.units import HOUR
from tests.support.estimates import START, hourly_topology
from tests.support.gathering import PAIRS, PATIENCE, TOPOLOGY, Feed, event, record, window


def test_the_alerts_of_one_broken_column_are_one_incident_that_names_it_and_its_values():
    cells = tuple(
        Cell(values=("p", v), observed=n, expected=50) for v, n in [("x", 0), (None, 95), ("z", 55)]
    )
    fired = ["ac", "bc", "cd"]
    outputs = [*window(5, fired), event("ac", 5, cells=cells), event("bc", 5), event("cd", 5)]
    outputs += [event("ac", 6, "resolved", 5), event("bc", 7, "resolved", 5), event("cd", 7, "resolved", 5)]
    start, end = incidents_of(TOPOLOGY, outputs)
    assert (start.status, start.columns, start.certain, start.values) == ("firing", ("c",), True, ("x", None))
    assert start.monitors == ("ac", "bc", "cd")
    assert start.message == (
        "The pattern has changed. Suspect c. Its ties with a, b and d changed, "
        "while 3 monitors without it stayed calm."
    )
    assert (end.id, end.status, end.window_start) == (start.id, "resolved", "2024-03-01T07:00:00Z")


def test_alerts_that_share_no_column_are_separate_incidents():
    events = incidents_of(TOPOLOGY, [event("ab", 5), event("xy", 5), event("cd", 5)])
    assert sorted(each.monitors for each in events) == [("ab",), ("cd",), ("xy",)]
    assert len({each.id for each in events}) == 3


def test_two_columns_broken_at_once_are_both_named():
    fired = [pair for pair in PAIRS if pair != "cd"]
    (start,) = incidents_of(TOPOLOGY, [*window(5, fired), *(event(pair, 5) for pair in fired)])
    assert set(start.columns) == {"a", "b"}


def test_a_lone_pair_says_that_the_column_cannot_be_told():
    (start,) = incidents_of(TOPOLOGY, [record("xy", 5, True), event("xy", 5)])
    assert (start.columns, start.certain) == (("x", "y"), False)
    assert "cannot tell which column" in start.message


@pytest.mark.parametrize("culprit", "xy")
def test_a_lone_pair_is_settled_by_the_column_whose_own_distribution_changed(culprit):
    moved = ColumnChange(distance=0.2, usual=0.02, value=None, share=0.2, usual_share=0)
    restless = ColumnChange(distance=0.25, usual=0.3, value="p", share=0.5, usual_share=0.25)
    changes = tuple(moved if column == culprit else restless for column in "xy")
    (start,) = incidents_of(TOPOLOGY, [record("xy", 5, True, column_changes=changes), event("xy", 5)])
    assert (start.columns, start.certain) == ((culprit,), True)
    assert (
        f"{culprit} changed by itself too: it is missing in 20% of the records, usually 0%." in start.message
    )


@pytest.mark.parametrize(("cleared", "culprit"), ["ab", "ba"])
def test_a_column_whose_other_strong_ties_held_is_cleared(cleared, culprit):
    calm = [record(pair, 5, distance=0.7 if cleared in pair else 0.03) for pair in PAIRS[1:]]
    (start,) = incidents_of(TOPOLOGY, [*calm, record("ab", 5, True), event("ab", 5)])
    assert (start.columns, start.certain) == ((culprit,), True)


@pytest.mark.parametrize("culprit", "ab")
def test_swaps_that_agree_outweigh_a_neighbours_alert_on_the_same_day(culprit):
    swaps = {"a": ["ab", "ac"], "b": ["ab", "bd"]}[culprit]
    alerts = [event(pair, 5, swapped_in=culprit if pair in swaps else None) for pair in ("ab", "ac", "bd")]
    (start,) = incidents_of(TOPOLOGY, alerts)
    assert (start.columns[0], start.certain) == (culprit, True)


def test_an_incident_quotes_no_swap_in_a_column_that_it_has_cleared():
    def swap(pair, column):
        cells = (Cell(values=("p", "q"), observed=95, expected=5),)
        return event(pair, 5, swapped_in=column, message=f"Swapped in {column}.", cells=cells)

    (start,) = incidents_of(TOPOLOGY, [swap("ab", "b"), swap("ac", "c"), swap("ad", "a")])
    assert start.message.startswith("Swapped in a. Suspect a.")
    (start,) = incidents_of(TOPOLOGY, [swap("ab", "b"), swap("ac", "c"), swap("ad", "d")])
    assert "Suspect a." in start.message and "Swapped" not in start.message
    assert start.message.startswith('a "p" with b "q" has 95 of the records, where 5 would be usual.')
    (start,) = incidents_of(TOPOLOGY, [swap("xy", "y")])
    assert start.message.startswith("Swapped in y. Suspect y or x.")


def test_a_weak_tie_that_fires_later_joins_and_a_much_later_one_does_not():
    feed = Feed()
    (start,) = feed.give(*window(5, ["ab", "ac"]), event("ab", 5), event("ac", 5))
    (grown,) = feed.give(*window(7, ["ab", "ac", "ad"]), event("ad", 7))
    (other,) = feed.give(*window(40, ["ab", "ac", "ad", "bc"]), event("bc", 40))
    assert (start.notify, grown.notify, other.notify) == (True, False, True)
    assert (grown.event.id, grown.event.revision) == (start.event.id, 1)
    assert grown.event.monitors == ("ab", "ac", "ad")
    assert other.event.id != start.event.id


def test_an_incident_that_stays_open_does_not_mute_its_monitors():
    feed = Feed()
    (standing,) = feed.give(record("xy", 1), event("xy", 1, kind="threshold"))
    (later,) = feed.give(record("xy", 500, True), event("xy", 500))
    assert later.notify and later.event.id != standing.event.id


def test_a_fault_in_another_column_is_not_swallowed_by_an_open_incident():
    outputs = [event(pair, 5) for pair in ("ab", "ac")] + [event(pair, 6) for pair in ("ad", "bd", "cd")]
    assert [(each.columns, each.revision) for each in incidents_of(TOPOLOGY, outputs)] == [
        (("a",), 0),
        (("d",), 0),
    ]


@pytest.mark.parametrize("seed", range(20))
def test_the_pace_of_the_shards_and_their_repeats_change_nothing(seed):
    spells = {"ab": [(3, 6), (20, 22)], "ac": [(3, 5)], "ad": [(4, 6)], "bd": [(20, 23)], "xy": [(3, 9)]}
    streams = {pair: [] for pair in [*PAIRS, "xy"]}
    for pair, stream in streams.items():
        for hour in range(30):
            own = spells.get(pair, [])
            stream.append(record(pair, hour, any(first <= hour < last for first, last in own)))
            stream += [event(pair, hour) for first, _ in own if hour == first]
            stream += [event(pair, hour, "resolved", first) for first, last in own if hour == last]
    expected = incidents_of(TOPOLOGY, [output for stream in streams.values() for output in stream])
    assert len({each.id for each in expected}) == 3

    chance, feed, news = random.Random(seed), Feed(), []
    sent = dict.fromkeys(streams, 0)
    while pending := [pair for pair in streams if sent[pair] < len(streams[pair])]:
        batch = []
        for pair in pending:
            # A shard that has crashed publishes its last outputs again.
            first = max(sent[pair] - chance.choice([0, 0, 0, 5]), 0)
            sent[pair] += chance.choice([0, 1, 2, 12])
            while hasattr((streams[pair][sent[pair] : sent[pair] + 1] or [None])[0], "status"):
                sent[pair] += 1
            batch += streams[pair][first : sent[pair]]
        news += feed.give(*batch, seconds=1)
    news += feed.give()

    def order(each):
        return each.id, each.revision

    assert sorted((each.event for each in news), key=order) == sorted(expected, key=order)


def test_a_monitor_that_publishes_nothing_delays_the_first_incident_only():
    feed, working = Feed(), PAIRS[:-1]
    assert feed.give(*window(5, ["ab"], working), event("ab", 5), seconds=PATIENCE) == []
    assert len(feed.give()) == 1
    assert len(feed.give(*window(6, [], working), event("ab", 6, "resolved", 5))) == 1


def test_an_alert_waits_for_the_slower_parts_of_a_spread_monitor():
    monitors = {pair: {"columns": list(pair), "by": "shop", "spread": 2} for pair in ("ab", "ac")}
    feed = Feed(topology=hourly_topology(**monitors))
    one, two = (next(shop for shop in "pqrstuv" if part_of(shop, 2) == part) for part in (0, 1))

    def fires(pair, shop):
        return record(pair, 5, True, segment=shop), event(pair, 5, segment=shop, id=pair + shop)

    # The part of `ac` that holds the alert's segment has not been heard from, and that of `ab` is behind.
    assert feed.give(record("ab", 4, segment=one), *fires("ab", two), *fires("ac", one), seconds=5) == []
    assert feed.give(*fires("ac", two), seconds=5) == []
    (start,) = feed.give(*fires("ab", one))
    assert (start.event.columns, len(start.event.alerts)) == (("a",), 4)


WHOLE = hourly_topology(all={"fields": "all", "by": "shop", "spread": 2})
SHOPS = [next(shop for shop in "pqrstuv" if part_of(shop, 2) == part) for part in (0, 1)]


def field_alert(shop, hour, status="firing", field="a"):
    return event("all", hour, status, kind="field", columns=(field,), segment=shop, id=shop + field)


def calm_hours(shop, hours):
    return [record("all", hour, segment=shop) for hour in hours]


@pytest.mark.parametrize("heard_before", [range(2), ()])
@pytest.mark.parametrize(("ahead", "behind"), [SHOPS, SHOPS[::-1]])
def test_a_part_that_catches_up_hours_later_adds_no_incident(ahead, behind, heard_before):
    def outputs(shop):
        return [*calm_hours(shop, range(20)), field_alert(shop, 5), field_alert(shop, 7, "resolved")]

    feed = Feed(topology=WHOLE)
    assert feed.give(*calm_hours(behind, heard_before), *outputs(ahead), seconds=10) == []
    start, end = (news.event for news in feed.give(*outputs(behind)))
    assert (set(start.segments), end.status) == ({ahead, behind}, "resolved")
    assert start.id == end.id == incidents_of(WHOLE, outputs(ahead) + outputs(behind))[0].id


@pytest.mark.parametrize("shops", [SHOPS, SHOPS[::-1]])
def test_an_alert_of_an_open_window_is_told_at_once_with_the_id_that_a_replay_gives(shops):
    feed = Feed(topology=WHOLE)
    feed.give(*(each for shop in shops for each in calm_hours(shop, range(5))))
    (first,), (second,) = (feed.give(field_alert(shop, 5)) for shop in shops)
    (replayed,) = incidents_of(WHOLE, [field_alert(shop, 5) for shop in shops])
    assert (first.notify, second.notify) == (True, False)
    assert first.event.id == second.event.id == replayed.id


def test_two_faults_in_one_window_of_whole_records_have_two_ids():
    alerts = [field_alert(shop, 5, field=field) for shop, field in zip(SHOPS, "ab", strict=True)]
    assert len({each.id for each in incidents_of(WHOLE, alerts)}) == 2


def test_a_flapping_incident_ends_though_its_monitor_has_left_the_topology():
    feed = Feed()
    flaps = [event("pq", 5), event("pq", 6, "resolved", 5), event("pq", 7), event("pq", 8, "resolved", 7)]
    news = [each for flap in flaps for each in feed.give(flap)] + feed.give(seconds=2 * PATIENCE)
    assert [each.event.status for each in news] == ["firing", "resolved"] * 2
    assert feed.state.incidents == []


def test_monitors_are_linked_through_a_pattern_that_covers_their_topic():
    topics = {"all": "^orders", "one": "orders.de", "other": "refunds"}
    monitors = {name: {"columns": ["a", "b"], "topics": [topic]} for name, topic in topics.items()}
    groups = neighbours(
        parse_topology({"name": "shop", "topics": ["^orders", "refunds"], "monitors": monitors})
    )
    assert set(groups.values()) == {("all", "one"), ("other",)}


def test_another_gatherer_goes_on_from_the_stored_state():
    feed = Feed()
    (start,) = feed.give(*window(5, ["ab"]), event("ab", 5))
    assert feed.give(event("ab", 6, "resolved", 5)) == []
    successor = Feed(msgspec.msgpack.decode(msgspec.msgpack.encode(feed.state), type=Gathered))
    (end,) = successor.give(*window(6), event("ab", 5))
    assert (end.event.id, end.event.status, end.notify) == (start.event.id, "resolved", True)


def test_history_tells_nobody_until_newer_records_show_the_same():
    feed = Feed(Gathered(horizon=START + 10 * HOUR + HOUR // 2))
    news = feed.give(*window(2, ["ab"]), event("ab", 2), *window(3), event("ab", 3, "resolved", 2))
    news += feed.give(*window(8, ["cd"]), event("cd", 8), *window(9, ["cd"]))
    assert [(each.event.history, each.notify) for each in news] == [(True, False)] * 3

    (confirmed,) = feed.give(*window(10, ["cd"]))
    assert feed.give(*window(11, ["cd"])) == []
    (end,) = feed.give(*window(12), event("cd", 12, "resolved", 8))
    assert [(each.event.id, each.notify) for each in (confirmed, end)] == [(news[-1].event.id, True)] * 2


def test_a_threshold_on_the_whole_stream_tells_people_once_the_history_is_read():
    feed = Feed()
    (start,) = feed.give(event("xy", None, kind="threshold"), replaying=True)
    (confirmed,) = feed.give()
    assert (start.notify, confirmed.notify, confirmed.event.id) == (False, True, start.event.id)


def test_an_alert_whose_end_was_never_published_does_not_hold_its_incident_open():
    feed = Feed()
    feed.give(*window(5, ["ab"]), event("ab", 5))
    (end,) = feed.give(*window(6), seconds=PATIENCE + 1)
    assert end.event.status == "resolved"


def test_a_monitor_that_reads_its_history_pages_nobody_and_holds_no_alert_up():
    feed, others = Feed(), [pair for pair in PAIRS if pair != "ab"]
    old = [record("ab", 3, True, backfill=True), event("ab", 3, backfill=True)]
    news = feed.give(*old, *window(20, ["cd"], others), event("cd", 20))
    news += feed.give(record("ab", 4, True, backfill=True), seconds=5)
    assert [(each.event.monitors, each.notify) for each in news] == [(("ab",), False), (("cd",), True)]
    # It is told of only when a new window shows that it still fires.
    told = [each.event.monitors for each in feed.give(record("ab", 20, True), seconds=5) if each.notify]
    assert told == [("ab",)]


@pytest.mark.parametrize("is_history_first", [True, False])
def test_an_alert_of_the_history_and_one_of_today_are_two_incidents(is_history_first):
    old = [record("ab", 3, True, backfill=True), event("ab", 3, backfill=True, kind="field")]
    new = [*window(20, ["ac"], PAIRS[1:]), event("ac", 20, kind="field")]
    feed = Feed()
    for outputs in (old, new) if is_history_first else (new, old):
        feed.give(*outputs, seconds=PATIENCE + 3)
    assert sorted(each.latest.monitors for each in feed.state.incidents) == [("ab",), ("ac",)]
