"""Each shape of record gives the same tie in `scan`, `discover`, `fields: all` and a worker on Kafka."""

import json

import msgspec
import pytest

from indep_agent.discovery import discover, propose
from indep_agent.scanning import FileTable, scan
from indep_agent.settings import Settings
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.history.table import TopicTable
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.topology import load_topology
from tests.support import files
from tests.support.kafka import create_topic, send
from tests.support.messages import topology_of
from tests.support.shapes import EVENTS, SHAPES
from tests.support.workers import Deployment

TIE = len(EVENTS), 0.5


def monitors_of(name, **keys):
    shape = SHAPES[name]
    return {
        f"{name}-pair": shape.monitor(columns=list(shape.columns), **keys),
        f"{name}-all": shape.monitor(fields="all", **keys),
    }


@pytest.fixture(scope="module")
def run(kafka, tmp_path_factory):
    """One worker, which reads a topic for each shape."""
    with Deployment(kafka.address, tmp_path_factory.mktemp("run"), {"monitors": {}}, partitions=0) as run:
        monitors = {}
        for name, shape in SHAPES.items():
            create_topic(kafka.address, topic := f"{run.topic}.{name}", 1)
            send(kafka.address, topic, shape.messages(), partitions=1)
            monitors |= monitors_of(name, topics=[topic])
        run.edit({"topics": [f"{run.topic}.{name}" for name in SHAPES], "monitors": monitors})
        run.start()
        yield run


def tie_in(estimate, columns):
    """Of a monitor of the pair, or of every field."""
    (pair,) = [each for each in estimate.get("pairs") or [estimate] if set(each["columns"]) == set(columns)]
    return estimate["count"], pytest.approx(pair["distance"])


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_is_read_everywhere(run, tmp_path, name):
    shape = SHAPES[name]
    file = FileTable([files.write(tmp_path / "delivery-1", shape.content())])
    topic = TopicTable(TopicHistory(Cluster(Settings(broker=run.address)), f"{run.topic}.{name}"))

    scanned = scan(file, topology_of(monitors=monitors_of(name)))
    assert not scanned.warnings
    assert [tie_in(each, shape.columns) for each in msgspec.to_builtins(scanned.estimates)] == [TIE] * 2

    for monitor in monitors_of(name):
        assert tie_in(run.wait_for_count(monitor, len(EVENTS)), shape.columns) == TIE
    assert not run.messages(".rejected")

    for table in (file, topic):
        found = discover(table)
        findings = json.loads(msgspec.json.encode(found.findings))
        assert [
            tie_in(each, shape.columns) for each in findings if set(each["columns"]) == set(shape.columns)
        ] == [TIE]

    # What `discover --write` and `watch` propose watches both fields of every event.
    found = discover(file)
    propose("t", "t", {"t": found.survey}).write(tmp_path / "t.yaml")
    estimates = scan(file, load_topology(tmp_path / "t.yaml")).estimates
    assert sum(each.count for each in estimates) == len(EVENTS)
    assert all(set(shape.columns) <= set(each.columns) for each in estimates)
