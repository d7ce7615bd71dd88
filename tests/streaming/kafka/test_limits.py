"""The limits that Azure Event Hubs documents: on throughput, codecs and commit metadata."""

import socket
import struct
import threading
from itertools import chain

import pytest
from confluent_kafka import KafkaError, Message

from indep_agent.records import Rejection
from indep_agent.records.changes.repeats import PartitionRepeatFinder
from indep_agent.settings import Settings
from indep_agent.status import WorkerStatus
from indep_agent.streaming.ingest import change_streams, source
from indep_agent.streaming.ingest.partitions import Position
from indep_agent.streaming.ingest.rejects import Rejects
from indep_agent.streaming.kafka import sender
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
from indep_agent.streaming.tools.produce import Feeder
from tests.support import kafka as support
from tests.support.change_events import EPOCH, Database, sent
from tests.support.messages import decode, topology_of
from tests.support.mock_cluster import PRODUCE, mock_cluster
from tests.support.workers import wait_for


@pytest.fixture
def mock(monkeypatch):
    monkeypatch.setattr(sender, "_THROTTLED_SECONDS", 0.01)
    with mock_cluster() as cluster:
        yield cluster


@pytest.mark.slow
def test_throttled_writes_are_made_again_in_order_and_no_other_refusal_is(mock):
    writer = sender.Sender(Settings(broker=mock.address), threading.Event(), {"batch.num.messages": 10})
    mock.fail(PRODUCE, 0, 0, KafkaError.POLICY_VIOLATION)
    for number in range(100):
        writer.send("topic", number % 2, None, b"%d" % number)
    assert writer.wait() == [number // 2 for number in range(100)]
    written = sorted(
        (each.offset(), each.partition(), int(each.value())) for each in support.read(mock.address, "topic")
    )
    assert [number for *_, number in written] == list(range(100))

    mock.fail(PRODUCE, KafkaError.INVALID_RECORD)
    writer.send("topic", 0, None, b"refused")
    with pytest.raises(ClusterError, match=r"Cannot write to the topic 'topic'.*validate record"):
        writer.wait()


@pytest.mark.slow
def test_so_are_rejected_records(mock):
    rejects = Rejects(Settings(broker=mock.address), "rejected", WorkerStatus(), threading.Event())
    mock.fail(PRODUCE, KafkaError.POLICY_VIOLATION)
    message = Message(topic="source", partition=0, offset=7, value=b"{")
    rejects.write([message], [Rejection(0, "malformed", "it is no JSON.")])
    assert [each.value() for each in support.read(mock.address, "rejected")] == [b"{"]


def first_codec(address, topic):
    """From the attributes of the first batch in partition 0, by version 4 of Kafka's Fetch request."""
    name = struct.pack(">h", len(topic)) + topic.encode()
    request = struct.pack(">hhihiiiibi", 1, 4, 0, -1, -1, 0, 1, 10**6, 0, 1) + name
    request += struct.pack(">iiqi", 1, 0, 0, 10**6)
    with socket.create_connection(address.split(":"), 30) as broker, broker.makefile("rb") as answers:
        broker.sendall(struct.pack(">i", len(request)) + request)
        answer = answers.read(struct.unpack(">i", answers.read(4))[0])
    batch = answer[answer.index(name) + len(name) + 34 :]
    return ["none", "gzip", "snappy", "lz4", "zstd"][batch[22] & 7]


@pytest.mark.parametrize(("properties", "codec"), [({}, "gzip"), ({"compression.type": "none"}, "none")])
def test_produce_uses_gzip_unless_told_otherwise(kafka, properties, codec):
    Feeder(Settings(broker=kafka.address, kafka=properties), topic := support.unique("t")).send(
        [b"a" * 500] * 50
    )
    assert first_codec(kafka.address, topic) == codec


@pytest.mark.parametrize("wait", [True, False])
def test_a_commit_that_is_too_large_for_the_broker_is_made_again_with_fewer_tables(kafka, monkeypatch, wait):
    # Apache Kafka takes 4,096 bytes, so all is four times as large as it is on Event Hubs.
    monkeypatch.setattr(source, "MAX_PROGRESS_BYTES", 4 * change_streams.MAX_PROGRESS_BYTES)
    monkeypatch.setattr(change_streams, "_MAX_TABLES", 1000)
    topology = topology_of(format="debezium").model_copy(update={"name": support.unique("t")})
    tables = (Database("sqlserver", table=f"t{n}", now=EPOCH + n).work(1).log for n in range(400))
    finder, changes = PartitionRepeatFinder(), decode(topology, sent(chain(*tables))).changes
    finder.find_repeats(changes, changes.positions)
    support.create_topic(kafka.address, topology.name)
    cluster, partition = Cluster(Settings(broker=kafka.address)), (topology.name, 0)
    consumer = source.SourceConsumer(cluster, topology, WorkerStatus(), None, dict)
    consumer.positions[partition] = position = Position("id", 7, moved_from=0, repeat_finder=finder)
    assert len(position.metadata("clock", source.MAX_PROGRESS_BYTES)) > 4096

    def committed():
        consumer.commit(wait=wait)
        consumer.poll(0.1)
        return cluster.committed(f"{topology.name}-indep-ingest", [partition]).get(partition)

    commit = wait_for(committed, "a commit", 20)
    consumer.close()
    kept = Position.of_commit(commit, "id", "clock").repeat_finder.progress
    assert commit.offset == 7 and kept and kept.items() < finder.progress.items()
