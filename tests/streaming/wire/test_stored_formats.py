"""Bytes written by version 1. They are never written again: every later release must open them."""

from pathlib import Path

import pytest

from indep_agent.errors import StoredFormatError
from indep_agent.records.changes.repeats import RECENT_RECORDS, PartitionRepeatFinder
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.ingest.partitions import Position
from indep_agent.streaming.kafka.cluster import Commit
from indep_agent.streaming.wire.blocks import Block
from indep_agent.streaming.wire.framing import unseal
from tests.support.kafka_blocks import START, shard_of, state_of, topology_of
from tests.support.messages import decode
from tests.support.messages import topology_of as topology_of_messages

FIXTURES = Path(__file__).parents[2] / "fixtures" / "streaming"

TOPOLOGY = topology_of(
    {
        "segments": {"columns": ["a", "b"], "window": "10s", "by": "region", "where": {"x": {"lt": 5}}},
        "learned": {"columns": ["a", {"field": "x", "bins": {"quantiles": 2}}]},
    },
    weight="w",
)
LOGS = [
    [
        {"t": START + 3 * n, "a": "pé"[n % 2], "b": [None, 1][n % 2], "region": "north", "x": n, "w": 2}
        for n in range(6)
    ]
] * 2


def check(shard):
    assert (shard.head.next_block, sorted(shard.head.filtered.values())) == (1, [0, 2])
    (window,) = state_of(shard, "segments").outbox
    assert (window.segment, window.count, window.distance) == ("north", 16, 0.5)
    assert {cell.values for cell in window.top_cells if cell.observed} == {("p", None), ("é", "1")}
    assert state_of(shard, "learned").tally.counted == 12
    assert shard.fold((FIXTURES / "block-v1.bin").read_bytes()).duplicates == 12


def test_a_version_1_block_folds():
    shard = shard_of(TOPOLOGY)
    shard.fold((FIXTURES / "block-v1.bin").read_bytes())
    check(shard)


def test_a_version_1_checkpoint_restores():
    copy = MemoryCopy()
    files = {b"1.1/manifest": "manifest-v1.bin", b"1.1/1/0": "piece-v1.bin"}
    copy.write([(key, (FIXTURES / name).read_bytes()) for key, name in files.items()], 1)
    check(shard_of(TOPOLOGY, copy))


# With the optional fields of version 1: a monitor's lost rows, each partition's clock, and the accounts.
FULLER = topology_of(
    {"binned": {"columns": ["a", {"field": "x", "bins": [1]}], "window": "10s", "where": {"a": "p"}}},
    max_lag="1m",
)


def check_fuller(shard):
    state, (account,) = state_of(shard, "binned"), shard.head.accounts.values()
    assert (state.tally.counted, state.tally.rejected, account.offered) == (13, 2, 15)
    assert list(shard.head.filtered.values()) == [3]
    assert [(window.count, window.lost_share) for window in state.outbox] == [(1, 0)]
    assert [window.lost_share for window in state.finish()] == [pytest.approx(2 / 14)]
    stuck = shard.head.progress.of("source", "id")[1]
    assert (stuck.drained, stuck.tentative, stuck.excused) == (True, True, {"source": (START + 100) * 1000})


def test_a_block_with_the_optional_fields_folds():
    shard = shard_of(FULLER)
    shard.fold((FIXTURES / "block-v1-fuller.bin").read_bytes())
    check_fuller(shard)


def test_a_checkpoint_with_the_optional_fields_restores():
    copy = MemoryCopy()
    files = {b"1.1/manifest": "manifest-v1-fuller.bin", b"1.1/1/0": "piece-v1-fuller.bin"}
    copy.write([(key, (FIXTURES / name).read_bytes()) for key, name in files.items()], 1)
    check_fuller(shard_of(FULLER, copy))


# With those of a change stream: a snapshot that may go on, and a caution.
CHANGES = topology_of({"w": {"columns": ["a", "b"], "window": "10s", "grace": "0s"}}, format="debezium")


@pytest.mark.parametrize("is_restored", [False, True])
def test_a_block_and_a_checkpoint_with_a_change_streams_fields(is_restored):
    copy = MemoryCopy()
    files = {b"1.1/manifest": "manifest-v1-changes.bin", b"1.1/1/0": "piece-v1-changes.bin"}
    copy.write([(key, (FIXTURES / name).read_bytes()) for key, name in files.items() if is_restored], 1)
    shard = shard_of(CHANGES, copy)
    if not is_restored:
        shard.fold((FIXTURES / "block-v1-changes.bin").read_bytes())
    (account,) = shard.head.accounts.values()
    assert account.cautions == {"read_again": (START * 1000, (START + 39) * 1000)} and account.knows_types
    assert shard.head.progress.of("source", "id")[0].snapshot.holds
    assert (state_of(shard, "w").tally.counted, shard.head.watermarks) == (40, {})


def test_version_2_commit_metadata_knows_a_repeat():
    # Nearer the start, fingerprints decide and the stored progress is not asked.
    offset = RECENT_RECORDS + 7
    commit = Commit(offset, (FIXTURES / "commit-v2.txt").read_text())
    position = Position.of_commit(commit, "abc", "clock")
    assert position == Position("abc", offset, 5)
    assert Position.of_commit(commit, "other", "clock") is None
    source = {"name": "shop", "db": "shop", "table": "orders", "lsn": 9, "sequence": '["8","9"]', "ts_ms": 1}
    events = [
        {"op": "c", "source": source | {"ts_ms": made}, "ts_ms": 2 * 10**12} for made in (1, 2 * 10**12)
    ]
    changes = decode(topology_of_messages(format="debezium"), events).changes
    assert position.repeat_finder.find_repeats(changes, offset + changes.positions).tolist() == [True, False]
    assert not PartitionRepeatFinder().find_repeats(changes, offset + changes.positions).any()


def test_version_1_commit_metadata_is_read():
    assert Position.of_commit(Commit(7, "1 abc clock -5"), "abc", "clock") == Position("abc", 7, -5)
    assert Position.of_commit(Commit(7, "1 abc clock -5"), "abc", "another") == Position("abc", 7)
    assert Position.of_commit(Commit(7, "1 abc clock "), "other", "clock") is None
    assert Position.of_commit(Commit(7, ""), "abc", "clock") == Position("abc", 7)


def test_any_changed_or_missing_byte_is_refused():
    intact = (FIXTURES / "block-v1.bin").read_bytes()
    for place in range(len(intact)):
        for spoilt in (intact[:place], intact[:place] + bytes([intact[place] ^ 1]) + intact[place + 1 :]):
            with pytest.raises(StoredFormatError):
                unseal("block", spoilt, Block)


def test_a_newer_version_is_refused_as_such():
    intact = (FIXTURES / "block-v1.bin").read_bytes()
    with pytest.raises(StoredFormatError, match="version 3, from a newer release"):
        unseal("block", intact[:4] + b"\3" + intact[5:], Block)
