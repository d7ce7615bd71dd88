"""Silences, which hold notifications back. They live in a compacted topic, with one key for each monitor.

`indep-agent silence` creates the topic and writes to it. Workers only read it, and do without it until then.
"""

import time
from contextlib import suppress

import msgspec
from confluent_kafka import KafkaException

from indep_agent.errors import IndepError, StoredFormatError
from indep_agent.frames import Frame
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.units import SECOND

_FRAME = Frame(version=1, magic=b"INDQ", checksum="before")


class Silence(msgspec.Struct, frozen=True):
    """No notifications for a monitor or a `pairs` entry, or with None for any, until an epoch millisecond.

    It replaces the earlier one for the same name, so one that has run out lifts that.
    """

    monitor: str | None
    until: int

    def to_bytes(self) -> bytes:
        """Its value in the topic."""
        return _FRAME.seal(msgspec.msgpack.encode(self))

    @classmethod
    def from_bytes(cls, value: bytes) -> "Silence":
        """What `to_bytes` gave, or a StoredFormatError."""
        return _FRAME.unpack(value, cls, "silence")


def silences_topic(topology: str) -> str:
    """The topic that holds a topology's silences."""
    return f"{topology}-indep-silences"


class Silences:
    """A topology's silences, as far as they have been read."""

    def __init__(self, cluster: Cluster, topology: str) -> None:
        self._cluster, self._topic = cluster, silences_topic(topology)
        self._until: dict[str | None, int] = {}
        # The topic's id and end offset when it was last read.
        self._read_to: object = None

    def active(self) -> dict[str | None, int]:
        """When each silence ends, of those that have not yet."""
        return {name: until for name, until in self._until.items() if until > time.time() * SECOND}

    def refresh(self) -> None:
        """Read the topic again if it has changed."""
        if not (found := self._cluster.describe([self._topic])):
            self._until, self._read_to = {}, None
            return
        ends = self._cluster.ends([(self._topic, 0)])
        if not ends or (position := (found[self._topic].id, ends)) == self._read_to:
            return
        until = {}
        for messages in TopicHistory(self._cluster, self._topic).read():
            for message in messages:
                # What cannot be read silences nothing.
                with suppress(StoredFormatError):
                    silence = Silence.from_bytes(message.value() or b"")
                    until[silence.monitor] = silence.until
        self._until, self._read_to = until, position

    def try_to_refresh(self) -> None:
        """As `refresh`, but what is known stands if Kafka does not answer or denies the topic."""
        with suppress(IndepError, KafkaException):
            self.refresh()
