"""The benchmarks' events in other shapes: Avro, Protobuf, large and nested, and as a change stream."""

import base64
import random
import uuid
from itertools import cycle

import fastavro
import msgspec
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from tests.support import load_events
from tests.support.registry import avro, record_of

NESTED_PAIR = ["customer.address.country", "order.product"]
# Each row of the changing table stays in one partition.
TABLE_ROWS = load_events.PARTITIONS * load_events.TURN
# The updates lie between the inserts of those rows and one more insert into each partition's turn.
FINAL_ROWS = 2 * TABLE_ROWS
_LSN = 987_654_321_012


def avro_encoder(registry, schema):
    prefix, parsed = registry.register(schema["name"], schema), fastavro.parse_schema(schema)
    return lambda event: prefix + avro(parsed, event)


def text_record(names, name="Event"):
    return record_of(name, **dict.fromkeys(names, "string"))


def schema_of(example, name="Example"):
    """An Avro schema for values like this one, in which every field may be null."""
    if type(example) is list:
        return {"type": "array", "items": schema_of(example[0], name)}
    if type(example) is not dict:
        return {int: "long", float: "double", bool: "boolean"}.get(type(example), "string")
    fields = [{"name": key, "type": ["null", schema_of(example[key], f"{name}_{key}")]} for key in example]
    return {"type": "record", "name": name, "fields": fields}


def protobuf_encoder(registry, names):
    fields = [{"name": name, "number": at, "type": "TYPE_STRING"} for at, name in enumerate(names, 1)]
    file = descriptor_pb2.FileDescriptorProto(
        name="e.proto", syntax="proto3", message_type=[{"name": "Event", "field": fields}]
    )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    message = message_factory.GetMessageClass(pool.FindMessageTypeByName("Event"))
    prefix = registry.register("proto", base64.b64encode(file.SerializeToString()).decode(), "PROTOBUF")
    return lambda event: prefix + b"\0" + message(**event).SerializeToString()


def nested_encoder():
    """An order of about 1.5 kB, with the ids, prices and addresses that keep it from compressing away."""
    chance = random.Random(0)

    def an_id():
        return str(uuid.UUID(int=chance.getrandbits(128)))

    def item():
        sku = chance.randrange(10**6)
        return {
            "sku": f"SKU-{sku:06}",
            "title": f"Article {sku} in {chance.choice(['red', 'green', 'blue', 'black'])}",
            "quantity": chance.randint(1, 5),
            "price": chance.randrange(100, 50_000) / 100,
            "tags": chance.sample(["sale", "new", "gift", "bulky", "fragile"], 2),
        }

    def encode(row):
        address = {
            "street": f"{chance.randint(1, 300)} Station Road",
            "city": "Zürich" if chance.random() < 0.05 else f"Town {chance.randrange(2000)}",
            "postcode": f"{chance.randrange(10**5):05}",
            "region": row["region"],
            "country": row["country"],
        }
        event = {
            "id": an_id(),
            "type": "order.placed",
            "trace": {"trace_id": an_id(), "span_id": an_id()[:18], "sampled": chance.random() < 0.1},
            "customer": {
                "id": an_id(),
                "email": f"user{chance.randrange(10**7)}@example.com",
                "plan": row["plan"],
                "address": address,
            },
            "context": {
                "device": row["device"],
                "channel": row["channel"],
                "campaign": row["campaign"],
                "page": f"https://shop.example.com/checkout/{an_id()}?step=3",
                "agent": f"Mozilla/5.0 (X11; Linux x86_64) Gecko/2010 Firefox/{chance.randint(90, 140)}",
                "screen": {"width": chance.choice([390, 1280, 1920]), "height": chance.choice([844, 1080])},
            },
            "order": {
                "id": an_id(),
                "product": row["product"],
                "items": [item() for _ in range(chance.randint(4, 8))],
                "coupon": None,
            },
            "payment": {key: row[key] for key in ("method", "status", "currency")} | {"reference": an_id()},
        }
        return msgspec.json.encode(event)

    return encode


def changes(count, registry=None):
    """Keys and values as Debezium writes them for PostgreSQL: in JSON without schemas, or else in Avro."""
    source = {
        "version": "3.3.1.Final",
        "connector": "postgresql",
        "name": "shop",
        "ts_ms": 1_750_000_000_000,
        "snapshot": "false",
        "db": "shop",
        "sequence": '["24023128","24023184"]',
        "schema": "public",
        "table": "orders",
        "txId": 7_500_123,
        "lsn": _LSN,
        "xmin": None,
    }
    encode, spell_position = msgspec.json.encode, b"%d".__mod__
    if registry is not None:
        row = schema_of({"id": 0, **dict.fromkeys(load_events.FIELDS, "")}, "Value")
        schema = record_of(
            "Envelope",
            before=["null", row],
            after=["null", "Value"],
            source=schema_of(source, "Source"),
            op="string",
            ts_ms=["null", "long"],
        )
        encode, spell_position = avro_encoder(registry, schema), lambda lsn: avro("long", lsn)

    def around_position(op, before, after):
        event = {"before": before, "after": after, "source": source, "op": op, "ts_ms": source["ts_ms"]}
        return str(after["id"]), *encode(event).split(spell_position(_LSN))

    rows = [{"id": at % TABLE_ROWS, **row} for at, row in enumerate(load_events.make_rows(10 * TABLE_ROWS))]
    updates = cycle(
        around_position("u", row, rows[(at + TABLE_ROWS) % len(rows)]) for at, row in enumerate(rows)
    )
    for at in range(count):
        if TABLE_ROWS <= at < count - TABLE_ROWS:
            key, head, tail = next(updates)
        else:
            key, head, tail = around_position("c", None, rows[at % TABLE_ROWS] | {"id": at})
        yield key, head + spell_position(_LSN + 200 * at) + tail
