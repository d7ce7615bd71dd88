"""Reading by the batch gives what reading one by one does, on random schemas and damaged records.

Set SCHEMAS to try more of them.
"""

import base64
import json
import os
import random
import uuid
from decimal import Decimal
from functools import partial
from itertools import islice
from types import SimpleNamespace

import pytest

from indep_agent.data.values import spell, to_array, to_text
from indep_agent.records.documents.decoding import decode_each, decode_values
from indep_agent.records.documents.paths import find
from indep_agent.records.registry import RegistryDecoder
from indep_agent.records.registry.avro import AvroSchema
from indep_agent.records.registry.columnar import cursor, protobuf, runs
from tests.support import load_shapes
from tests.support.messages import Sent, decode, fields_of, rows_of, topology_of
from tests.support.registry import PAIR, avro, record_of
from tests.support.schemas import AvroSchemas, ProtobufSchema, damaged, long, sized

SEEDS = range(int(os.environ.get("SCHEMAS", 24)))
ODD_NAMES = ["absent", "absent.f0", "f0.", ".f0", "f0..f0", "0", "é"]


def avro_topic(registry, chance):
    """Two versions of a schema, whose fields of one name may differ in every way."""
    names, values = [], []
    for count in (120, 50):
        schema, write, inside = AvroSchemas(chance).record(fields=6)
        prefix = registry.register("in-value", schema)
        names += inside
        values += [prefix + write() for _ in range(count)]
    return names, values


def protobuf_topic(registry, chance):
    schema = ProtobufSchema(chance)
    prefix = registry.register(
        "in-value", base64.b64encode(schema.file.SerializeToString()).decode(), "PROTOBUF"
    )
    values = [prefix + b"\0" + schema.write(0) for _ in range(120)]
    values += [prefix + long(1) + long(2) + schema.write(2) for _ in range(50)]
    tops = [f"f{at}" for at in range(8)]
    inner = ["f0", "f1", "f3", "f5.f2", "0", "0.f1", "a", "seconds"]
    return [*tops, *(f"{top}.{name}" for top in tops for name in inner)], values


TOPICS = {"avro": avro_topic, "protobuf": protobuf_topic}


def damage(chance, values):
    values = values + [damaged(chance, chance.choice(values)) for _ in range(chance.choice([0, 3, 150]))]
    chance.shuffle(values)
    return values


def tops_of(names):
    return {name.partition(".")[0] for name in names}


def exactly(values):
    """Unlike ==, this tells 1 from 1.0 and True, and takes NaN for itself."""
    if isinstance(values, dict):
        return {key: exactly(value) for key, value in values.items()}
    return list(map(exactly, values)) if type(values) is list else (type(values), repr(values))


@pytest.fixture(autouse=True)
def no_reader_fails(monkeypatch):
    """A failure would be hidden, as the records are then read one by one."""
    monkeypatch.setattr(runs, "_warn_once", pytest.fail)


@pytest.fixture
def singles(monkeypatch):
    """The values that were left to the decoder of single records."""
    seen = []

    def noted(raw, decode):
        seen.extend(raw.values)
        return decode_each(raw, decode)

    monkeypatch.setattr(runs, "decode_each", noted)
    return seen


@pytest.mark.parametrize("kind", TOPICS)
def test_documents_arrays_and_rejections_agree(registry, singles, monkeypatch, kind):
    sound = left_over = 0
    for seed in SEEDS:
        chance = random.Random(seed)
        names, good = TOPICS[kind](registry, chance)
        names, values = [*dict.fromkeys(names), *ODD_NAMES], damage(chance, good)
        # Inner names are also found without having been announced.
        reader = RegistryDecoder(registry.settings, names if seed % 3 else [*tops_of(names)])
        # Runs this short would seldom be followed to the ends of their lists.
        monkeypatch.setattr(cursor, "_FEW_RECORDS", 0 if seed % 4 else 128)
        monkeypatch.setattr(protobuf, "_PARSED_BYTES", 2**17 if seed % 2 else 5000)
        singles.clear()
        quick = decode_values(reader, values)
        slow = decode_values(SimpleNamespace(decode=partial(decode_each, decode=reader.read_one)), values)
        sound, left_over = sound + len(good), left_over + len(set(singles) & set(good))

        assert (quick.rejected, quick.skipped) == (slow.rejected, slow.skipped), seed
        assert quick.positions.tolist() == slow.positions.tolist(), seed
        assert exactly(quick.values.items) == exactly(slow.values.items), seed
        for name in names:
            ours, theirs = find(quick.values, name), find(slow.values, name)
            expected = theirs.items
            assert exactly(ours.items) == exactly(expected), (seed, name)
            assert to_text(ours.array).to_pylist() == list(map(spell, expected)), (seed, name)
            assert ours.present().tolist() == [value is not None for value in expected], (seed, name)
            for of in (str, Decimal, list, dict):
                assert (of in ours.classes) == (of in map(type, expected)), (seed, name)
    assert left_over < sound / 4


@pytest.mark.parametrize("kind", TOPICS)
def test_monitors_get_the_same_rows(registry, monkeypatch, kind):
    for seed in SEEDS[: len(SEEDS) // 6]:
        chance = random.Random(-seed)
        names, good = TOPICS[kind](registry, chance)
        values, monitors = damage(chance, good), {}
        for name in [f"f{at}" for at in range(6)]:
            other = {"field": chance.choice(names), "as": "text"}
            monitors[name] = {"columns": [name, other]}
            monitors[f"{name}-bins"] = {"columns": [{"field": name, "bins": [0, 0.1, 100]}, other]}
            monitors[f"{name}-each"] = {"columns": [name, other], "each": name}
        monitors["timed"] = {"columns": ["f0", "f1"], "window": "1d"}
        topology = topology_of(monitors=monitors, format=kind, time=f"f{seed % 6}")
        quick = decode(topology, values, registry=registry.settings)
        with monkeypatch.context() as patch:
            patch.setattr(runs, "MIN_RECORDS", len(values) + 1)
            slow = decode(topology, values, registry=registry.settings)
        assert (quick.rejected, quick.seen_fields) == (slow.rejected, slow.seen_fields), seed
        whole = topology_of(monitors={"m": {"fields": "all"}}, format=kind)
        fields = fields_of(decode(whole, values, registry=registry.settings), whole)
        with monkeypatch.context() as patch:
            patch.setattr(runs, "MIN_RECORDS", len(values) + 1)
            assert fields_of(decode(whole, values, registry=registry.settings), whole) == fields, seed
        for name in monitors:
            assert rows_of(quick, topology, name) == rows_of(slow, topology, name), (seed, name)


def pairs(count):
    return [avro(PAIR, {"a": "xy"[at % 2], "b": at}) for at in range(count)]


def test_schemas_named_in_headers_are_read_by_the_batch_too(registry, singles):
    prefix = registry.register("in-value", PAIR)
    guid = b"\x01" + uuid.UUID(int=1).bytes

    class BadHeader(Sent):
        def headers(self):
            raise UnicodeDecodeError("utf-8", b"\xff", 0, 1, "invalid start byte")

    messages = [
        Sent(value, None, [("__value_schema_id", guid)])
        if at % 2
        else Sent(prefix + value, None, [("k", b"")])
        for at, value in enumerate(pairs(100))
    ]
    # Joined, this header and value would be a sound record.
    messages[10] = Sent(prefix[2:] + pairs(1)[0], None, [("__value_schema_id", prefix[:2])])
    messages[20], messages[99] = BadHeader(messages[20].payload), BadHeader(messages[20].payload)
    topology = topology_of(format="avro")
    batch = decode(topology, messages, registry=registry.settings)
    assert [each[:2] for each in batch.rejected] == [(10, "malformed"), (20, "not_utf8"), (99, "not_utf8")]
    assert rows_of(batch, topology) == [("xy"[at % 2], str(at)) for at in range(99) if at not in (10, 20)]
    assert not singles


@pytest.mark.parametrize(
    ("file", "text", "value"),
    [
        ("pair.avsc", json.dumps(PAIR), sized(b"x") + long(1)),
        ("pair.proto", 'syntax = "proto3"; message P { string a = 1; int64 b = 2; }', b"\x0a\x01x\x10\x01"),
    ],
)
def test_a_schema_file_is_read_by_the_batch(tmp_path, singles, file, text, value):
    (tmp_path / file).write_text(text)
    kind = "avro" if file.endswith("avsc") else "protobuf"
    topology = topology_of(format={"type": kind, "schema": str(tmp_path / file)})
    batch = decode(topology, [value] * 50 + [value[:-1], None] + [value] * 50)
    assert rows_of(batch, topology) == [("x", "1")] * 100
    assert ([each[:2] for each in batch.rejected], batch.skipped) == ([(50, "malformed")], 1)
    assert singles == [value[:-1]]


@pytest.mark.parametrize("scale", [0, 2, 9, 20])
@pytest.mark.parametrize("bits", [7, 24, 59, 63, 70])
def test_decimals_are_spelled_in_full(registry, singles, scale, bits):
    schema = record_of(
        "Price", a={"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": scale}
    )
    prefix, chance = registry.register("in-value", schema), random.Random(0)
    numbers = [0, -(2**bits), 2**bits - 1, *(chance.randrange(-(2**bits), 2**bits) >> at for at in range(60))]
    values = [
        prefix + sized(each.to_bytes(max(each, ~each).bit_length() // 8 + 1, signed=True)) for each in numbers
    ]
    spelled = find(decode_values(RegistryDecoder(registry.settings, ["a"]), values).values, "a").array
    assert spelled.to_pylist() == [f"{Decimal(each).scaleb(-scale):f}" for each in numbers]
    assert not singles


def doubling(levels):
    inner = doubling(levels - 1) if levels else record_of("D", x="int")
    return record_of(f"D{levels}", left=inner, right=inner["name"])


@pytest.mark.parametrize(
    "schema",
    [
        record_of("Node", next=["null", "Node"]),
        record_of("Dotted", **{"a.b": "int"}),
        record_of("Odd", a={"type": "bytes", "logicalType": "decimal", "precision": 10**7}),
        {**record_of("Nameless"), "fields": [{"name": ["a"], "type": "int"}]},
        doubling(40),
        {"type": "array", "items": PAIR},
        "string",
    ],
)
def test_an_unusual_schema_is_left_to_the_decoder_of_single_records(schema):
    assert AvroSchema(json.dumps(schema), {}).reader().many is None


def test_a_few_very_long_lists_do_not_hold_up_the_other_records(registry, singles):
    schema = record_of("Lists", a={"type": "array", "items": "int"})
    prefix = registry.register("in-value", schema)
    lists = [list(range(20_000 if at % 100 == 0 else 2)) for at in range(300)]
    values = [prefix + avro(schema, {"a": items}) for items in lists]
    documents = decode_values(RegistryDecoder(registry.settings, ["a"]), values).values
    assert find(documents, "a").items == lists
    assert singles == values[::100]
    assert find(documents, "a.1").array.equals(to_array([1] * 300))


def test_debeziums_events_give_the_same_rows(registry, monkeypatch, singles):
    changes = load_shapes.changes(2 * load_shapes.FINAL_ROWS, registry)
    first_updates = [
        value for _, value in islice(changes, load_shapes.TABLE_ROWS - 100, load_shapes.TABLE_ROWS + 200)
    ]
    values = damage(random.Random(5), first_updates)
    topology = topology_of(["country", "$envelope.op"], format={"type": "avro", "envelope": "debezium"})
    quick = decode(topology, values, registry=registry.settings)
    assert set(singles).isdisjoint(first_updates)
    monkeypatch.setattr(runs, "MIN_RECORDS", len(values) + 1)
    slow = decode(topology, values, registry=registry.settings)
    assert quick.rejected == slow.rejected != []
    assert rows_of(quick, topology) == rows_of(slow, topology)
    assert {row[1:] for row in rows_of(quick, topology)} == {("c", 1), ("u", -1), ("u", 1)}
