"""Bytes written by version 1. They are never written again: every later release must open them."""

from pathlib import Path

import pytest

from indep_agent.errors import StoredFormatError
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.ingest.source import Position
from indep_agent.streaming.kafka.cluster import Commit
from indep_agent.streaming.wire.blocks import Block
from indep_agent.streaming.wire.framing import unseal
from tests.support.kafka_blocks import START, shard_of, state_of, topology_of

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
    with pytest.raises(StoredFormatError, match="version 2, from a newer release"):
        unseal("block", intact[:4] + b"\2" + intact[5:], Block)
