"""Examples from topics in every format, on a broker. tests/test_examples.py has the kinds of fault."""

import json

import pytest

from indep_agent.records import MessageDecoder
from indep_agent.scanning import scan
from indep_agent.scanning.examples import examples_of
from indep_agent.settings import Settings
from indep_agent.streaming.history import probes
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.history.table import TopicTable
from indep_agent.streaming.kafka.cluster import Cluster
from indep_agent.topology import parse_topology
from indep_agent.units import HOUR
from tests.support import kafka as support
from tests.support.registry import avro, local_registry, record_of
from tests.support.schemas import varint

SCHEMA = record_of("Row", t="long", a="string", b="string", other="string")
PROTO = 'syntax = "proto3"; message Row { int64 t = 1; string a = 2; string b = 3; string other = 4; }'
START = 474_816 * HOUR


def as_protobuf(row):
    texts = (
        bytes([8 * at + 2]) + varint(len(row[name])) + row[name].encode()
        for at, name in enumerate(list(row)[1:], 2)
    )
    return b"\x08" + varint(row["t"]) + b"".join(texts)


def as_change(row):
    return {"op": "c", "before": None, "after": row, "source": {"db": "shop", "table": "rows"}}


def topic_of(broker, values):
    support.create_topic(broker.address, topic := support.unique("examples"), 2)
    support.send(broker.address, topic, values, partitions=2)
    return topic


@pytest.mark.parametrize("format", ["avro", "protobuf", "delimited", "connect", "debezium"])
def test_an_example_is_the_whole_decoded_record_at_its_offset(broker, tmp_path, format):
    rows = [
        {"t": START + n * HOUR // 200, "a": f"a{n % 2}", "b": f"b{(n + (n >= 1000)) % 2}", "other": f"n{n}"}
        for n in range(1200)
    ]
    (tmp_path / "row.proto").write_text(PROTO)
    with local_registry() as registry:
        prefix = registry.register("row", SCHEMA)
        written, encode, document = {
            "avro": ("avro", lambda row: prefix + avro(SCHEMA, row), dict),
            "protobuf": ({"type": "protobuf", "schema": str(tmp_path / "row.proto")}, as_protobuf, dict),
            "delimited": (
                {"type": "delimited", "fields": list(rows[0])},
                lambda row: ",".join(map(str, row.values())).encode(),
                lambda row: row | {"t": str(row["t"])},
            ),
            "connect": ("connect", None, lambda row: {"schema": None, "payload": row}),
            "debezium": ("debezium", None, as_change),
        }[format]
        topic = topic_of(broker, [encode(r) if encode else json.dumps(document(r)).encode() for r in rows])
        monitors = {"m": {"columns": ["a", "b"], "window": "1h"}}
        plan = parse_topology(
            {"name": "t", "topics": [topic], "format": written, "time": "t", "monitors": monitors}
        )
        cluster = Cluster(Settings(broker=broker.address, registry_url=registry.url))
        table = TopicTable(TopicHistory(cluster, topic))
        (finder,) = examples_of(table, scan(table, plan), 5).values()
    assert len(finder.examples()) == 5
    for place, value in finder.examples():
        number = 2 * place["offset"] + place["partition"]
        assert number >= 1000 and (place["topic"], json.loads(value)) == (topic, document(rows[number]))


def test_a_period_is_found_by_event_time_though_a_few_clocks_are_wrong(broker, monkeypatch):
    monkeypatch.setattr(probes, "_FEW_RECORDS", 1_000)
    monkeypatch.setattr(probes, "_RECORDS_IN_A_PROBE", 30)
    times = [START + (0 if n % 41 == 0 else 1000 * n) for n in range(40_000)]
    topic = topic_of(broker, [b'{"t": %d, "a": 1, "b": 1}' % time for time in times])
    monitors = {"m": {"columns": ["a", "b"], "window": "1h"}}
    decoder = MessageDecoder(
        parse_topology({"name": "t", "topics": [topic], "time": "t", "monitors": monitors}), topic
    )
    history = TopicHistory(Cluster(Settings(broker=broker.address)), topic)
    stretches = probes.stretches_between(history, decoder, START + 30_000_000, START + 30_400_000)
    for span in stretches.values():
        assert span.start <= 15_000 and span.stop >= 15_200 and len(span) < 600
