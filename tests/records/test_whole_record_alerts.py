"""A monitor of every field, from the bytes of each format through to an incident."""

import base64
import json
import random
from types import SimpleNamespace

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from indep_agent.scanning import scan
from tests.support.change_events import Database
from tests.support.load_shapes import avro_encoder, schema_of
from tests.support.messages import decode, topology_of
from tests.support.registry import local_registry, record_of

START, HOURS, FAULTY_HOUR = 1_709_251_200, 14, 12


def payments(per_hour=300):
    """In one hour, the card's brand is missing for one version of the app."""
    chance = random.Random(0)
    for n in range(HOURS * per_hour):
        version, brand = chance.choice(["old", "new"]), chance.choice(["visa", "amex"])
        is_faulty = n // per_hour == FAULTY_HOUR and version == "new"
        card = {"brand": None if is_faulty else brand}
        yield {
            "t": START + n * 3600 // per_hour,
            "app": version,
            "cents": chance.randrange(999),
            "card": card,
        }


def in_avro(registry, rows):
    return "avro", map(avro_encoder(registry, schema_of(rows[0])), rows)


def in_protobuf(registry, rows):
    def message(name, **types):
        fields = [
            {"name": key, "number": at, "type_name" if kind == "Card" else "type": kind}
            for at, (key, kind) in enumerate(types.items(), 1)
        ]
        return {"name": name, "field": fields}

    payment = message("Payment", t="TYPE_INT64", app="TYPE_STRING", cents="TYPE_INT32", card="Card")
    file = descriptor_pb2.FileDescriptorProto(
        name="p.proto", message_type=[payment, message("Card", brand="TYPE_STRING")]
    )
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    write = message_factory.GetMessageClass(pool.FindMessageTypeByName("Payment"))
    prefix = registry.register("in-value", base64.b64encode(file.SerializeToString()).decode(), "PROTOBUF")
    return "protobuf", (prefix + b"\0" + write(**row).SerializeToString() for row in rows)


def changes(rows):
    """Every fifth row is first inserted with a wrong amount, and then updated."""
    for n, event in enumerate(Database().insert(rows).log):
        if n % 5:
            yield event
        else:
            draft = event["after"] | {"cents": -1}
            yield event | {"after": draft}
            yield event | {"op": "u", "before": draft}


def in_debezium(_, rows):
    return "debezium", (json.dumps(event).encode() for event in changes(rows))


def in_debezium_avro(registry, rows):
    events = list(changes(rows))
    return {"type": "avro", "envelope": "debezium"}, map(avro_encoder(registry, schema_of(events[1])), events)


def incidents_in(write, rows):
    with local_registry() as registry:
        format, values = write(registry, rows)
        monitor = {"fields": "all", "except": ["id"], "window": "1h"}
        topology = topology_of(monitors={"m": monitor}, time="t", format=format)
        batch = decode(topology, list(values), registry=registry.settings)
    result = scan(
        SimpleNamespace(name="in", progress=None, adapt=lambda plan: plan, batches=lambda _: [batch]),
        topology,
    )
    assert [each.count for each in result.estimates] == [len(rows) // HOURS] * HOURS
    return result.incidents


@pytest.mark.parametrize("write", [in_avro, in_protobuf, in_debezium, in_debezium_avro])
def test_a_field_that_goes_missing_for_one_value_is_an_incident(write):
    begun, *_, ended = incidents = incidents_in(write, list(payments()))
    assert {each.id for each in incidents} == {begun.id}
    assert (begun.window_start, begun.columns[0]) == ("2024-03-01T12:00:00Z", "card.brand")
    assert "missing" in begun.message and '"new"' in begun.message
    assert (begun.status, ended.status) == ("firing", "resolved")


@pytest.mark.slow
def test_a_fault_in_one_of_very_many_fields_of_a_struct_is_an_incident():
    flags = {f"flag{n}": "on" for n in range(130)}
    rows = [row | {"card": flags | row["card"]} for row in payments()]
    schema = record_of("Row", t="long", app="string", card=schema_of(rows[0]["card"]))
    begun, *_ = incidents_in(lambda registry, rows: ("avro", map(avro_encoder(registry, schema), rows)), rows)
    assert (begun.window_start, begun.columns[0]) == ("2024-03-01T12:00:00Z", "card.brand")
