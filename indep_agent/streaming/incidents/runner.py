"""The thread that gathers a topology's incidents and notifies, while this worker owns shard 0.

It only reads what the shards have published, so nothing that goes wrong here can hold up the counting.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress

import msgspec
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from indep_agent.errors import IndepError
from indep_agent.incidents.courier import Courier
from indep_agent.incidents.gathering import Gatherer, News
from indep_agent.incidents.record import within_limits
from indep_agent.incidents.suspects import Reading
from indep_agent.incidents.targets import Target
from indep_agent.monitoring.record import AlertEvent
from indep_agent.streaming.history.reader import TopicHistory, lone_consumer
from indep_agent.streaming.incidents import stored
from indep_agent.streaming.incidents.horizon import (
    ReadingUpTo,
    ends_of,
    histories_of,
    latest_times,
    source_topics,
)
from indep_agent.streaming.incidents.ownership import Ownership
from indep_agent.streaming.incidents.silences import Silences
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS, ClusterError, is_same_topic, partitions_of
from indep_agent.streaming.kafka.sender import reliable_producer
from indep_agent.streaming.kafka.topics import create_topics
from indep_agent.streaming.throttle import Throttle
from indep_agent.units import MIB, SECOND

log = logging.getLogger(__name__)

_STEP_SECONDS = 0.2
_RETRY_SECONDS = 5
_WRITE_SECONDS = 20
_MOST_UNPUBLISHED = 10_000
_MAX_STATE_BYTES = 64 * MIB
# A new owner reads this many estimates of each partition again, for the evidence on alerts that wait.
_RECENT_ESTIMATES = 10_000
_SILENCES_SECONDS = 2
_TOPICS_SECONDS = 5

_decode_alert = msgspec.json.Decoder(AlertEvent).decode
_decode_reading = msgspec.json.Decoder(Reading).decode


@contextmanager
def gathering_incidents(job: Job, targets: Sequence[Target]) -> Iterator[None]:
    """Stand by until the block ends, and gather incidents whenever this worker owns shard 0."""
    runner = _IncidentRunner(job, targets)
    thread = threading.Thread(target=runner.run, name="incidents", daemon=True)
    thread.start()
    threading.Thread(target=runner.watch_ownership, name="ownership", daemon=True).start()
    try:
        yield
    finally:
        runner.stopping.set()
        thread.join(REQUEST_SECONDS)


class _IncidentRunner:
    """Waits to own shard 0, gathers incidents until it no longer does, and starts over after a failure."""

    def __init__(self, job: Job, targets: Sequence[Target]) -> None:
        self._job, self._targets = job, targets
        self.stopping = threading.Event()
        self._ownership = Ownership(job.status, job.cluster.settings.session_timeout / SECOND)
        # Set when ownership lapses, however briefly: another worker may then have moved the state on.
        self._lost_ownership = threading.Event()
        self._histories: list[TopicHistory] | None = None
        self._silences, self._silences_read_at = Silences(job.cluster, job.topology.name), -math.inf
        # Taken before the worker says that it runs, so that whatever is sent after that counts as new.
        with suppress(IndepError, KafkaException):
            self._histories = histories_of(job.cluster, job.topology)

    def run(self) -> None:
        status, throttle = self._job.status, Throttle()
        while not self.stopping.wait(_STEP_SECONDS):
            self._show_silences()
            self._lost_ownership.clear()
            if not self._is_owner():
                status.incidents, status.undelivered, status.incident_troubles = None, 0, ()
                continue
            try:
                with ExitStack() as stack:
                    owned = _OwnedIncidents(
                        self._job, self._targets, self._histories, self._silences, self._is_owner, stack
                    )
                    while self._is_owner():
                        owned.step()
                        self._show_silences()
            except Exception as error:
                known = isinstance(error, IndepError | KafkaException)
                cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
                status.incident_troubles = (f"Incidents are not being published: {cause}",)
                if throttle.allows():
                    log.error("%s", *status.incident_troubles, exc_info=not known)
                self.stopping.wait(_RETRY_SECONDS)

    def watch_ownership(self) -> None:
        """Check ownership on a thread of its own, so that a long wait for Kafka is not taken for a freeze."""
        while not self.stopping.wait(_STEP_SECONDS):
            self._is_owner()

    def _show_silences(self) -> None:
        """Every worker follows the silences, for its page."""
        if time.monotonic() >= self._silences_read_at + _SILENCES_SECONDS:
            self._silences.try_to_refresh()
            self._job.status.silences, self._silences_read_at = self._silences.active(), time.monotonic()

    def _is_owner(self) -> bool:
        if self.stopping.is_set() or not self._ownership.holds():
            self._lost_ownership.set()
        return not self._lost_ownership.is_set()


class _OwnedIncidents:
    """The incidents while this worker owns them: from loading their state until shard 0 moves or it fails."""

    def __init__(
        self,
        job: Job,
        targets: Sequence[Target],
        histories: list[TopicHistory] | None,
        silences: Silences,
        is_owner: Callable[[], bool],
        stack: ExitStack,
    ) -> None:
        self._silences, self._is_owner = silences, is_owner
        self._publish_errors: tuple[str, ...] = ()
        self._retry_publish_at = 0.0
        self._job, topology, settings = job, job.topology, job.cluster.settings
        self._state_topic = stored.state_topic(topology.name)
        if topology.incidents_topic in (*topology.topics, topology.estimates_topic):
            raise ClusterError(f"the topic {topology.incidents_topic!r} has another use. Change 'name'.")
        compacted = {
            "cleanup.policy": "compact",
            "segment.ms": str(600 * SECOND),
            "max.message.bytes": str(_MAX_STATE_BYTES),
        }
        create_topics(job.cluster, {topology.incidents_topic: (1, {}), self._state_topic: (1, compacted)})
        self._producer = reliable_producer(
            settings, {"message.max.bytes": _MAX_STATE_BYTES, "message.timeout.ms": _WRITE_SECONDS * SECOND}
        )
        self._state, self._saved = stored.read(job.cluster, topology.name)
        was_reset = bool(self._saved) and not is_same_topic(self._state.changelog_id, job.layout.changelog_id)
        self._state.changelog_id = job.layout.changelog_id
        is_first_run = was_reset or not self._saved
        if is_first_run:
            self._note_history(histories_of(job.cluster, topology) if histories is None else histories)
        self._history = ReadingUpTo(job, self._state.history)
        # What came while no worker ran, or lies in a topic that has been added. Notifications wait for it.
        self._backlog: ReadingUpTo | None = None
        self._known_topics = source_topics(job.cluster, topology) if is_first_run else set()
        self._hold_for_new_topics()
        self._topics_checked_at, self._without_topics = -math.inf, set[str]()
        self._consumer = stack.enter_context(closing(lone_consumer(settings, f"{topology.name}-page")))
        self._assign()
        # Long enough for another worker to take over a dead one's shards.
        patience = (3 * settings.session_timeout + topology.publish_every) / SECOND
        self._gatherer = Gatherer(topology, self._state.gathered, patience, settings.public_url)
        self._courier = stack.enter_context(closing(Courier(targets, is_owner)))
        self._courier.resume(self._state.undelivered, self._state.targets)
        self._state.targets = [target.key for target in targets]
        news = self._gatherer.start_over() if was_reset else []
        news += self._gatherer.remove(
            lambda alert: alert.monitor not in topology.monitors, "The monitor was removed or renamed."
        )
        self.commit(news)

    def step(self) -> None:
        """Read what has been published, and act on it."""
        offsets = dict(self._state.offsets)
        for message in self._consumer.consume(5_000, _STEP_SECONDS):
            if message.error() is None:
                self._take(message)
        state, status = self._state, self._job.status
        held = len(state.gathered.held)
        if held:
            # A silence holds from the moment that its command returns.
            self._silences.try_to_refresh()
        self._gatherer.silenced = self._job.topology.monitors_among(self._silences.active())
        # While alerts still come, more of the same windows may be on their way.
        is_flowing = offsets != state.offsets and not self._has_every_alert()
        if not (is_replaying := not self._history.is_done()):
            state.history = []
        news = [] if is_flowing else self._gatherer.advance(time.monotonic(), replaying=is_replaying)
        news += self._follow_topics()
        if self._backlog is None and any(each.notify for each in news):
            self._hold_for_new_topics()
        is_quiet = not (news or held or is_flowing)
        if self._backlog and ((self._backlog.is_done() and is_quiet) or self._backlog.is_overdue()):
            self._backlog = None
            self._courier.release()
        has_changed = held != len(state.gathered.held) or self._courier.undelivered() != state.undelivered
        if news or has_changed or (state.unpublished and time.monotonic() >= self._retry_publish_at):
            self.commit(news)
        latest = (incident.latest for incident in state.gathered.incidents)
        status.incidents = tuple(event for event in latest if event.status == "firing")
        status.undelivered = len(state.undelivered)
        status.incident_troubles = self._publish_errors + tuple(
            f"Cannot reach {name}; still trying." for name in self._courier.failing
        )

    def commit(self, news: Sequence[News]) -> None:
        """The commit protocol. A crash between any two steps loses nothing, and a repeat is identical.

        1. Store the incidents with the alerts' offsets, the events to publish and the notices to deliver.
        2. Publish the events, and hand the notices to the courier.
        3. Store that they are published. Each delivery is stored by a later commit.
        """
        if not self._is_owner():
            return
        state = self._state
        notices = [notice for each in news for notice in self._courier.address(*each)]
        state.unpublished += [each.event for each in news]
        state.undelivered = self._courier.undelivered() + notices
        del state.unpublished[:-_MOST_UNPUBLISHED]
        self._save()
        self._courier.add(notices, hold=self._backlog is not None)
        for event, audience, _ in news:
            level = logging.WARNING if event.status == "firing" and audience else logging.INFO
            log.log(level, "Incident %s is %s: %s", event.id, event.status, event.message)
        if state.unpublished and time.monotonic() >= self._retry_publish_at:
            self._publish()

    def _publish(self) -> None:
        """Publish the waiting events. If the topic refuses them they wait, but notifications still go out."""
        encode = msgspec.json.encode
        # An earlier release may have left an event that is too large for the topic.
        events = map(within_limits, self._state.unpublished)
        entries = [(encode([event.id, event.status]), encode(event)) for event in events]
        try:
            self._write(self._job.topology.incidents_topic, entries)
        except (ClusterError, KafkaException) as error:
            if not self._publish_errors:
                log.error("Incidents are not being published: %s", error)
            self._publish_errors = (f"Incidents are not being published: {error}",)
            self._retry_publish_at = time.monotonic() + _RETRY_SECONDS
        else:
            self._state.unpublished, self._publish_errors = [], ()
            if self._is_owner():
                self._save()

    def _take(self, message: Message) -> None:
        """Hand an alert or an estimate to the gatherer."""
        is_alert = message.topic() == self._job.topology.alerts_topic
        # Other programs can write to these topics too, so what makes no sense is skipped.
        with suppress(ValueError, RecursionError, IndepError):
            if is_alert:
                self._state.offsets[message.partition() or 0] = (message.offset() or 0) + 1
                self._gatherer.note_alert(_decode_alert(message.value() or b""))
            elif (reading := _decode_reading(message.value() or b"")).topology == self._job.topology.name:
                self._gatherer.note_reading(reading, time.monotonic())

    def _hold_for_new_topics(self) -> None:
        """Have notifications wait until the source topics that this owner has not met yet have been read."""
        cluster = self._job.cluster
        with suppress(IndepError, KafkaException):
            if new := source_topics(cluster, self._job.topology) - self._known_topics:
                self._backlog = ReadingUpTo(
                    self._job, ends_of([TopicHistory(cluster, topic) for topic in new])
                )
                self._known_topics |= new

    def _has_every_alert(self) -> bool:
        """Whether the alerts topic has been read to its end."""
        topic = self._job.topology.alerts_topic
        return all(
            offset >= self._consumer.get_watermark_offsets(TopicPartition(topic, number), cached=True)[1]
            for number, offset in self._state.offsets.items()
        )

    def _follow_topics(self) -> list[News]:
        """End the alerts of monitors whose topics have all been deleted, since no window will close there."""
        topology, now = self._job.topology, time.monotonic()
        if now < self._topics_checked_at + _TOPICS_SECONDS or not self._state.gathered.incidents:
            return []
        self._topics_checked_at = now
        try:
            topics = source_topics(self._job.cluster, topology)
        except (IndepError, KafkaException):
            return []
        monitors = {alert.monitor for each in self._state.gathered.incidents for alert in each.alerts}
        without = {
            name
            for name in monitors & topology.monitors.keys()
            if not any(topology.reads(topic, name) for topic in topics)
        }
        # One answer is not trusted: a broker that has just started may not know every topic.
        gone, self._without_topics = without & self._without_topics, without
        # That no records come is what `stale` says, so it goes on.
        return self._gatherer.remove(
            lambda alert: alert.monitor in gone and alert.kind != "stale", "Its topic was deleted."
        )

    def _note_history(self, histories: list[TopicHistory]) -> None:
        """On a first run, or after a reset, note where the history ends."""
        job, state = self._job, self._state
        state.history = ends_of(histories)
        state.gathered.horizons = latest_times(job.topology, histories)
        state.gathered.horizon = max(state.gathered.horizons.values(), default=None)

    def _assign(self) -> None:
        """Have the consumer read the alerts from the stored offsets, and the most recent estimates."""
        cluster, topology, state = self._job.cluster, self._job.topology, self._state
        alerts = cluster.describe([topology.alerts_topic])
        if not alerts:
            raise ClusterError(f"the topic {topology.alerts_topic!r} is gone.")
        if not is_same_topic(state.alerts_id, alerts[topology.alerts_topic].id):
            state.offsets = {}
        state.alerts_id = alerts[topology.alerts_topic].id
        estimates = TopicHistory(cluster, topology.estimates_topic)
        self._consumer.assign(
            [
                TopicPartition(topic, at, state.offsets.get(at, OFFSET_BEGINNING))
                for topic, at in partitions_of(alerts.items())
            ]
            + [
                TopicPartition(estimates.topic, at, max(span.stop - _RECENT_ESTIMATES, span.start))
                for at, span in estimates.stretches.items()
            ]
        )

    def _save(self) -> None:
        if (value := stored.dump(self._state)) != self._saved:
            self._write(self._state_topic, [(b"state", value)])
            self._saved = value

    def _write(self, topic: str, entries: Sequence[tuple[bytes, bytes]]) -> None:
        """Everything goes to the first partition, and so stays in order."""
        errors: list[KafkaError | None] = []
        for key, value in entries:
            self._producer.produce(topic, value, key, partition=0, on_delivery=lambda e, _: errors.append(e))
        self._producer.flush()
        for error in filter(None, errors):
            raise ClusterError(f"cannot write to the topic {topic!r}: {error.str()}")
