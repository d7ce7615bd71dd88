"""The admin client: connecting to Kafka, and looking up topics and offsets."""

import ctypes
import logging
import sys
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any, NamedTuple

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, OffsetSpec

from indep_agent.errors import IndepError
from indep_agent.settings import Settings
from indep_agent.streaming.kafka.clients import librdkafka_config, tls_context
from indep_agent.streaming.kafka.properties import check_properties
from indep_agent.streaming.kafka.tokens import kafka_tokens
from indep_agent.streaming.throttle import Throttle
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

# A topic's name and a partition's number.
Partition = tuple[str, int]

REQUEST_SECONDS = 3.0
# The id of every topic on a cluster that has no topic ids, such as Kafka before 2.8.
ZERO_TOPIC_ID = "A" * 22
# The versions of confluent-kafka that are known to leak the id of every topic that they describe.
_LEAKS_TOPIC_IDS = version("confluent-kafka").startswith("2.16.")


class ClusterError(IndepError):
    """Kafka cannot be reached, or refuses something that the worker needs."""


class TopicInfo(NamedTuple):
    """A topic's id, and how many partitions and copies it has."""

    # Differs when a topic is deleted and created again. Empty on the embedded broker.
    id: str
    partitions: int
    replicas: int = 1


class Commit(NamedTuple):
    """A group's committed offset in one partition."""

    offset: int
    metadata: str


class Cluster:
    """A connection to Kafka for look-ups, safe to share between threads. A ClusterError says why it failed.

    A look-up that cannot be answered just now raises KafkaException, unless its method says otherwise.
    """

    def __init__(self, settings: Settings) -> None:
        tls_context(settings)
        check_properties(settings)
        if settings.sasl_mechanism == "OAUTHBEARER":
            kafka_tokens(settings).first(settings.connect_timeout / SECOND)
        self.settings = settings
        self._errors = errors = _ConnectionErrors()
        self.admin = self._new_admin()
        # By group, the consumer that looks up its commits.
        self._consumers: dict[str, Consumer] = {}
        deadline = time.monotonic() + settings.connect_timeout / SECOND
        while True:
            try:
                metadata = self.admin.list_topics(timeout=1)
                break
            except KafkaException:
                self.admin.poll(0)
                if errors.is_final or time.monotonic() > deadline:
                    raise ClusterError(errors.explain(settings)) from None
        errors.logged = True
        # librdkafka's mock cluster has no topic administration, and keeps about 5 MB of each partition.
        self.embedded = (metadata.cluster_id or "").startswith("mockCluster")
        self.advertised = sorted(f"{broker.host}:{broker.port}" for broker in metadata.brokers.values())

    def topic_names(self) -> list[str]:
        """The name of every topic."""
        with self._admin_client() as admin:
            return list(admin.list_topics(timeout=REQUEST_SECONDS).topics)

    def describe(self, topics: Collection[str]) -> dict[str, TopicInfo]:
        """Those of the topics that exist. The embedded broker creates any that it is asked about."""
        with self._admin_client() as admin:
            if self.embedded:
                listed = {topic: admin.list_topics(topic, REQUEST_SECONDS).topics[topic] for topic in topics}
                return {topic: TopicInfo("", len(entry.partitions)) for topic, entry in listed.items()}
            found = {}
            answers = admin.describe_topics(TopicCollection(list(topics)), request_timeout=REQUEST_SECONDS)
            for topic, answer in answers.items():
                try:
                    description = answer.result()
                    partitions = description.partitions
                    found[topic] = TopicInfo(
                        _take_topic_id(description),
                        len(partitions),
                        len(partitions[0].replicas) if partitions else 0,
                    )
                except KafkaException as error:
                    if code_of(error) == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                        raise ClusterError(f"Kafka denies this user access to the topic {topic!r}.") from None
                    if code_of(error) != KafkaError.UNKNOWN_TOPIC_OR_PART:
                        raise
            return found

    def starts(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The first offset of each partition, leaving out any that cannot be reached."""
        return self._offsets(partitions, OffsetSpec.earliest(), IsolationLevel.READ_UNCOMMITTED)

    def ends(self, partitions: Collection[Partition], *, stable: bool = False) -> dict[Partition, int]:
        """The offset after each partition's last, or with `stable` that of its first open transaction."""
        isolation = IsolationLevel.READ_COMMITTED if stable else IsolationLevel.READ_UNCOMMITTED
        return self._offsets(partitions, OffsetSpec.latest(), isolation)

    def committed(self, group: str, partitions: Collection[Partition]) -> dict[Partition, Commit]:
        """A group's commits, for those of the partitions that have one."""
        if not partitions:
            return {}
        # librdkafka's admin client ends the process if a broker answers that it is not the coordinator, as
        # it may after any outage. A consumer does not, and this one never joins the group.
        if (consumer := self._consumers.get(group)) is None:
            config = {**self._config(), "group.id": group, "enable.auto.commit": False}
            consumer = self._consumers[group] = Consumer(config)
        try:
            found = consumer.committed([TopicPartition(*each) for each in partitions], REQUEST_SECONDS)
        except KafkaException as error:
            self._consumers.pop(group, None)
            # A refusal to name the coordinator comes as an event, and the request only times out.
            events = (event.error() for event in iter(lambda: consumer.poll(0.05), None))
            codes = {code_of(error), *(each.code() for each in events if each)}
            if KafkaError.GROUP_AUTHORIZATION_FAILED in codes:
                raise ClusterError(f"Kafka denies this user access to the group {group!r}.") from None
            raise
        consumer.poll(0)
        for entry in found:
            if entry.error:
                raise KafkaException(entry.error)
        return {
            (entry.topic, entry.partition): Commit(entry.offset, entry.metadata or "")
            for entry in found
            if entry.offset >= 0
        }

    def _offsets(
        self, partitions: Collection[Partition], which: OffsetSpec, isolation: IsolationLevel
    ) -> dict[Partition, int]:
        found: dict[Partition, int] = {}
        if not partitions:
            return found
        wanted = {TopicPartition(*partition): which for partition in partitions}
        with suppress(KafkaException), self._admin_client() as admin:
            answers = admin.list_offsets(wanted, isolation_level=isolation, request_timeout=REQUEST_SECONDS)
            failures = [error for answer in answers.values() if (error := answer.exception())]
            found = {
                (asked.topic, asked.partition): answer.result().offset
                for asked, answer in answers.items()
                if answer.exception() is None and answer.result().offset >= 0
            }
            if failures:
                raise failures[0]
        return found

    @contextmanager
    def _admin_client(self) -> Iterator[AdminClient]:
        """The client. One that fails is replaced, as it can keep using a dead leader or coordinator."""
        admin = self.admin
        try:
            yield admin
        except KafkaException as error:
            log.debug("Kafka did not answer: %s", error)
            if admin is self.admin:
                self.admin = self._new_admin()
            raise
        finally:
            admin.poll(0)

    def _new_admin(self) -> AdminClient:
        return AdminClient(self._config())

    def _config(self) -> dict[str, Any]:
        return {**librdkafka_config(self.settings), "error_cb": self._errors.note}


def is_same_topic(one_id: str, other_id: str) -> bool:
    """Whether two ids of one name may be of the same topic, and not of one that was created again.

    An upgrade of the brokers gives each topic its first id. While it lasts, some may still answer with none.
    """
    return one_id == other_id or ZERO_TOPIC_ID in (one_id, other_id)


def partitions_of(topics: Iterable[tuple[str, TopicInfo]]) -> list[Partition]:
    """Every partition of the topics."""
    return [(topic, number) for topic, info in topics for number in range(info.partitions)]


def code_of(error: KafkaException) -> int:
    """The error code inside an exception."""
    return error.args[0].code()


def _take_topic_id(description: Any) -> str:
    """A description's topic id. Each batch asks for one, so a reference that the client leaks is dropped."""
    topic_id, description.topic_id, unshared = description.topic_id, None, object()
    if _LEAKS_TOPIC_IDS and sys.getrefcount(topic_id) == sys.getrefcount(unshared) + 1:
        ctypes.pythonapi.Py_DecRef(ctypes.py_object(topic_id))
    return str(topic_id)


class _ConnectionErrors:
    """Collects librdkafka's connection errors: to explain a failed start, and afterwards to log them."""

    def __init__(self) -> None:
        self.logged = False
        self._last: KafkaError | None = None
        self._throttle = Throttle(30)

    def note(self, error: KafkaError) -> None:
        """Take an error from librdkafka."""
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            return
        if not self.is_final or self.logged:
            self._last = error
        if self.logged and self._throttle.allows():
            log.warning("Kafka: %s", error.str())

    @property
    def is_final(self) -> bool:
        """Whether trying again would not help."""
        return self._last is not None and self._last.code() in (KafkaError._AUTHENTICATION, KafkaError._SSL)

    def explain(self, settings: Settings) -> str:
        """Why the cluster could not be reached, and what to check."""
        code, text = (self._last.code(), self._last.str()) if self._last else (None, "")
        said = text.partition(": ")[2].partition(" (after ")[0] or "no answer"
        if code == KafkaError._AUTHENTICATION and settings.sasl_mechanism == "OAUTHBEARER":
            advice = (
                "msk_region, and that the role may connect to the cluster"
                if settings.msk_region
                else "sasl_mechanism, oauth_scope, oauth_audience and oauth_extensions"
            )
            return f"Kafka at {settings.broker} refused the token: {said}. Check {advice}."
        if code == KafkaError._AUTHENTICATION:
            return (
                f"Kafka at {settings.broker} refused the user {settings.sasl_username!r}: {said}. "
                "Check sasl_mechanism, sasl_username and sasl_password."
            )
        if code == KafkaError._SSL or "SSL" in said:
            advice = "Check tls, tls_ca_file, and whether the broker wants tls_cert_file."
        elif code in (None, KafkaError._BAD_MSG) or "Disconnected" in said or "ApiVersion" in said:
            advice = "Check that this is a Kafka listener, and whether it wants the tls or sasl settings."
        else:
            advice = "Check --broker or INDEP_BROKER. To try things out, 'indep-agent broker' starts one."
        return f"Cannot reach Kafka at {settings.broker}: {said}. {advice}"
