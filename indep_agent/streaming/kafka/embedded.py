"""The limits of the embedded broker, and the wait that keeps a writer within them."""

import threading
from collections import defaultdict, deque
from collections.abc import Callable, Mapping

from confluent_kafka import KafkaException

from indep_agent.streaming.kafka.cluster import Partition
from indep_agent.streaming.kafka.sender import Abandoned

# Of the 5 MB that the embedded broker keeps of a partition, what one writer may have unread there.
EMBEDDED_UNREAD_BYTES = 1_500_000
EMBEDDED_MESSAGE_BYTES = 400_000


class UnreadLimit:
    """Limits the unread bytes that a writer has in each partition of the embedded broker.

    That broker silently drops its oldest messages, read or not. `read_up_to` gives the readers' offsets.
    """

    def __init__(self, read_up_to: Callable[[list[Partition]], Mapping[Partition, int]], limit: int) -> None:
        self._read_up_to = read_up_to
        self._limit = limit
        self._unread: dict[Partition, deque[tuple[int, int]]] = defaultdict(deque)
        self._bytes: dict[Partition, int] = defaultdict(int)

    def wrote(self, partition: Partition, offset: int, size: int) -> None:
        """Note a message that is not yet read."""
        self._unread[partition].append((offset, size))
        self._bytes[partition] += size

    def has_room(self) -> bool:
        """Whether every partition can take more."""
        if full := self._full():
            try:
                reached = self._read_up_to(full)
            except KafkaException:
                return False
            for partition, offset in reached.items():
                unread = self._unread[partition]
                while unread and unread[0][0] < offset:
                    self._bytes[partition] -= unread.popleft()[1]
        return not self._full()

    def wait_for_room(self, abandon: threading.Event) -> None:
        """Return once it has room, or raise Abandoned."""
        while not self.has_room():
            if abandon.wait(0.1):
                raise Abandoned

    def _full(self) -> list[Partition]:
        return [partition for partition, size in self._bytes.items() if size > self._limit]
