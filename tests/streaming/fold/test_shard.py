"""From records through blocks into a shard, against a monitor that is handed the rows directly."""

import json
import random
import time
from itertools import pairwise

import pytest
from confluent_kafka import Message

from indep_agent.monitoring.state import MonitorState
from indep_agent.records import MessageDecoder
from indep_agent.records.neighbours import lost_rows
from indep_agent.streaming.wire.blocks import Block, place_of
from indep_agent.streaming.wire.framing import unseal
from tests.support.estimates import refreshed
from tests.support.kafka_blocks import START, blocks_of, routed_of, save, shard_of, state_of, topology_of

PAIR = {"columns": ["a", "b"]}
WINDOW = {**PAIR, "window": "10s", "grace": "0s"}


def at(*seconds):
    return [{"a": second % 2, "b": second % 3, "t": START + second} for second in seconds]


def fold(shard, blocks):
    return [shard.fold(block) for block in blocks]


def closed_counts(shard, name="window"):
    return [record.count for record in state_of(shard, name).outbox]


@pytest.mark.parametrize("seed", range(8))
def test_replays_splits_and_restores_change_nothing(seed):
    chance = random.Random(seed)
    topology = topology_of(
        {
            "whole": {"columns": ["a", "user"]},
            "segments": {
                "columns": ["b", {"field": "x", "bins": [0.5]}],
                "window": "20s",
                "slide": "10s",
                "by": "a",
            },
            "filtered": {"columns": ["b", "user"], "where": {"a": "p"}, "missing": "drop", "window": "10s"},
        },
        weight="w",
    )
    logs = [
        [
            {"t": START + offset // 4, "a": chance.choice("pq"), "b": chance.choice([1, 2, None])}
            | {"x": chance.random(), "user": f"{chance.getrandbits(24)}é", "w": chance.choice([1, 3, "bad"])}
            for offset in range(240)
        ]
        for _ in range(3)
    ]
    shard, reached, duplicates, splits = shard_of(topology), [0, 0, 0], 0, 0
    while min(reached) < 240:
        ranges = {}
        for partition in chance.sample(range(3), chance.randint(1, 3)):
            start = max(reached[partition] - chance.choice([0, 0, 25]), 0)
            ranges[partition] = start, min(start + chance.randrange(60), 240)
            reached[partition] = max(reached[partition], ranges[partition][1])
        blocks = blocks_of(topology, logs, ranges, max_bytes=1500)
        assert max(map(len, blocks)) <= 1500
        splits += len(blocks) - 1
        for folded in fold(shard, blocks):
            assert folded.missed == 0
            duplicates += folded.duplicates
        if chance.random() < 0.3:
            shard = shard_of(topology, save(shard))

    messages = [Message(value=json.dumps(record).encode()) for log in logs for record in log]
    batch, expected = MessageDecoder(topology, "source").decode(messages), set()
    for name, spec in topology.monitors.items():
        direct, (rows, positions) = (
            MonitorState(name, spec, identity=topology.identity(name)),
            batch.select(spec),
        )
        direct.fold(rows)
        direct.lose(lost_rows(batch, rows, positions, batch.left_out(spec), timed=bool(spec.window)))
        expected |= set(map(repr, direct.finish()))
    assert {
        repr(output)
        for state in shard.monitors.states.values()
        for output in (*state.outbox, *state.finish())
    } == expected
    assert duplicates and splits
    for monitor, state in shard.monitors.states.items():
        assert state.tally.counted + state.tally.rejected + shard.head.filtered[monitor] == len(messages)


def test_monitors_that_share_a_column_share_its_bytes_and_the_times():
    topology = topology_of({"all": {"pairs": ["a", "b", "c", "d"], "window": "1h"}})
    (block,) = blocks_of(topology, [[{"a": 1, "b": 2, "c": 3, "d": 4, "t": START}]], {0: (0, 1)})
    assert len(unseal("block", block, Block).arrays) == 2 + 4 * 2


def test_a_record_that_no_block_can_hold_is_rejected_and_the_next_blocks_are_large_again():
    topology, noise = topology_of({"pair": PAIR}), random.Random(0).randbytes(3000).hex()
    log = [*at(1, 2), {"a": noise, "b": 1}, *at(*range(5000))]
    routed = routed_of(topology, [log], {0: (0, len(log))}, max_bytes=2000)
    assert [(each.rejected.position, each.rejected.reason) for each in routed if each.rejected] == [
        (2, "too_large")
    ]
    assert len(routed) < 15
    shard = shard_of(topology)
    assert set(fold(shard, [each.blocks[0] for each in routed])) == {(0, 0)}
    assert state_of(shard, "pair").tally.counted == 5002


def test_a_frozen_workers_view_closes_nothing():
    topology, logs = topology_of({"window": WINDOW}), [at(*range(100))] * 2
    shard = shard_of(topology)
    fold(shard, blocks_of(topology, logs, {0: (0, 5), 1: (0, 5)}))
    fold(shard, blocks_of(topology, logs, {0: (5, 100)}))
    for ranges in ({0: (5, 8)}, {}):
        fold(shard, blocks_of(topology, [logs[0][:8], logs[1][:5]], ranges, quiet=[1]))
    assert closed_counts(shard) == []


def test_barren_partitions_hold_nothing_open_whoever_reads_them_until_they_bear_again():
    topology, logs = topology_of({"window": WINDOW}), [at(1, 15, 35), [{}, *at(16)], [{}] * 9]
    shard = shard_of(topology)
    for partition in (1, 2):
        fold(shard, blocks_of(topology, logs, {partition: (0, 1)}, barren=[partition]))
    fold(shard, blocks_of(topology, logs, {0: (0, 2)}))
    fold(shard, blocks_of(topology, logs, {0: (2, 3), 1: (1, 2)}, barren=[1]))
    assert closed_counts(shard) == [1]


def test_a_record_a_little_ahead_of_the_clock_makes_no_other_late():
    topology, now = topology_of({"window": WINDOW}), int(time.time()) - START
    log = at(now - 600, now + 2400, now - 590, now + 2400)
    shard, clocks = shard_of(topology), {}
    for ranges in ((0, 2), (2, 3), (3, 4)):
        fold(shard, blocks_of(topology, [log], {0: ranges}, clocks=clocks))
    state = state_of(shard, "window")
    assert (state.tally.counted, state.tally.late) == (4, 0)
    assert state.watermark == (START + now - 590) * 1000
    assert closed_counts(shard) == [1]


def test_an_edit_of_the_time_field_forgets_the_old_fields_watermark():
    before, after = (topology_of({"window": WINDOW}, time=field, start="latest") for field in ("wrong", "t"))
    logs = [[record | {"wrong": START + 10**6} for record in at(*range(40))]]
    shard = shard_of(before)
    fold(shard, blocks_of(before, logs, {0: (0, 5)}))
    shard = shard_of(after, save(shard))
    for topology, span in ((before, (5, 10)), (after, (10, 25)), (after, (25, 40))):
        fold(shard, blocks_of(topology, logs, {0: span}))
    assert closed_counts(shard) == [10, 10]


@pytest.mark.parametrize("restore", [False, True])
def test_the_end_of_a_warm_up_closes_windows_with_or_without_a_restore(restore):
    learned = {"field": "b", "bins": {"quantiles": 2, "warmup": 50}}
    topology = topology_of({"window": {**WINDOW, "columns": ["a", learned]}})
    logs = [at(*range(45), *range(40, 45), 35)]
    shard = shard_of(topology)
    for span in ((0, 45), (45, 50), (50, 51)):
        shard = shard_of(topology, save(shard)) if restore else shard
        fold(shard, blocks_of(topology, logs, {0: span}))
    assert closed_counts(shard) == [10] * 4


def test_windows_wait_for_the_slowest_partition_and_for_one_never_heard_from():
    topology, logs = topology_of({"window": WINDOW}), [at(1, 55), at(2, 12), at(3, 25)]
    shard = shard_of(topology)
    fold(shard, blocks_of(topology, logs, {0: (0, 2), 1: (0, 2)}))
    assert closed_counts(shard) == []
    fold(shard, blocks_of(topology, logs, {2: (0, 2)}))
    assert closed_counts(shard) == [3]


def test_a_quiet_partition_is_idle_only_once_it_is_folded_to_its_end():
    topology, logs = topology_of({"window": WINDOW}), [at(1, 35, 55), at(2, 3), []]
    shard = shard_of(topology)
    fold(shard, blocks_of(topology, logs, {0: (0, 2), 1: (0, 1)}, quiet=[1, 2]))
    assert closed_counts(shard) == []
    fold(shard, blocks_of(topology, logs, {1: (1, 2)}, quiet=[1, 2]))
    assert closed_counts(shard) == [3]
    fold(shard, blocks_of(topology, logs, {0: (2, 3)}, quiet=[0, 1, 2]))
    assert closed_counts(shard) == [3, 1]


def test_a_record_is_late_after_a_restore_if_it_was_before():
    topology, logs = topology_of({"window": WINDOW}), [at(1, 15, 19, 75, 55)]
    shard = shard_of(topology)
    fold(shard, blocks_of(topology, logs, {0: (0, 4)}))
    shard = shard_of(topology, save(shard))
    fold(shard, blocks_of(topology, logs, {0: (4, 5)}))
    assert state_of(shard, "window").tally.late == 1


def test_offsets_that_never_came_are_counted_and_a_new_topic_starts_its_own():
    topology, logs = topology_of({"pair": PAIR}), [at(*range(10))]
    shard = shard_of(topology)
    fold(shard, blocks_of(topology, logs, {0: (0, 3)}))
    assert fold(shard, blocks_of(topology, logs, {0: (7, 10)})) == [(0, 4)]
    assert fold(shard, blocks_of(topology, logs, {0: (0, 5)}, topic_id="again")) == [(0, 0)]
    assert fold(shard, blocks_of(topology, logs, {0: (0, 10)})) == [(10, 0)]
    assert state_of(shard, "pair").tally.counted == 11


def test_while_old_and_new_workers_overlap_a_new_monitor_counts_from_the_last_old_block():
    old, new = topology_of({"kept": PAIR}), topology_of({"kept": PAIR, "added": {"columns": ["b", "a"]}})
    logs = [at(*range(40))]
    shard = shard_of(new)
    for topology, span in ((old, (0, 10)), (new, (10, 20)), (old, (20, 30)), (new, (30, 35)), (old, (0, 30))):
        fold(shard, blocks_of(topology, logs, {0: span}))
        save(shard)
    shard = shard_of(new, shard.changelog.copy)
    (kept,), (added,) = refreshed(state_of(shard, "kept")), refreshed(state_of(shard, "added"))
    assert (kept.count, kept.since, added.count) == (35, None, 5)
    assert added.since is not None


def test_an_edit_of_the_alerts_keeps_the_state_and_one_of_the_columns_does_not():
    before = topology_of({"tuned": WINDOW, "changed": WINDOW, "removed": PAIR})
    after = topology_of(
        {"tuned": {**WINDOW, "alerts": {"pattern": 0.3}}, "changed": {**WINDOW, "columns": ["b", "a"]}}
    )
    shard = shard_of(before)
    fold(shard, blocks_of(before, [at(1, 2)], {0: (0, 2)}))
    shard = shard_of(after, save(shard))
    assert [(state.name, state.tally.counted) for state in shard.monitors.states.values()] == [("tuned", 2)]
    assert shard_of(before, save(shard)).monitors.states.keys() == shard.monitors.states.keys()


def test_a_monitors_shard_never_changes_between_releases():
    assert [place_of(name, 8) for name in ("carrier_origin", "hour_flew", "é")] == [4, 2, 3]


@pytest.mark.parametrize("seed", range(3))
def test_a_sampled_window_is_the_same_wherever_checkpoints_and_takeovers_fall(seed):
    sampled = {"columns": ["u", "v"], "memory": "4KiB", "grace": "0s"}
    topology = topology_of(
        {"tumbling": {**sampled, "window": "20s"}, "sliding": {**sampled, "window": "30s", "slide": "10s"}},
        weight="w",
    )
    chance, clocks = random.Random(seed), {}
    log = [
        {"t": START + at // 1000, "u": (u := chance.getrandbits(12)), "v": (u + chance.getrandbits(7)) % 300}
        | {"w": chance.choice([1, 1, 1, -1])}
        for at in range(61_000)
    ]
    cuts = [0, *sorted(chance.sample(range(len(log)), 30)), len(log)]
    blocks = [
        block for span in pairwise(cuts) for block in blocks_of(topology, [log], {0: span}, clocks=clocks)
    ]
    owner, successor = shard_of(topology), shard_of(topology)
    for block in blocks:
        owner.fold(block)
        successor.fold(block)
        if chance.random() < 0.3:
            for state in successor.monitors.states.values():
                refreshed(state)
        if chance.random() < 0.3:
            successor = shard_of(topology, save(successor))
    for name in topology.monitors:
        windows = state_of(owner, name).outbox
        assert len(windows) >= 3
        assert not any(window.exact or window.state_bytes > 4096 for window in windows)
        assert state_of(successor, name).outbox == windows


def test_a_record_too_large_for_one_monitor_still_counts_in_another():
    topology = topology_of({"pair": PAIR, "long": {"columns": ["a", "text"]}})
    log = [*at(1), at(2)[0] | {"text": random.Random(0).randbytes(3000).hex()}, *at(3)]
    routed = routed_of(topology, [log], {0: (0, 3)}, max_bytes=2000)
    assert [each.rejected.monitors for each in routed if each.rejected] == [("long",)]
    shard = shard_of(topology)
    fold(shard, [each.blocks[0] for each in routed])
    tallies = [state_of(shard, name).tally for name in ("pair", "long")]
    assert [(tally.counted, tally.rejected) for tally in tallies] == [(3, 0), (2, 1)]
