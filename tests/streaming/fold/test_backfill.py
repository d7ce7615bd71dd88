"""A monitor that begins late ends up as one that was there from the start. No broker is involved."""

import random

import pytest
from msgspec.structs import replace

from indep_agent.monitoring.record import AlertEvent
from tests.support.kafka_blocks import START, blocks_of, save, shard_of, state_of, topology_of
from tests.support.shards import SHARDS, Shards

OLD = {"columns": ["a", "shop"]}
WINDOW = {"window": "10s", "grace": "0s"}
PAIR = {"columns": ["a", "b"], **WINDOW, "alerts": {"min_count": 20}}
MONITORS = {
    "whole stream": {"columns": ["a", "b"], "where": {"shop": "x"}},
    "spread": PAIR | {"by": "shop", "spread": 3},
    "fields": {"fields": "all", **WINDOW},
}


def records(seconds):
    """The tie turns round in the 100th second, and back in the 120th."""
    for second in seconds:
        chance = random.Random(second)
        for _ in range(30):
            a = chance.randrange(3)
            yield {
                "t": START + second,
                "shop": chance.choice("xy"),
                "a": a,
                "b": (a + (100 <= second < 120)) % 3,
            }


def comparable(output):
    """Without what says that the monitor began late."""
    return replace(
        output, backfill=False, **{"id": ""} if isinstance(output, AlertEvent) else {"since": None}
    )


def serve(run, most=10**9):
    """Answer the request once, as the reader would. False if there is none."""
    for request in run.requests():
        start, end = next(((each.start, each.end) for each in request.stretches.values()), (0, 0))
        run.backfill(start, min(start + most, end))
        run.fold(request.shard)
        return True
    return False


def edited_after(seconds, monitor):
    run = Shards(OLD)
    run.ingest(list(records(range(seconds))))
    run.edit(monitor)
    run.ingest([])
    run.catch_up()
    return run


@pytest.mark.parametrize("name", MONITORS)
def test_each_record_counts_once_through_crashes_repeats_and_stray_blocks(name):
    late, early, chance = edited_after(140, MONITORS[name]), Shards(MONITORS[name]), random.Random(name)
    for second in range(140, 170, 2):
        late.ingest(list(records([second, second + 1])))
        # A frozen reader's block may repeat offsets, leave a gap, or go past the end of the history.
        stray = chance.randrange(140 * 30)
        late.backfill(stray, min(stray + 300, second * 30))
        for number in range(SHARDS):
            late.fold(number)
            chance.choice([late.commit, late.crash, id])(number)
        serve(late, 200)
    assert late.published()[1].is_backfilling
    late.backfill(0, 145 * 30)
    late.catch_up()
    while serve(late):
        pass
    early.ingest(list(records(range(170))))

    (outputs, status), (expected, expected_status) = late.published(), early.published()
    assert {segment: list(map(comparable, own)) for segment, own in outputs.items()} == {
        segment: list(map(comparable, own)) for segment, own in expected.items()
    }
    assert list(map(comparable, status.records)) == list(map(comparable, expected_status.records))
    assert (status.counted, status.filtered, status.late) == (
        expected_status.counted,
        expected_status.filtered,
        0,
    )
    for own in outputs.values():
        assert any(isinstance(output, AlertEvent) for output in own)
        assert [output.window_end <= "2023-11-14T22:15:40Z" for output in own] == [
            each.backfill for each in own
        ]


def test_it_shows_nothing_until_it_has_caught_up_and_closes_few_windows_with_each_block():
    run = edited_after(120, PAIR | {"window": "1s"})
    closed, shown = [], []
    while serve(run):
        outputs, status = run.published()
        closed.append(sum(not isinstance(each, AlertEvent) for each in outputs[None]))
        shown.append([record.final for record in status.records])
    assert closed == [32, 64, 96, 119]
    assert shown == [[], [], [], [True, False]]


def test_a_monitor_that_comes_back_gives_its_alerts_new_ids():
    run, ids = edited_after(115, PAIR), []
    for _ in range(2):
        while serve(run):
            pass
        ids.append({each.id for each in run.published()[0][None] if isinstance(each, AlertEvent)})
        for monitor in (OLD, PAIR):
            run.edit(monitor)
            run.ingest([])
        run.catch_up()
    assert ids[0] and len(ids[0]) == len(ids[1]) and ids[0].isdisjoint(ids[1])


def test_a_partition_whose_history_is_complete_holds_windows_open_only_for_its_unread_records():
    before, after = topology_of({"old": PAIR}), topology_of({"old": PAIR, "new": PAIR})
    logs = [list(records(range(60))), list(records(range(60)))]
    shard = shard_of(before)
    shard.fold(*blocks_of(before, logs, {0: (0, 1800), 1: (0, 750)}))
    shard = shard_of(after, save(shard))
    shard.fold(*blocks_of(after, logs, {}))
    shard.fold(*blocks_of(after, logs, {0: (0, 1500), 1: (0, 750)}, is_backfill=True))
    assert [window.count for window in state_of(shard, "new").outbox] == [600] * 2
    shard.fold(*blocks_of(after, logs, {1: (750, 1800)}))
    shard.fold(*blocks_of(after, logs, {0: (1500, 1800)}, is_backfill=True))
    for name in after.monitors:
        assert [window.count for window in state_of(shard, name).outbox] == [600] * 5
    assert not shard.backfills.requests(0)


@pytest.mark.parametrize("key", ["columns", "fields"])
def test_bins_that_are_edited_during_a_fault_leave_it_firing_and_its_repair_pages_nobody(key):
    def monitor(edges):
        return {key: ["a", {"field": "b", "bins": edges}], **WINDOW}

    run = Shards(monitor([1]))
    run.ingest(list(records(range(115))))
    run.catch_up()
    run.edit(monitor([1, 2]))
    run.ingest([])
    run.catch_up()
    while serve(run):
        pass
    run.ingest(list(records(range(115, 170))))
    run.catch_up()
    events = [each for each in run.published()[0][None] if isinstance(each, AlertEvent)]
    assert {each.window_start for each in events if each.status == "firing"} == {"2023-11-14T22:15:00Z"}
    assert (events[-1].outcome, events[-1].window_start) == ("recovered", "2023-11-14T22:15:20Z")


@pytest.mark.parametrize("has_resumed", [True, False])
def test_a_monitor_that_stopped_counting_in_its_history_says_so_only_if_it_still_has(has_resumed):
    monitor = PAIR | {"missing": "drop"}
    history = [*records(range(80)), *(record | {"b": None} for record in records(range(130, 180)))]
    history += records(range(180, 240)) if has_resumed else []
    early, late = Shards(monitor), Shards(OLD)
    for run in (early, late):
        run.ingest(history)
    late.edit(monitor)
    late.ingest([])
    late.catch_up()
    while serve(late, 600):
        pass

    def alerts(run):
        return [
            (each.status, each.backfill) for each in run.published()[0][None] if isinstance(each, AlertEvent)
        ]

    assert alerts(early) == [("firing", False), ("resolved", False)][: 1 + has_resumed]
    assert alerts(late) == [("firing", False)] * (not has_resumed)
