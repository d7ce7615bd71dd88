"""An incident from its start to its end: flaps, outcomes, size, silences and who is told."""

import msgspec
import pytest

from indep_agent.incidents.gathering import Gathered, incidents_of
from indep_agent.topology import parse_topology
from indep_agent.units import HOUR
from indep_agent.web.incident_list import IncidentList
from tests.support.estimates import START, alert, estimate, fields_estimate, hourly_topology
from tests.support.gathering import TOPOLOGY, Feed, event, record
from tests.support.incidents import incident


def hours_of(pattern):
    """The outputs of the monitor xy for each hour. It fires in those marked with an x."""
    began = None
    for hour, mark in enumerate(pattern, 1):
        outputs = [record("xy", hour, mark == "x", count=1_000)]
        if mark == "x" and began is None:
            outputs.append(event("xy", began := hour))
        elif mark != "x" and began is not None:
            outputs.append(event("xy", hour, "resolved", began, outcome="recovered"))
            began = None
        yield outputs


def live(pattern, feed=None, seconds=2):
    feed = feed or Feed()
    return [news for outputs in hours_of(pattern) for news in feed.give(*outputs, seconds=seconds)]


def told(news):
    return [each.event.status for each in news if each.notify]


@pytest.mark.parametrize("flap", ["x.", "xx..", "x...."])
def test_twelve_flaps_are_one_incident(flap):
    pattern = flap * 12 + "." * 6
    news = live(pattern)
    assert len({each.event.id for each in news}) == 1
    assert told(news) == ["firing", "resolved", "firing", "resolved"]
    assert [each.event.revision for each in news] == list(range(len(news)))
    assert news[-1].event.affected == 300 * pattern.count("x")

    *starts, end = incidents_of(TOPOLOGY, [output for outputs in hours_of(pattern) for output in outputs])
    assert {(each.id, each.status) for each in starts} == {(end.id, "firing")}
    assert (end.outcome, end.alert_count, end.affected) == ("recovered", 12, news[-1].event.affected)


def test_a_fault_that_returns_much_later_is_a_new_incident_and_the_old_is_forgotten():
    feed = Feed()
    news = live("x" + "." * 6 + "x" + "." * 30, feed)
    assert (told(news), len({each.event.id for each in news})) == (["firing", "resolved"] * 2, 2)
    assert feed.state.incidents == []


def test_another_fault_soon_after_an_end_is_a_new_incident():
    outputs = [event(pair, 5) for pair in ("ab", "ac")] + [event(p, 6, "resolved", 5) for p in ("ab", "ac")]
    outputs += [event(pair, 7) for pair in ("ab", "bc", "bd")]
    assert [(each.columns, each.revision) for each in incidents_of(TOPOLOGY, outputs)] == [
        (("a",), 0),
        (("a",), 1),
        (("b",), 0),
    ]
    fields = [
        alert("r", hour, status, id=name, kind="field", columns=(name,))
        for hour, status, name in [(5, "firing", "a"), (6, "resolved", "a"), (7, "firing", "b")]
    ]
    assert len({each.id for each in incidents_of(hourly_topology(r={"fields": "all"}), fields)}) == 2


def test_the_page_shows_an_incident_that_has_come_back_as_firing():
    incidents = IncidentList(TOPOLOGY, 10, None)
    for each in (incident(), incident("resolved"), incident(revision=2), incident("resolved")):
        incidents.add(each)
    assert [card["resolved"] for card in incidents.overview({}, {})["incidents"]] == [False]


@pytest.mark.parametrize(
    ("first", "last", "outcome"),
    [
        ("recovered", "recovered", "recovered"),
        ("expired", "recovered", "expired"),
        ("recovered", "accepted", "accepted"),
        ("removed", "recovered", "recovered"),
        ("recovered", "removed", "removed"),
    ],
)
def test_an_end_says_why(first, last, outcome):
    outputs = [event("ab", 5), event("ac", 5)]
    outputs += [event("ab", 6, "resolved", 5, outcome=first), event("ac", 7, "resolved", 5, outcome=last)]
    start, end = incidents_of(TOPOLOGY, outputs)
    assert (start.outcome, end.outcome, end.window_start) == (None, outcome, "2024-03-01T07:00:00Z")
    assert outcome in end.message


def test_the_end_of_an_earlier_releases_alert_is_read_from_its_message():
    message = "It has NOT gone back: the change has lasted so long that it is accepted as the new normal."
    _, end = incidents_of(TOPOLOGY, [event("ab", 5), event("ab", 29, "resolved", 5, message=message)])
    assert end.outcome == "expired"


def test_affected_grows_in_few_revisions_and_tells_nobody():
    news = live("x" * 200 + ".", Feed(page="https://page.example.invalid/shop/"), seconds=35)
    counts = [each.event.affected for each in news]
    assert (counts[0], counts[-1], told(news)) == (300, 200 * 300, ["firing", "resolved"])
    assert counts == sorted(counts) and 10 < len(counts) < 25 and counts[-2] >= 0.8 * counts[-1]
    assert {each.event.url for each in news} == {
        f"https://page.example.invalid/shop/#incident={news[0].event.id}"
    }


def test_affected_adds_up_segments_but_not_monitors_and_survives_a_new_owner():
    topology = hourly_topology(**{pair: {"columns": list(pair), "by": "shop"} for pair in ("ab", "ac")})
    series = [(pair, shop) for pair in ("ab", "ac") for shop in "pq"]

    def readings(*hours):
        return [record(pair, hour, True, segment=shop, count=100) for hour in hours for pair, shop in series]

    def events(hour, status):
        return [event(pair, hour, status, segment=shop, id=pair + shop) for pair, shop in series]

    feed = Feed(topology=topology)
    (start,) = feed.give(*readings(1), *events(1, "firing"))
    feed.give(*readings(2))
    successor = Feed(msgspec.msgpack.decode(msgspec.msgpack.encode(feed.state), type=Gathered), topology)
    calm = [record(pair, 4, segment=shop) for pair, shop in series]
    (end,) = successor.give(*readings(1, 2, 3), *calm, *events(4, "resolved"))
    assert (start.event.affected, end.event.affected) == (2 * 30, 3 * 2 * 30)


@pytest.mark.parametrize(("kind", "each_window"), [("field", 100), ("volume", 600), ("repeats", 250)])
def test_affected_of_a_fields_monitor(kind, each_window):
    figures = {"count": 1_000, "expected_count": 1_600, "repeats": 0.25, "alerts": (kind,)}
    outputs = [fields_estimate("r", hour, **figures) for hour in (1, 2, 3)]
    outputs.append(alert("r", 1, kind=kind, columns=("a",), share=0.1, affected=40))
    *_, last = incidents_of(hourly_topology(r={"fields": "all"}), outputs)
    assert (last.status, last.affected) == ("firing", 3 * each_window)


def test_an_incident_of_9000_segments_is_small():
    shops = [f"{number:05}" + "\u00e9" * 200 for number in range(9_000)]
    outputs = [
        event("xy", hour, status, segment=shop, id=f"{number:032}")
        for hour, status in [(5, "firing"), (6, "resolved")]
        for number, shop in enumerate(shops)
    ]
    for each in (events := incidents_of(TOPOLOGY, outputs)):
        assert len(msgspec.json.encode(each)) < 150_000
        assert (each.segment_count, each.alert_count, each.segments[0]) == (9_000, 9_000, shops[0])
    assert [each.status for each in events] == ["firing", "resolved"]


def test_a_standing_threshold_on_the_whole_stream_swallows_no_later_breach():
    def breach(pair, shop):
        return event(pair, None, kind="threshold", segment=shop, id=pair + shop)

    feed = Feed()
    (first,) = feed.give(breach("ab", "p"))
    (same_fault,) = feed.give(breach("ac", "p"))
    (other_segment,) = feed.give(breach("ab", "q"), seconds=100)
    (much_later,) = feed.give(breach("ad", "p"))
    assert (same_fault.event.id, same_fault.notify) == (first.event.id, False)
    assert [(each.notify, each.event.revision) for each in (other_segment, much_later)] == [(True, 0)] * 2


def test_a_silence_holds_back_a_start_and_what_still_fires_is_told_when_it_ends():
    feed, hours = Feed(), hours_of("x" + "." * 9 + "xx.")
    feed.gatherer.silenced = {"xy"}
    silent = [news for _ in range(12) for news in feed.give(*next(hours))]
    assert ([each.event.status for each in silent], told(silent)) == (["firing", "resolved", "firing"], [])
    feed.gatherer.silenced = {"ab"}
    assert told(feed.give()) == ["firing"]
    # Whoever was told of the start hears of the end, or a page would stay open.
    feed.gatherer.silenced = {"xy"}
    assert told(feed.give(*next(hours))) == ["resolved"]


def test_a_team_is_told_when_its_monitor_joins_and_both_hear_of_the_end():
    pay, risk = {"team": "pay"}, {"team": "risk"}
    monitors = {"ab": {"labels": pay}, "ac": {"columns": ["a", "c"], "labels": risk}}
    feed = Feed(topology=hourly_topology(**monitors))
    (start,) = feed.give(record("ab", 1, True), record("ac", 1), event("ab", 1))
    (joined,) = feed.give(record("ab", 2, True), record("ac", 2, True), event("ac", 2))
    ends = [event("ab", 3, "resolved", 1), event("ac", 3, "resolved", 2)]
    (end,) = feed.give(record("ab", 3), record("ac", 3), *ends)
    assert [each[1:] for each in (start, joined, end)] == [([pay], []), ([risk], [pay]), ([pay, risk], ())]
    assert end.event.labels == pay


def test_each_topic_has_a_history_of_its_own():
    monitors = {
        topic: {"columns": ["a", "b"], "window": "1h", "topics": [topic]} for topic in ("ahead", "behind")
    }
    topology = parse_topology({"name": "shop", "topics": list(monitors), "monitors": monitors})
    horizons = {"ahead": START + 10 * HOUR, "behind": START + 5 * HOUR}
    feed = Feed(Gathered(horizon=horizons["ahead"], horizons=horizons), topology)
    news = feed.give(*(output(name, 7) for name in monitors for output in (estimate, alert)))
    assert {each.event.monitors[0]: each.notify for each in news} == {"ahead": False, "behind": True}
