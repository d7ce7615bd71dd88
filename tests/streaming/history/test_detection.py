"""A topic's format and fields, worked out from its messages alone."""

import io
import json

import fastavro
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.type_pb2 import Field

from indep_agent.cli.topic_options import parse_format
from indep_agent.data.values import to_column
from indep_agent.errors import InputError
from indep_agent.records import FieldRequest, MessageReader
from indep_agent.streaming.history.detection import detect_format
from tests.support.messages import Sent, as_message
from tests.support.registry import local_registry

ROW = {"a": "x", "user": {"plan": "pro"}}
COLUMNS = {"a": ["x"], "user.plan": ["pro"]}
USER = {"type": "record", "name": "User", "fields": [{"name": "plan", "type": "string"}]}
AVRO = {
    "type": "record",
    "name": "Row",
    "fields": [{"name": "a", "type": "string"}, {"name": "user", "type": USER}],
}
BY_TOPIC = {"subject.name.strategy.type": "TOPIC"}


def read(records, registry=None, written=None):
    messages = list(map(as_message, records))
    format = detect_format([each for each in messages if each.value()], written, registry, "in")
    request = FieldRequest(every_field=True, envelope=format.envelope)
    arrays = MessageReader(format, request, "in", registry=registry).read(messages).arrays
    columns = {name: to_column(array).to_list() for name, array in arrays.items()}
    return format.model_dump(exclude_defaults=True), columns


@pytest.mark.parametrize(
    ("record", "format"),
    [
        (ROW, {}),
        ({"a": "x", "user": json.dumps(ROW["user"]), "items": [{"sku": 1}]}, {}),
        (json.dumps([ROW]).encode(), {}),
        ({"schema": {"type": "struct"}, "payload": ROW}, {"envelope": "connect"}),
        ({"op": "c", "before": None, "after": ROW}, {"envelope": "debezium"}),
        ({"schema": {}, "payload": {"op": "r", "after": json.dumps(ROW)}}, {"envelope": "debezium"}),
    ],
)
def test_json_and_its_envelopes(record, format):
    assert read([record, Sent(None)]) == (format, COLUMNS)


def test_a_typed_value_that_is_written_as_an_object_is_one_field():
    decimal = {"field": "a", "type": "struct", "name": "io.debezium.data.VariableScaleDecimal", "fields": []}
    connect = {
        "schema": {"type": "struct", "fields": [decimal]},
        "payload": {"a": {"scale": 1, "value": "Dw=="}},
    }
    assert read([connect])[1] == {"a": ["1.5"]}
    assert read([{"op": "c", "after": json.dumps({"a": {"$numberLong": "7"}})}])[1] == {"a": ["7"]}


def test_a_schema_in_a_file_needs_no_registry(tmp_path):
    (tmp_path / "row.avsc").write_text(json.dumps(AVRO))
    fastavro.schemaless_writer(stream := io.BytesIO(), AVRO, ROW)
    assert (
        read([stream.getvalue()], written={"type": "avro", "schema": str(tmp_path / "row.avsc")})[1]
        == COLUMNS
    )


def test_delimited_lines_are_numbered_unless_the_flag_names_them():
    lines = [b'x;"p;q";1,5', b"y;r;2"]
    assert read(lines)[1] == {"field1": ["x", "y"], "field2": ["p;q", "r"], "field3": ["1,5", "2"]}
    named = parse_format("{type: delimited, delimiter: ;, fields: [a, b, c]}")
    assert list(read(lines, written=named)[1]) == ["a", "b", "c"]


def test_the_registry_says_which_of_its_formats_a_topic_has():
    def context(topic):
        return SerializationContext(topic, MessageField.VALUE, [])

    with local_registry() as registry:
        client, settings = SchemaRegistryClient(registry.settings), registry.settings
        avro = AvroSerializer(client, json.dumps(AVRO), conf=BY_TOPIC)(ROW, context("one"))
        assert read([avro], settings) == ({"type": "avro"}, COLUMNS)

        in_header, config = context("two"), BY_TOPIC | {"schema.id.serializer": header_schema_id_serializer}
        value = AvroSerializer(client, json.dumps(AVRO), conf=config)(ROW, in_header)
        assert read([Sent(value, sent_headers=in_header.headers)], settings) == ({"type": "avro"}, COLUMNS)

        value = registry.register("three", {"type": "object"}, "JSON") + json.dumps(ROW).encode()
        assert read([value], settings) == ({"type": "json_schema"}, COLUMNS)

        value = ProtobufSerializer(Field, client, BY_TOPIC)(Field(name="x", kind=9), context("four"))
        format, columns = read([value], settings)
        assert (format, columns["name"], columns["kind"]) == ({"type": "protobuf"}, ["x"], ["TYPE_STRING"])
    with pytest.raises(InputError, match="INDEP_REGISTRY_URL"):
        read([avro])


@pytest.mark.parametrize("value", [b"\xff\xfe\x00binary", b"just words", b"42"])
def test_what_has_no_fields_is_refused_with_its_start(value):
    with pytest.raises(InputError, match="The first starts with b"):
        read([value])
