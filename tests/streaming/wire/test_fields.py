"""The fields of whole records, through blocks and relays. The version 2 fixtures are never written again."""

import random
from pathlib import Path

import numpy as np
import pytest

from indep_agent.data.record_fields import IS_A_MAP, MAX_FIELDS
from indep_agent.streaming.wire.blocks import Block, Unpacker
from indep_agent.streaming.wire.framing import unseal
from indep_agent.streaming.wire.relay import Relay, Standing, packed
from tests.support.kafka_blocks import START, blocks_of, routed_of, topology_of
from tests.support.messages import decode, fields_of, shown

FIXTURES = Path(__file__).parents[2] / "fixtures" / "streaming"
TOPOLOGY = topology_of({"m": {"fields": "all", "unique": "id", "by": "shop", "window": "10s"}})
RECORDS = [
    {"t": START + n, "shop": "north", "id": n, "x": n / 2, "v": value, "m": dict.fromkeys(range(9), 1)}
    for n, value in enumerate([-3, "é", True, [1, 2], None])
]
EXPECTED = {"id": [0, 1, 2, 3, 4], "x": [0, 0.5, 1, 1.5, 2], "v": [-3, "é", True, [2], None]}


def rows_in(value):
    block = unseal("block", value, Block)
    return Unpacker(block).rows(block.selections[0])


def relay_of(rows):
    return Relay(
        monitor="m", life=0, since=None, block=1, sent=0, written_at=1, standing=Standing(), rows=rows
    )


def version_of(value):
    return int.from_bytes(value[4:6], "little")


def check(rows):
    assert {name: shown(values) for name, values in rows.fields.values.items()} == EXPECTED
    assert rows.fields.left_out == {"m": IS_A_MAP}
    assert [column.to_list() for column in (*rows.columns, rows.segment)] == [list("01234"), ["north"] * 5]
    assert rows.times.tolist() == [(START + n) * 1000 for n in range(5)]


def test_fields_come_back_from_a_block_and_from_a_relay():
    (block,) = blocks_of(TOPOLOGY, [RECORDS], {0: (0, 5)})
    check(rows_in(block))
    (rows,) = packed(rows_in(block), 900_000)
    relay = relay_of(rows).to_bytes()
    check(Relay.in_value(relay).rows.unpacked())
    assert (version_of(block), version_of(relay)) == (2, 2)


def test_version_2_opens():
    check(rows_in((FIXTURES / "block-v2.bin").read_bytes()))
    check(Relay.in_value((FIXTURES / "relay-v2.bin").read_bytes()).rows.unpacked())


def test_without_fields_the_version_stays_one_that_older_workers_read():
    pair = topology_of({"m": {"columns": ["id", "x"], "by": "shop"}})
    (block,) = blocks_of(pair, [RECORDS], {0: (0, 5)})
    (rows,) = packed(rows_in(block), 900_000)
    assert (version_of(block), version_of(relay_of(rows).to_bytes())) == (1, 1)


def joined(parts, names):
    return {
        name: [
            value
            for rows in parts
            for value in (
                shown(rows.fields.values[name]) if name in rows.fields.values else [None] * len(rows)
            )
        ]
        for name in names
    }


@pytest.mark.parametrize("max_bytes", [900_000, 100_000])
def test_the_widest_records_fit_or_are_rejected_alone(max_bytes):
    """Every name and text is as long as can be, in letters of four bytes that do not compress."""
    chance = random.Random(0)

    def text(length):
        return "".join(chr(chance.randrange(0x20000, 0x2A000)) for _ in range(length))

    names = [text(200) for _ in range(MAX_FIELDS + 100)]
    records = [{"t": START, "shop": "s"} | {name: text(300) for name in names} for _ in range(6)]
    routed = routed_of(TOPOLOGY, [records], {0: (0, 6)}, max_bytes=max_bytes)
    assert max(len(each.blocks[0]) for each in routed) <= max_bytes
    if max_bytes < 900_000:
        assert [each.rejected.reason for each in routed] == ["too_large"] * 6
        return
    batch = decode(TOPOLOGY.model_copy(update={"topics": ("in",)}), records)
    expected = fields_of(batch, TOPOLOGY)
    assert len(expected) == MAX_FIELDS and not any(each.rejected for each in routed)
    assert joined([rows_in(each.blocks[0]) for each in routed], expected) == expected
    relays = [
        relay_of(rows).to_bytes() for rows in packed(batch.select(TOPOLOGY.monitors["m"])[0], max_bytes)
    ]
    assert len(relays) > 1 and max(map(len, relays)) < 2**20
    assert joined([Relay.in_value(each).rows.unpacked() for each in relays], expected) == expected


def test_a_field_with_no_value_in_a_selection_of_rows_is_not_sent():
    (block,) = blocks_of(TOPOLOGY, [RECORDS], {0: (0, 5)})
    (rows,) = packed(rows_in(block)[np.array([4])], 900_000)
    assert rows.unpacked().fields.values.keys() == {"id", "x"}
