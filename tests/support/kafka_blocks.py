"""Blocks and shards with no broker between them, for tests of the formats and of the fold's logic."""

import json

import numpy as np
from confluent_kafka import Message

from indep_agent.records import MessageDecoder
from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.shard import Shard
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.ingest.routing import Router, TopicReading
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.streaming.wire.blocks import TopicView, routes_by_shard
from indep_agent.topology import parse_topology

START = 1_700_000_000


def topology_of(monitors, **settings):
    return parse_topology({"name": "t", "topics": ["source"], "time": "t", "monitors": monitors, **settings})


def routed_of(
    topology,
    logs,
    ranges,
    *,
    quiet=(),
    barren=(),
    drained=(),
    clocks=None,
    topic_id="id",
    max_bytes=900_000,
    shards=1,
    is_backfill=False,
):
    """What a poll sends to the shards. `logs` has each partition's records, and `ranges` those read.

    `clocks` is a dict in which ingest remembers event times from one poll to the next.
    """
    read = [(partition, offset) for partition, (start, end) in ranges.items() for offset in range(start, end)]
    messages = [Message(value=json.dumps(logs[partition][offset]).encode()) for partition, offset in read]
    origins = Origins(*np.array(read, np.int64).reshape(-1, 2).T)
    batch = MessageDecoder(topology, "source").decode(messages) if messages else None
    views = {"source": TopicView(topic_id, [len(log) for log in logs], list(quiet))}
    clocks = {} if clocks is None else clocks
    reading = TopicReading("source", origins, batch, ranges, barren, drained, dict(clocks))
    routed = list(Router(topology, shards, max_bytes, is_backfill=is_backfill).route(reading, views))
    clocks |= routed[-1].clocks
    return routed


def blocks_of(*arguments, **keywords):
    return [routed.blocks[0] for routed in routed_of(*arguments, **keywords)]


def shard_of(topology, copy=None, generation=1):
    return Shard(topology, routes_by_shard(topology, 1)[0], Changelog(copy or MemoryCopy(), generation), 1)


def entries_of(checkpoint):
    return [*checkpoint.pieces, checkpoint.manifest, *((key, None) for key in checkpoint.garbage)]


def save(shard):
    copy = shard.changelog.copy
    copy.write(entries_of(shard.checkpoint()), 0)
    return copy


def state_of(shard, name):
    return next((state for state in shard.monitors.states.values() if state.name == name), None)


class Stream:
    """A source topic, one worker's ingest and one shard."""

    def __init__(self, topology, partitions):
        self.topology, self.shard = topology, shard_of(topology)
        self._logs, self._clocks = [[] for _ in range(partitions)], {}

    def read(self, records, *, unread=(), **keywords):
        """Append records, given by partition, and fold them. The `unread` partitions have more to come."""
        ranges = {}
        for number, new in records.items():
            ranges[number] = len(self._logs[number]), len(self._logs[number]) + len(new)
            self._logs[number] += new
        logs = [log + [None] * (number in unread) for number, log in enumerate(self._logs)]
        for block in blocks_of(self.topology, logs, ranges, clocks=self._clocks, **keywords):
            self.shard.fold(block)
