"""Reading a topic's history, on Apache Kafka."""

import time

import pytest
from confluent_kafka import Producer

from indep_agent.errors import InputError
from indep_agent.settings import Settings
from indep_agent.streaming.history.reader import TopicHistory, parse_since
from indep_agent.streaming.kafka.cluster import Cluster
from tests.support import kafka as support


def values(history, *stretches):
    return sorted(int(message.value()) for batch in history.read(*stretches) for message in batch)


@pytest.fixture
def topic(kafka):
    name = support.unique("history")
    support.create_topic(kafka.address, name, 3, retention_ms=-1)
    return name


@pytest.fixture
def cluster(kafka):
    return Cluster(Settings(broker=kafka.address))


def test_it_reads_what_was_there_or_the_newest_of_it_and_leaves_no_group(kafka, cluster, topic):
    support.send(kafka.address, topic, (b"%d" % n for n in range(30_000)), partitions=2)
    history = TopicHistory(cluster, topic)
    support.send(kafka.address, topic, [b"-1"] * 10, partitions=3)
    assert values(history) == list(range(30_000))
    assert history.progress == 1
    assert values(history, history.newest(100)) == list(range(29_900, 30_000))
    groups = cluster.admin.list_consumer_groups().result(30).valid
    assert [group.group_id for group in groups if "history" in group.group_id] == []


def test_aborted_and_open_transactions_are_left_out_and_do_not_hold_it_up(kafka, cluster, topic):
    producer = Producer({"bootstrap.servers": kafka.address, "transactional.id": topic, **support.QUIET})
    producer.init_transactions(60)
    for value, finish in [
        (b"1", producer.commit_transaction),
        (b"2", producer.abort_transaction),
        (b"3", None),
    ]:
        producer.begin_transaction()
        producer.produce(topic, value, partition=0)
        producer.flush(30)
        if finish:
            finish(30)
    assert values(TopicHistory(cluster, topic)) == [1]
    producer.abort_transaction(30)


def test_since_goes_by_the_kafka_timestamp(kafka, cluster, topic):
    producer, now = Producer({"bootstrap.servers": kafka.address, **support.QUIET}), int(time.time() * 1000)
    for partition, days_ago in [(0, 9), (0, 5), (0, 8), (0, 1), (1, 10)]:
        producer.produce(topic, b"%d" % days_ago, partition=partition, timestamp=now - days_ago * 86_400_000)
    producer.flush(30)
    assert values(TopicHistory(cluster, topic, parse_since("7d"))) == [1, 5]
    with pytest.raises(InputError, match="--since takes"):
        parse_since("a week")


def test_a_missing_topic_is_not_created(cluster, topic):
    with pytest.raises(InputError, match=f"has no topic .* Did you mean '{topic}'"):
        TopicHistory(cluster, topic + "x")
    assert topic + "x" not in cluster.topic_names()
