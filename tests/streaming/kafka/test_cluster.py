"""The questions that a worker puts to Kafka with every batch."""

import gc

from indep_agent.settings import Settings
from indep_agent.streaming.kafka.cluster import Cluster
from tests.support.kafka import create_topic, unique


def test_asking_again_and_again_takes_no_more_memory(kafka):
    cluster, topic = Cluster(Settings(broker=kafka.address)), unique("asked")
    create_topic(kafka.address, topic)

    def objects_after(rounds):
        for _ in range(rounds):
            assert cluster.describe([topic])[topic].id == topic_id
            assert cluster.ends([(topic, 0)]) == {(topic, 0): 0}
        gc.collect()
        return len(gc.get_objects())

    topic_id = cluster.describe([topic])[topic].id
    before = objects_after(100)
    assert objects_after(500) - before < 100
