"""One topic's polled messages into a reading: decoded, without repeated change events, with their offsets."""

import logging
from collections.abc import Callable, Mapping
from itertools import compress

import numpy as np
from confluent_kafka import Message

from indep_agent.data.columns import Mask
from indep_agent.records import Batch, MessageDecoder, RegistryUnavailable
from indep_agent.records.documents.paths import ENVELOPE, is_within
from indep_agent.settings import Settings
from indep_agent.streaming.ingest.change_streams import drop_repeats, recall, snapshot_of
from indep_agent.streaming.ingest.partitions import Position
from indep_agent.streaming.ingest.routing import TopicReading, highest
from indep_agent.streaming.kafka.clients import registry_config
from indep_agent.streaming.wire.arrays import Origins
from indep_agent.topology import Topology

log = logging.getLogger(__name__)


class TopicDecoder:
    """Decodes one topic for a topology's monitors.

    While the Schema Registry is unavailable, it calls `pause` with the seconds to wait, and tries again.
    """

    def __init__(
        self, topology: Topology, topic: str, settings: Settings, pause: Callable[[float], None]
    ) -> None:
        self._topic, self._pause = topic, pause
        self._decoder = MessageDecoder(topology, topic, registry=registry_config(settings))
        # Only a time in the row itself puts a snapshot's rows out of order.
        self._waits_for_snapshots = topology.time is not None and not is_within(topology.time.field, ENVELOPE)
        # Every name that the monitors give.
        self.fields = self._decoder.fields

    def read(
        self,
        messages: list[Message],
        origins: Origins,
        positions: Mapping[int, Position],
        drained: Mapping[int, int],
    ) -> tuple[TopicReading, list[Message]]:
        """The reading, and the messages that it covers.

        `drained` has the end offset of each partition that was read to its end.
        """
        if any(position.recalling is not None for position in positions.values()):
            messages, origins = self._after_recalling(messages, origins, positions)
        ends = dict(drained)
        for number, last in enumerate(highest(*origins, int(origins.partitions.max(initial=0)) + 1)):
            if last is not None:
                ends[number] = max(ends.get(number, 0), last + 1)
        moves = {number: (positions[number].offset, end) for number, end in ends.items()}
        finders = {number: position.repeat_finder for number, position in positions.items()}
        batch = drop_repeats(self._decoded(messages), origins, finders) if messages else None
        clocks = {number: positions[number].clock for number in moves}
        snapshots = {
            number: snapshot_of(finders[number].progress)
            for number in moves
            if self._waits_for_snapshots and finders[number].progress
        }
        gaps = {number for number in moves if positions[number].follows_gap}
        reading = TopicReading(self._topic, origins, batch, moves, (), set(drained), clocks, snapshots, gaps)
        return reading, messages

    def _after_recalling(
        self, messages: list[Message], origins: Origins, positions: Mapping[int, Position]
    ) -> tuple[list[Message], Origins]:
        """The new records. Those before a partition's position are read only for its finder."""
        is_old = np.zeros(len(messages), bool)
        for number, position in positions.items():
            own = (origins.partitions == number) & (origins.offsets < position.offset)
            if position.recalling is not None and own.any():
                position.recalling = int(origins.offsets[own][-1]) + 1
                is_old |= own
        if is_old.any():
            old_messages, old_origins = selected(messages, origins, is_old)
            finders = {number: position.repeat_finder for number, position in positions.items()}
            recall(self._decoded(old_messages), old_origins, finders)
        return selected(messages, origins, ~is_old)

    def _decoded(self, messages: list[Message]) -> Batch:
        seconds = 0.25
        while True:
            try:
                return self._decoder.decode(messages)
            except RegistryUnavailable as error:
                log.warning("Waiting for the Schema Registry: %s", error)
                self._pause(seconds)
                seconds = min(2 * seconds, 10)


def selected(messages: list[Message], origins: Origins, mask: Mask) -> tuple[list[Message], Origins]:
    """Some of the messages, with their origins."""
    return list(compress(messages, mask)), Origins(*(array[mask] for array in origins))
