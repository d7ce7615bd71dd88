"""What a window says that it lacks, from records through blocks to its own record."""

import pytest

from tests.support.estimates import refreshed
from tests.support.kafka_blocks import START, Stream, save, shard_of, state_of, topology_of

BINNED = {"columns": ["a", {"field": "x", "bins": [1]}], "window": "10s", "grace": "0s"}


def good(seconds, **fields):
    return [{"a": n % 2, "x": n % 3, "t": START + second, **fields} for second in seconds for n in range(10)]


def losses(stream, name):
    """For each closed window, its lost share and whether it warns of it."""
    outbox = state_of(stream.shard, name).outbox
    return [(round(record.lost_share, 3), "are missing" in "".join(record.warnings)) for record in outbox]


@pytest.mark.parametrize(
    ("bad", "neighbour_share"),
    [({"a": 1, "x": "text", "t": START + 12}, 0), ({"a": 1, "x": 1, "t": "soon"}, 0.2), ("junk", 0.2)],
)
def test_rejected_records_are_charged_to_their_own_window_and_monitor(bad, neighbour_share):
    stream = Stream(topology_of({"binned": BINNED, "plain": BINNED | {"columns": ["a", "x"]}}), 1)
    stream.read({0: [*good(range(13)), *[bad] * 20, *good(range(13, 18))]})
    stream.shard = shard_of(stream.topology, save(stream.shard))
    stream.read({0: [bad] * 5})
    stream.read({0: good(range(18, 31))})
    assert losses(stream, "binned") == [(0, False), (0.2, True), (0, False)]
    assert losses(stream, "plain")[1] == (neighbour_share, bool(neighbour_share))
    assert "25 were rejected" in state_of(stream.shard, "binned").outbox[1].warnings[-1]


def test_a_rare_filter_is_charged_only_its_share_of_unreadable_records():
    stream = Stream(topology_of({"rare": BINNED | {"where": {"kind": "rare"}}}), 1)
    log = [*good(range(5), kind="rare"), "junk", *good(range(5, 10), kind="rare")]
    stream.read({0: [*log, *[good([9])[0], "junk"] * 99, *good([10])]})
    assert losses(stream, "rare") == [(0.01, False)]
    assert state_of(stream.shard, "rare").tally.rejected == 100


def test_late_records_are_charged_to_the_open_windows_that_lack_them_or_else_to_the_present():
    sliding = BINNED | {"window": "20s", "slide": "10s"}
    stream = Stream(topology_of({"tumbling": BINNED, "sliding": sliding}), 1)
    stream.read({0: good(range(25))})
    stream.read({0: good([15] * 5)})
    stream.read({0: good(range(25, 41))})
    assert losses(stream, "tumbling") == [(0, False), (0, False), (0.333, True), (0, False)]
    assert losses(stream, "sliding") == [(0, False), (0, False), (0.2, True), (0, False)]


def test_the_last_closed_window_keeps_its_warning_once_its_panes_are_gone():
    stream = Stream(topology_of({"binned": BINNED}), 1)
    stream.read({0: [*good(range(9)), *["junk"] * 10, *good([10])]})
    state = state_of(shard_of(stream.topology, save(stream.shard)), "binned")
    assert state.latest() == state.outbox
    assert state.latest()[0].lost_share == 0.1


def test_a_whole_stream_monitor_that_loses_everything_from_some_point_says_so():
    stream = Stream(topology_of({"whole": {"columns": BINNED["columns"]}}), 1)
    stream.read({0: good([0])})
    refreshed(state_of(stream.shard, "whole"))
    stream.read({0: good(range(3), x="text")})
    (record,) = refreshed(state_of(stream.shard, "whole"))
    assert (record.count, record.lost_share) == (10, 0.75)
