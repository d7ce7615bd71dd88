"""No run of records makes a batch reader fail, or spend out of proportion to its size."""

import json
import weakref

import numpy as np
import pytest

from indep_agent.records.documents.decoding import RawBatch, decode_values
from indep_agent.records.documents.paths import find
from indep_agent.records.registry.avro import AvroSchema
from indep_agent.records.registry.columnar import cursor, protobuf, runs
from indep_agent.records.registry.protobuf import ProtobufSchema
from indep_agent.records.rejections import RegistryUnavailable
from tests.support.registry import record_of
from tests.support.schemas import long

PROTO = """syntax = "proto3";
message E { string a = 1; map<string, string> m = 2; repeated E more = 3; E one = 4; }"""


def read(decoder, values):
    return decode_values(decoder, values).values


def test_records_that_name_a_maps_entry_as_their_message_do_not_stop_the_rest(caplog):
    decoder = ProtobufSchema({"e.proto": PROTO}, ["a"]).reader()
    documents = read(decoder, [b"\0\x0a\x01x"] * 40 + [b"\x04\0\0\x0a\x01k"] * 40)
    assert find(documents, "a").items == ["x"] * 40 + [None] * 40
    assert not caplog.records


def test_a_reader_that_fails_costs_only_speed_but_an_outage_is_passed_on(caplog):
    def failing(error):
        def many(values, start):
            raise error

        return runs.SchemaReader(lambda value: {"a": value}, many)

    assert find(read(failing(TypeError("odd")), [b"x"] * 40), "a").items == [b"x"] * 40
    assert "TypeError('odd')" in caplog.text
    with pytest.raises(RegistryUnavailable):
        read(failing(RegistryUnavailable("down")), [b"x"] * 40)


def test_parsed_messages_are_let_go_a_stretch_at_a_time(monkeypatch):
    class Messages(list):
        __hash__ = object.__hash__

    alive, sizes, parse = weakref.WeakSet(), [], protobuf.BatchReader._parsed

    def watched(self, payloads):
        assert not alive
        sizes.append(sum(map(len, payloads)))
        rows, messages = parse(self, payloads)
        alive.add(messages := Messages(messages))
        return rows, messages

    monkeypatch.setattr(protobuf.BatchReader, "_parsed", watched)
    monkeypatch.setattr(runs, "_warn_once", pytest.fail)
    value = b"\0\x0a\x01x" + b"\x1a\0" * 10_000
    documents = read(
        ProtobufSchema({"e.proto": PROTO}, ["a", "one"]).reader(), [value, value + b"\x22\0"] * 26
    )
    assert find(documents, "one").present().tolist() == [False, True] * 26
    assert not alive
    assert len(sizes) > 4 and max(sizes) <= 2 * protobuf._PARSED_BYTES


WIDE = record_of("Wide", **{f"f{at}": "string" for at in range(20)})
NARROW_LIST, WIDE_LIST = long(900) + b"\0\0" * 900 + b"\0", long(900) + (b"\2" + bytes(20)) * 900 + b"\0"


@pytest.mark.parametrize(
    ("values", "together", "most_steps"),
    [
        ([NARROW_LIST] * 130 + [WIDE_LIST], 130, 5000),
        ([NARROW_LIST] * 130 + [WIDE_LIST[:-5]], 130, 5000),
        ([b"\0"] * 999 + [WIDE_LIST], 999, 600),
        ([long(30_000) + bytes(60_001)] * 130, 0, 2100),
    ],
)
def test_avro_gives_up_the_records_that_would_take_many_steps(monkeypatch, values, together, most_steps):
    steps, move = [], cursor.Cursor._move
    monkeypatch.setattr(cursor.Cursor, "_move", lambda self, step: steps.append(move(self, step)))
    schema = record_of("E", items={"type": "array", "items": ["int", WIDE]})
    parts = list(
        AvroSchema(json.dumps(schema), {}).reader().many(RawBatch(values, np.arange(len(values))), 0)
    )
    assert [row for rows, _ in parts for row in rows.tolist()] == list(range(together))
    assert len(steps) < most_steps
