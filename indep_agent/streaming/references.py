"""Shares the summaries of reference files between workers, through a compacted topic.

A worker that holds a file publishes its summary when it starts, and whenever the file changes. Every worker
compares with the summary that was published last, so they agree even if only one of them holds the file.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import msgspec
from confluent_kafka import KafkaError, KafkaException

from indep_agent.errors import IndepError, InputError
from indep_agent.records.files.directory import files_under
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.kafka.cluster import REQUEST_SECONDS, Cluster, ClusterError
from indep_agent.streaming.kafka.sender import reliable_producer
from indep_agent.streaming.kafka.topics import create_topics
from indep_agent.topology import Topology
from indep_agent.topology.file_summary import FileSummary
from indep_agent.units import MIB, SECOND

log = logging.getLogger(__name__)

_MAX_SUMMARY_BYTES = 64 * MIB
_POLL_SECONDS = 2
_WRITE_SECONDS = 30

# Reads a file for the monitors with these names.
Summarise = Callable[[Path, list[str]], Mapping[str, FileSummary]]
# The name, size and time of change of each file under a path. Empty if there is none.
_Stamp = list[tuple[Path, int, int]]


def references_topic(topology: str) -> str:
    """The topic that holds the summaries of a topology's reference files."""
    return f"{topology}-indep-references"


@contextmanager
def following_references(cluster: Cluster, topology: Topology, summarise: Summarise) -> Iterator[None]:
    """Give each monitor the summary of its reference file, and keep that up to date from a thread.

    Raises InputError if there is neither a file nor, within `connect_timeout`, a summary of it.
    """
    if not topology.reference_files():
        yield
        return
    references, done = _References(cluster, topology, summarise), threading.Event()
    try:
        references.load()
    except KafkaException as error:
        raise ClusterError(f"Cannot reach the topic {references.topic!r}: {error.args[0].str()}") from None

    def follow() -> None:
        last_problem = ""
        while not done.wait(_POLL_SECONDS):
            try:
                references.refresh()
                last_problem = ""
            except Exception as error:
                if str(error) != last_problem:
                    log.warning("The references stay as they are: %s", last_problem := str(error))

    thread = threading.Thread(target=follow, name="references", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(REQUEST_SECONDS)


class _References:
    """One worker's view of the files and of the topic."""

    def __init__(self, cluster: Cluster, topology: Topology, summarise: Summarise) -> None:
        self._cluster, self._topology, self._summarise = cluster, topology, summarise
        self.topic = references_topic(topology.name)
        self._files = topology.reference_files()
        # A summary is of no use to a monitor that counts other things, or names another file.
        self._keys = {
            name: msgspec.json.encode(
                [name, topology.fingerprint(name), topology.monitors[name].alerts.reference.file]
            )
            for names in self._files.values()
            for name in names
        }
        # By key, the last value in the topic; and the keys whose monitors have yet to be given it.
        self._published: dict[bytes, bytes] = {}
        self._unused: set[bytes] = set()
        # The topic's id, and the offset up to which it has been read.
        self._read_to = "", 0
        # Each file as it was at the last look, and as it was when it was last read.
        self._seen: dict[Path, _Stamp] = {}
        self._read: dict[Path, _Stamp] = {}

    def load(self) -> None:
        """Publish the summaries of the files that are here, and wait for those of the others."""
        self._create_topic()
        self._read_topic()
        for path, names in self._files.items():
            try:
                self._publish(path)
            except InputError as error:
                if any(self._keys[name] not in self._published for name in names):
                    raise
                log.warning("Using the stored summary of %s: %s", path, error)
        self._read_topic()
        deadline = time.monotonic() + self._cluster.settings.connect_timeout / SECOND
        if lacking := self._lacking():
            log.info("%s is not here. Waiting for a worker that holds it to share its summary.", lacking)
        while lacking := self._lacking():
            if time.monotonic() > deadline:
                raise InputError(
                    f"The reference file {lacking} is not here, and no worker has stored a summary of it for "
                    "these monitors. At least one worker must start with the file."
                )
            time.sleep(_POLL_SECONDS / 4)
            self._read_topic()
        self._use_new()

    def refresh(self) -> None:
        """Take up what other workers have published, and publish the files that have changed."""
        self._read_topic()
        self._use_new()
        for path in self._files:
            before, self._seen[path] = self._seen.get(path), _stamp(path)
            # A file that has changed since the last look may still be being written.
            if before == self._seen[path] != self._read.get(path):
                self._publish(path)

    def _lacking(self) -> Path | None:
        """A file of which some monitor has no summary."""
        files = self._files.items()
        return next(
            (p for p, names in files if any(self._keys[n] not in self._published for n in names)), None
        )

    def _publish(self, path: Path) -> None:
        """Read a file if it is here, and write those of its summaries that the topic lacks."""
        stamp = _stamp(path)
        try:
            summaries = self._summarise(path, self._files[path]) if stamp else {}
        except IndepError:
            # It is tried again once it has changed. A failure to write, below, is tried again at once.
            self._read[path] = stamp
            raise
        values = {self._keys[name]: summary.to_bytes() for name, summary in summaries.items()}
        if any(len(value) > _MAX_SUMMARY_BYTES - MIB for value in values.values()):
            self._read[path] = stamp
            raise InputError(f"A summary of {path} is too large for Kafka. Lower 'max_segments'.")
        if changed := {key: value for key, value in values.items() if value != self._published.get(key)}:
            self._write(changed)
        self._read[path] = stamp

    def _create_topic(self) -> None:
        config = {"cleanup.policy": "compact", "max.message.bytes": str(_MAX_SUMMARY_BYTES)}
        create_topics(self._cluster, {self.topic: (1, config)})

    def _write(self, values: Mapping[bytes, bytes]) -> None:
        self._create_topic()
        config = {"message.max.bytes": _MAX_SUMMARY_BYTES, "message.timeout.ms": _WRITE_SECONDS * SECOND}
        producer = reliable_producer(self._cluster.settings, config)
        answers: list[KafkaError | None] = []
        for key, value in values.items():
            producer.produce(self.topic, value, key, 0, on_delivery=lambda error, _: answers.append(error))
            producer.flush()
            if error := answers[-1]:
                raise ClusterError(f"Cannot write to the topic {self.topic!r}: {error.str()}")

    def _read_topic(self) -> None:
        """Read what is new in the topic."""
        found = self._cluster.describe([self.topic])
        if not found or (end := self._cluster.ends([(self.topic, 0)]).get((self.topic, 0))) is None:
            return
        topic_id, wanted = found[self.topic].id, set(self._keys.values())
        start = self._read_to[1] if self._read_to[0] == topic_id else 0
        if start < end:
            for messages in TopicHistory(self._cluster, self.topic).read({0: range(start, end)}):
                for message in messages:
                    if (key := message.key()) in wanted and key and (value := message.value()):
                        self._published[key] = value
                        self._unused.add(key)
        self._read_to = topic_id, end

    def _use_new(self) -> None:
        for name, key in self._keys.items():
            if key in self._unused:
                self._unused.remove(key)
                reference = self._topology.monitors[name].alerts.reference
                reference.use(summary := FileSummary.from_bytes(self._published[key]))
                log.info("%r is compared with %s, whose digest is %s.", name, reference.file, summary.digest)


def _stamp(path: Path) -> _Stamp:
    try:
        return [(each, (stat := each.stat()).st_size, stat.st_mtime_ns) for each in files_under(path)]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
