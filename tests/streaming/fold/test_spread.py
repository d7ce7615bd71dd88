"""A spread monitor publishes what one shard would, whatever befalls its parts. No broker is between them."""

import random
from pathlib import Path

import msgspec
import pytest

from indep_agent.errors import InputError
from indep_agent.monitoring.segments.spreading import part_of
from indep_agent.streaming.fold.faust_internals import turns
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.streaming.wire.blocks import routes_by_shard
from tests.support.kafka_blocks import START, topology_of
from tests.support.shards import SHARDS, Shards

FIXTURES = Path(__file__).parents[2] / "fixtures" / "streaming"
BY_SHOP = {"columns": ["a", "b"], "by": "shop"}
WINDOW = {"window": "10s", "grace": "0s", "alerts": {"min_count": 20}}
BINNED = ["a", {"field": "x", "bins": {"quantiles": 3, "warmup": 500}}]
MONITORS = {
    "tumbling": BY_SHOP | WINDOW,
    "capped": BY_SHOP | WINDOW | {"max_segments": 4},
    "sliding, with learned bins": BY_SHOP | WINDOW | {"columns": BINNED, "window": "20s", "slide": "10s"},
    "whole stream": BY_SHOP | {"columns": BINNED, "max_segments": 6},
    "sampled": BY_SHOP | WINDOW | {"columns": ["user", "x"], "memory": "4KiB", "window": "40s"},
}


def records(seed, second):
    """The tie turns round in the 100th second. A few records are late, unusable or without a value."""
    chance = random.Random(f"{seed} {second}")
    for _ in range(150):
        a, t = chance.randrange(3), START + second + chance.randrange(2)
        yield {
            "t": t - 40 * (chance.random() < 0.02),
            "shop": chance.choice([None, "(other)", *map(str, range(3 + second // 20))]),
            "a": a,
            "b": (a + second // 100) % 3,
            "x": chance.choices([chance.randrange(30), None, "text"], [90, 8, 2])[0],
            "user": chance.getrandbits(12),
        }


def feed(run, seed, seconds):
    for second in seconds:
        run.ingest(list(records(seed, second)))


def assert_alike(spread, whole):
    (outputs, status), (expected, expected_status) = spread.published(), whole.published()
    assert outputs == expected
    assert sorted(status.records, key=repr) == sorted(expected_status.records, key=repr)
    for tally in ("counted", "late", "unusable", "missed", "watermark"):
        assert getattr(status, tally) == getattr(expected_status, tally)
    assert sum(status.parts.values()) == status.counted
    return outputs, status


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MONITORS)
def test_the_records_are_those_of_one_shard_through_crashes_and_repeats(name, seed):
    whole = Shards(MONITORS[name])
    # With the small limit, the rows of a block go in several relays.
    spread, chance = (
        Shards(MONITORS[name] | {"spread": 4}, [900_000, 400][seed]),
        random.Random(seed),
    )
    for second in range(0, 130, 2):
        for run in (whole, spread):
            feed(run, seed, [second])
        for number in range(SHARDS):
            spread.fold(number, chance.choice([0, 1, 4, None]))
            if chance.random() < 0.2:
                spread.commit(number)
            elif chance.random() < 0.1:
                spread.crash(number)
        # A frozen owner of part 0 wakes, and sends what its successor has sent already.
        log = spread.logs[spread.holding(1 + second % 3)]
        log += log[-chance.randrange(1, 9) :][: chance.randrange(3)]

    outputs, status = assert_alike(spread, whole)
    assert sum(map(bool, status.parts.values())) >= 2
    if name == "tumbling":
        assert (
            sum(getattr(output, "status", "") == "firing" for own in outputs.values() for output in own) > 3
        )
    if name == "capped":
        assert len(outputs) == 5 and "(other)" in outputs
    if name == "sampled":
        assert not all(record.exact for own in outputs.values() for record in own if hasattr(record, "exact"))


def test_a_place_that_a_silent_segment_frees_is_taken_in_any_part():
    monitor = BY_SHOP | {"window": "1d", "grace": "0s", "max_segments": 2}
    whole, spread = Shards(monitor), Shards(monitor | {"spread": 4})
    for day in range(24):
        shops = [f"shop {day // 4}", f"shop {day // 4 + 1}"]
        for run in (whole, spread):
            run.ingest([{"t": START + 86_400 * day, "shop": shop, "a": 1, "b": 2} for shop in 50 * shops])
    outputs, _ = assert_alike(spread, whole)
    assert len(outputs) > 4 and "(other)" in outputs


def test_accept_reaches_every_part():
    run = Shards(MONITORS["tumbling"] | {"spread": 4})
    feed(run, 0, range(0, 124, 2))
    assert any(record.alerts for record in run.published()[1].records)
    for log in run.logs:
        log.append(Acceptance(("m",), None).to_bytes())
    run.catch_up()
    assert not any(
        each.alerts
        for shard in run.shards
        for state in shard.monitors.states.values()
        for each in state.latest()
        if each.final
    )


@pytest.mark.parametrize("lost", [slice(3), slice(18, 22)])
def test_a_part_that_never_got_some_rows_says_so_in_each_window_that_lacks_them(lost):
    monitor = MONITORS["tumbling"] | {"grace": "20s"}
    whole, run = Shards(monitor), Shards(monitor | {"spread": 2})
    feed(whole, 0, range(0, 60, 2))
    feed(run, 0, range(0, 60, 2))
    run.fold(run.holding(0))
    run.commit(run.holding(0))
    del run.logs[run.holding(1)][lost]
    outputs, status = run.published()
    assert status.missed == status.counted - sum(status.parts.values()) > 0
    counts = {
        (each.segment, each.window_end): each.count for own in whole.published()[0].values() for each in own
    }
    short = [
        each for own in outputs.values() for each in own if each.count < counts[each.segment, each.window_end]
    ]
    assert short and all("never reached" in "".join(record.warnings) for record in short)


def counted_in_segments(run):
    status = run.published()[1]
    return sum(record.count for record in status.records), status


def test_an_edit_between_a_crash_and_its_replay_counts_nothing_twice():
    run = Shards(BY_SHOP | {"spread": 4, "max_segments": 1})
    feed(run, 0, range(3))
    run.catch_up()
    feed(run, 0, range(3, 6))
    for number in 2 * list(range(SHARDS)):
        run.fold(number)
    run.topology = topology_of({"m": BY_SHOP | {"spread": 4}})
    run.crash(run.holding(0))
    total, status = counted_in_segments(run)
    assert total == status.counted == 900


def test_part_0_set_aside_after_learning_its_bins_counts_nothing_twice():
    run = Shards(MONITORS["whole stream"] | {"spread": 4})
    feed(run, 0, range(3))
    run.catch_up()
    feed(run, 0, range(3, 6))
    run.fold(home := run.holding(0))
    run.shards[home].monitors.set_aside(*run.shards[home].monitors.routes, "planted")
    run.catch_up()
    run.crash(home)
    feed(run, 0, range(6, 9))
    total, status = counted_in_segments(run)
    assert (total, status.missed) == (status.counted, 450)
    assert len({label for record in status.records for (label,) in record.heatmap.columns}) == 4


def test_a_part_that_was_set_aside_closes_its_windows_when_it_is_loaded():
    whole, run = Shards(MONITORS["tumbling"]), Shards(MONITORS["tumbling"] | {"spread": 2})
    for each in (whole, run):
        feed(each, 0, range(0, 8, 2))
        each.catch_up()
        feed(each, 0, range(8, 16, 2))
    run.shards[later := run.holding(1)].monitors.set_aside(
        *run.shards[run.holding(1)].monitors.routes, "planted"
    )
    assert "Part 1 of this monitor" in "".join(
        each.warnings[0] for each in run.published()[1].records if each.set_aside
    )
    run.crash(later)
    assert run.published()[0].keys() == whole.published()[0].keys()


def test_part_0_does_not_seem_stuck_for_having_no_segment():
    run = Shards(MONITORS["tumbling"] | {"spread": 4})
    shop = next(name for name in "abcdefgh" if part_of(name, 4))
    run.ingest([{"t": START, "shop": shop, "a": 1, "b": 1}] * 20)
    run.catch_up()
    (account,) = run.shards[run.holding(0)].head.accounts.values()
    account.waited = 10**6
    run.ingest([{"t": START + 30, "shop": shop, "a": 1, "b": 1}] * 20)
    assert run.published()[1].waited < 10**6


def test_there_can_be_more_parts_than_shards():
    whole, spread = Shards(MONITORS["capped"]), Shards(MONITORS["capped"] | {"spread": 2 * SHARDS + 1})
    for run in (whole, spread):
        feed(run, 0, range(0, 30, 2))
    assert len(assert_alike(spread, whole)[1].parts) == 2 * SHARDS + 1


def test_the_parts_start_afresh_when_part_0_does():
    run = Shards(MONITORS["whole stream"] | {"spread": 4}, start="latest")
    feed(run, 0, range(5))
    run.catch_up()
    home = run.shards[run.holding(0)]
    home.monitors.drop(*home.monitors.routes)
    feed(run, 0, range(5, 10))
    status = run.published()[1]
    usable = sum(record["x"] != "text" for second in range(5, 10) for record in records(0, second))
    assert sum(record.count for record in status.records) == status.counted == usable
    assert all(record.since for record in status.records)


@pytest.mark.parametrize("workers", [2, 3, 4])
def test_the_parts_are_shared_evenly_whatever_the_monitor_is_called(workers):
    topology = topology_of({f"m{number}": BY_SHOP | {"spread": 4} for number in range(30)})
    routes = routes_by_shard(topology, 7)
    for name in topology.monitors:
        dealt = [number % workers for number, own in enumerate(routes) for route in own if route.name == name]
        assert len(dealt) == 4 and max(map(dealt.count, dealt)) == -(-4 // workers)


def test_workers_keep_their_turns_in_the_deal():
    assert turns({"a": [1, 3], "b": [0, 2]}) == {"a": 1, "b": 0}
    assert turns({"a": [], "b": [2, 5], "c": [0, 3]}) == {"a": 1, "b": 2, "c": 0}


def test_spread_needs_segments_and_leaves_the_fingerprint_alone():
    with pytest.raises(InputError, match="needs a 'by'"):
        topology_of({"m": {"columns": ["a", "b"], "spread": 2}})
    assert topology_of({"m": BY_SHOP | {"spread": 2}}).fingerprint("m") == topology_of(
        {"m": BY_SHOP}
    ).fingerprint("m")


@pytest.mark.parametrize("fixture", ["spread-v1.msgpack", "spread-v1-waiting.msgpack"])
def test_stored_relays_and_the_state_of_both_kinds_of_part_still_open(fixture):
    monitor = MONITORS["capped"] | {"spread": 2}
    stored = msgspec.msgpack.decode((FIXTURES / fixture).read_bytes())
    run, whole = Shards(monitor), Shards(MONITORS["capped"])
    for each in (run, whole):
        feed(each, 0, range(0, 30, 2))
    run.logs = stored["logs"]
    for number, entries in enumerate(stored["changelogs"]):
        (copy := MemoryCopy()).write(entries, 0)
        run.shards[number] = run.loaded(number, copy)
    for each in (run, whole):
        feed(each, 0, range(30, 50, 2))

    def counts(each):
        return {
            name: [(record.window_end, record.count) for record in own]
            for name, own in each.published()[0].items()
        }

    assert counts(run) == counts(whole)
