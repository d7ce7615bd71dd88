"""Records that cannot be used go whole to the rejected topic, with the reason in their headers."""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import msgspec
from confluent_kafka import KafkaError, KafkaException, Message, Producer

from indep_agent.records import Rejection
from indep_agent.settings import Settings
from indep_agent.status import WorkerStatus
from indep_agent.streaming.kafka.cluster import ClusterError
from indep_agent.streaming.kafka.sender import (
    drain,
    enqueue,
    is_throttling,
    reliable_producer,
    wait_out_throttling,
)
from indep_agent.streaming.kafka.topics import MAX_REJECTED_BYTES
from indep_agent.streaming.throttle import Throttle

log = logging.getLogger(__name__)

_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
_KEPT_BYTES = 10_000
_NOTED_MONITORS = 100
_LOGGED_MONITORS = 5

_Rejected = tuple[Message, Rejection]


class Rejects:
    """Writes rejected records to their topic, counts them, and logs an example now and then."""

    def __init__(
        self, settings: Settings, topic: str, status: WorkerStatus, abandon: threading.Event
    ) -> None:
        self._settings = settings
        self._topic = topic
        self._status = status
        self._abandon = abandon
        self._throttle = Throttle()

    @cached_property
    def _producer(self) -> Producer:
        # Small batches, so that a record too large for the topic takes few others down with it.
        limits = {"message.max.bytes": MAX_REJECTED_BYTES, "batch.size": 250_000}
        return reliable_producer(
            self._settings, {**limits, "queue.buffering.max.kbytes": 2 * MAX_REJECTED_BYTES // 1024}
        )

    def write(self, messages: Sequence[Message], rejections: Sequence[Rejection]) -> None:
        """Write the rejected messages, and return once Kafka has them all."""
        if not rejections:
            return
        rejections = _one_for_each_record(rejections)
        rejected = [(messages[rejection.position], rejection) for rejection in rejections]
        for entry in self._send(rejected, whole=True):
            if self._send([entry], whole=True) and self._send([entry], whole=False):
                raise ClusterError(f"The topic {self._topic!r} refuses even small messages as too large.")
        counts = Counter(self._status.rejected) + Counter(rejection.reason for rejection in rejections)
        self._status.rejected = dict(counts)
        firsts = {(entry[1].reason, entry[1].monitors): entry for entry in reversed(rejected)}
        for message, rejection in firsts.values():
            self._warn(message, rejection)

    def _send(self, rejected: list[_Rejected], *, whole: bool) -> list[_Rejected]:
        """Returns those that Kafka found too large."""
        too_large: list[_Rejected] = []
        throttled: list[_Rejected] = []
        failures: list[KafkaError] = []

        def delivered(entry: _Rejected, error: KafkaError | None, _: Message | None) -> None:
            if error is not None and error.code() in _TOO_LARGE:
                too_large.append(entry)
            elif error is not None and is_throttling(error):
                throttled.append(entry)
            elif error is not None:
                failures.append(error)

        while rejected:
            for entry in rejected:
                try:
                    message = {**_copy(*entry, whole=whole), "on_delivery": partial(delivered, entry)}
                    enqueue(self._producer, self._abandon, self._topic, **message)
                except KafkaException as error:
                    delivered(entry, error.args[0], None)
            drain(self._producer, self._abandon)
            if failures:
                raise ClusterError(f"Cannot write to the topic {self._topic!r}: {failures[0].str()}")
            rejected, throttled = throttled, []
            if rejected:
                wait_out_throttling(self._abandon)
        return too_large

    def _warn(self, message: Message, rejection: Rejection) -> None:
        # Asked for every monitor, so that the losses of one cannot hide those of another.
        if sum(self._throttle.allows((rejection.reason, monitor)) for monitor in rejection.monitors):
            log.warning(
                "Rejected %s[%s] offset %s as %s: %s It is lost to %s. So far %d like it are in %s.",
                message.topic(),
                message.partition(),
                message.offset(),
                rejection.reason,
                rejection.detail,
                _listed(rejection.monitors),
                self._status.rejected[rejection.reason],
                self._topic,
            )


def _one_for_each_record(rejections: Sequence[Rejection]) -> list[Rejection]:
    """The first rejection of each record, naming the monitors of all its rejections."""
    firsts: dict[int, Rejection] = {}
    for rejection in rejections:
        if (first := firsts.setdefault(rejection.position, rejection)) is not rejection:
            monitors = tuple(sorted({*first.monitors, *rejection.monitors}))
            firsts[rejection.position] = first._replace(monitors=monitors)
    return list(firsts.values())


@lru_cache(maxsize=64)
def _monitors_note(monitors: tuple[str, ...]) -> str:
    """The names as a JSON list. A long one is cut, and ends with the number of those left out."""
    rest = [len(monitors) - _NOTED_MONITORS] if len(monitors) > _NOTED_MONITORS else []
    return msgspec.json.encode([*monitors[:_NOTED_MONITORS], *rest]).decode()


def _listed(monitors: tuple[str, ...]) -> str:
    rest = f" and {len(monitors) - _LOGGED_MONITORS:,} more" if len(monitors) > _LOGGED_MONITORS else ""
    return ", ".join(map(repr, monitors[:_LOGGED_MONITORS])) + rest


def _copy(message: Message, rejection: Rejection, *, whole: bool) -> dict[str, Any]:
    notes = {
        "reason": rejection.reason,
        "detail": rejection.detail,
        "monitors": _monitors_note(rejection.monitors),
        "topic": message.topic(),
        "partition": message.partition(),
        "offset": message.offset(),
        # Not the copy's own timestamp: an old one would have it deleted at once.
        "timestamp": message.timestamp()[1],
    }
    key, value = message.key(), message.value()
    if not whole:
        notes["truncated"] = len(message)
        key, value = key and key[:_KEPT_BYTES], value and value[:_KEPT_BYTES]
    headers = [(f"indep.{name}", str(note).encode(errors="replace")) for name, note in notes.items()]
    return {"key": key, "value": value, "headers": [*(_own_headers(message) if whole else ()), *headers]}


def _own_headers(message: Message) -> Any:
    try:
        return message.headers() or ()
    except (UnicodeDecodeError, SystemError):
        # The client cannot hand over a header whose name is not UTF-8.
        return ()
