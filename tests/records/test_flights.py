"""All the flights, in every format, give the same estimates."""

import base64
import io
import json

import fastavro
import msgspec
import pyarrow as pa
import pyarrow.parquet
import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from indep_agent.records import MessageDecoder
from indep_agent.records.files import open_table
from indep_agent.scanning import Scan
from tests.support.flights import COUNT, DISTANCES, flights_path, flights_table
from tests.support.messages import Sent, topology_of
from tests.support.registry import local_registry

pytestmark = pytest.mark.slow

TEXTS, NUMBERS = ["carrier", "origin", "dest", "time_hour"], ["month", "dep_time", "dep_delay"]
MONITORS = {
    "pair": {"columns": ["carrier", "origin"]},
    "triple": {"columns": ["carrier", "origin", "dest"]},
    "flew": {"columns": ["month", {"field": "dep_time", "as": "present"}], "by": "origin"},
    "delay": {"columns": ["carrier", {"field": "dep_delay", "bins": [0, 15, 60]}], "window": "60d"},
}


def topology(format="json"):
    return topology_of(monitors=MONITORS, time="time_hour", format=format)


def estimates(batches):
    with Scan(topology()) as scan:
        for batch in batches:
            scan.add(batch)
        return list(scan.finish())


def from_file(path):
    with open_table(path) as source:
        return estimates(source.batches(topology()))


def from_topic(encode, format, **options):
    decoder = MessageDecoder(topology(format), "in", **options)
    parts = flights_table().select(TEXTS + NUMBERS).to_batches(30_000)
    return estimates(decoder.decode([Sent(encode(row)) for row in part.to_pylist()]) for part in parts)


@pytest.fixture(scope="module")
def from_csv():
    return from_file(flights_path())


def test_csv_gives_the_known_distances(from_csv):
    whole = {record.columns: record for record in from_csv if record.monitor in ("pair", "triple")}
    assert [record.count for record in whole.values()] == [COUNT, COUNT]
    for columns, record in whole.items():
        assert record.distance == pytest.approx(DISTANCES[columns], abs=1e-9)


def test_parquet_with_typed_times_and_float_columns(from_csv, tmp_path):
    table = flights_table().select(TEXTS + NUMBERS)
    types = [pa.string()] * 3 + [pa.timestamp("ms", "UTC"), pa.float64(), pa.float64(), pa.float32()]
    pyarrow.parquet.write_table(
        table.cast(pa.schema(zip(table.column_names, types, strict=True))), tmp_path / "f"
    )
    assert from_file(tmp_path / "f") == from_csv


def test_json(from_csv):
    assert from_topic(msgspec.json.encode, "json") == from_csv


def test_avro(from_csv):
    fields = [
        {"name": name, "type": ["null", "string" if name in TEXTS else "int"]} for name in TEXTS + NUMBERS
    ]
    schema = {"type": "record", "name": "Flight", "fields": fields}
    parsed = fastavro.parse_schema(schema)
    with local_registry() as registry:
        prefix = registry.register("in-value", json.dumps(schema))

        def encode(row):
            stream = io.BytesIO()
            fastavro.schemaless_writer(stream, parsed, row)
            return prefix + stream.getvalue()

        assert from_topic(encode, "avro", registry=registry.settings) == from_csv


def test_protobuf(from_csv):
    fields = [
        {"name": name, "number": number, "type": "TYPE_STRING" if name in TEXTS else "TYPE_SINT32"}
        for number, name in enumerate(TEXTS + NUMBERS, 1)
    ]
    file = descriptor_pb2.FileDescriptorProto(
        name="f.proto", message_type=[{"name": "Flight", "field": fields}]
    )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    flight = message_factory.GetMessageClass(pool.FindMessageTypeByName("Flight"))
    with local_registry() as registry:
        schema = base64.b64encode(file.SerializeToString()).decode()
        prefix = registry.register("in-value", schema, "PROTOBUF") + b"\0"
        found = from_topic(
            lambda row: prefix + flight(**row).SerializeToString(), "protobuf", registry=registry.settings
        )
    assert found == from_csv
