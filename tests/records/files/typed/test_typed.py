"""Parquet, ORC, Arrow and Avro."""

import io
from datetime import datetime, timedelta

import fastavro
import numpy as np
import pyarrow as pa
import pytest

from indep_agent.errors import InputError
from indep_agent.records.files import open_table
from indep_agent.records.rejections import MAX_LABEL_BYTES
from indep_agent.units import MIB
from tests.support.files import arrow, avro, columns_of, fields_in, orc, parquet, produced_rows, read_rows
from tests.support.messages import net_counts, topology_of

WRITERS = {"Parquet": parquet, "ORC": orc, "Arrow": lambda table: arrow(table, pa.ipc.new_file)}
NESTED = pa.table(
    {
        "a": ["x", "y"],
        "user": [{"geo": {"country": "NA"}}, None],
        "tags": pa.array([[("via", "app")], []], pa.map_(pa.string(), pa.string())),
        "lines": pa.array([[{"rate": 0.1}], None], pa.list_(pa.struct({"rate": pa.float32()}))),
        "body": ['{"plan": "pro"}', "plain"],
        "odd.name": [1, 2],
    }
)


@pytest.mark.parametrize("kind", WRITERS)
def test_names_reach_into_structs_maps_lists_and_strings(save, kind):
    topology = topology_of(["user.geo.country", "tags.via", "lines.0.rate", "lines", "body.plan", "odd.name"])
    expected = [("NA", "app", "0.1", '[{"rate":0.1}]', "pro", "1"), (None, None, None, None, None, "2")]
    path = save(WRITERS[kind](NESTED))
    assert read_rows(path, topology) == (expected, [])
    assert produced_rows(path, topology) == expected


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("tags.vai", "tags.via"),
        ("body.plna", "body.plan"),
        ("lines.0.rat", "lines.rate"),
        ("user.goe.country", "user.geo.country"),
    ],
)
def test_a_misspelt_key_is_refused(save, name, meant):
    with pytest.raises(InputError, match=f"no column '{name}'. Did you mean '{meant}'"):
        read_rows(save(parquet(NESTED)), topology_of(["a", name]))


def test_a_map_with_numbers_for_keys_and_a_list_with_no_index(save):
    table = NESTED.append_column("ranks", pa.array([[(1, "top")], []], pa.map_(pa.int32(), pa.string())))
    assert read_rows(save(parquet(table)), topology_of(["a", "ranks.1"]))[0] == [("x", "top"), ("y", None)]
    with pytest.raises(InputError, match="only with an index"):
        read_rows(save(parquet(table)), topology_of(["a", "lines.rate"]))


def test_a_map_key_may_first_come_late(save):
    tags = pa.array([[]] * 50 + [[("via", "app")]], pa.map_(pa.string(), pa.string()))
    path = save(parquet(pa.table({"a": [1] * 51, "tags": tags}), row_group_size=2))
    assert read_rows(path, topology_of(["a", "tags.via"]))[0] == [("1", None)] * 50 + [("1", "app")]


def test_nanoseconds_in_any_type(save):
    table = pa.table(
        {
            "took": pa.array([1, 1_500_000_000, None], pa.duration("ns")),
            "at": pa.array([1, 3_600_000_001_001, None], pa.time64("ns")),
            "steps": pa.array([[1001], [], None], pa.list_(pa.timestamp("ns"))),
        }
    )
    assert columns_of(save(parquet(table))) == {
        "took": ["0:00:00.000000001", str(timedelta(seconds=1.5)), None],
        "at": ["00:00:00", "01:00:00.000001", None],
        "steps": ['["1970-01-01T00:00:00.000001"]', "[]", None],
    }


def test_int96_dates_beyond_the_range_of_nanoseconds(save):
    dates = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2024, 3, 1, 0, 0, 0, 5)]
    table = pa.table({"until": pa.array(dates, pa.timestamp("us"))})
    path = save(parquet(table, use_deprecated_int96_timestamps=True, store_schema=False))
    assert columns_of(path) == {"until": [date.isoformat() for date in dates]}


@pytest.mark.parametrize("length", [MAX_LABEL_BYTES, 5 * MAX_LABEL_BYTES])
def test_long_repeated_labels_are_never_written_out(save, length):
    codes = pa.array(np.arange(30_000) % 3, mask=np.arange(30_000) == 0)
    labels = pa.DictionaryArray.from_arrays(codes, ["x" * length, "y" * length, "short"])
    path = save(parquet(pa.table({"a": labels, "b": codes}), compression="zstd", store_schema=False))
    topology, before = topology_of(), pa.total_allocated_bytes()
    with open_table(path) as source:
        batches = [(batch, pa.total_allocated_bytes() - before) for batch in source.batches(topology)]
    assert max(allocated for _, allocated in batches) < 8 * MIB
    counts = {b: count for (_, b), count in net_counts([batch for batch, _ in batches], topology).items()}
    assert counts == {None: 1, "2": 10_000} | ({"0": 9_999, "1": 10_000} if length == MAX_LABEL_BYTES else {})
    with open_table(path) as source:
        assert next(fields_in(source)).arrays["a"].nbytes < 32 * MIB


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_in_every_encoding(save, encoding):
    columns = {"a": [f"label {number % 7}" for number in range(90_000)], "b": [str(n) for n in range(90_000)]}
    content = parquet(
        pa.table(columns), use_dictionary=["a"], column_encoding={"b": encoding}, row_group_size=70_000
    )
    assert columns_of(save(content)) == columns


def with_codec(container, name, compress):
    """Recode an uncompressed container, as fastavro has no zstandard here."""
    stream, out = io.BytesIO(container), io.BytesIO()
    out.write(stream.read(4))
    header = {"type": "map", "values": "bytes"}
    fastavro.schemaless_writer(out, header, fastavro.schemaless_reader(stream, header) | {"avro.codec": name})
    while out.write(stream.read(16)) and stream.tell() < len(container):
        fastavro.schemaless_writer(out, "long", fastavro.schemaless_reader(stream, "long"))
        fastavro.schemaless_writer(out, "bytes", compress(fastavro.schemaless_reader(stream, "bytes")))
    return out.getvalue()


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy", "zstandard"])
def test_avro_in_every_codec_and_many_blocks(save, codec):
    records = [{"a": f"label {number % 7}", "b": number} for number in range(20_000)]
    content = avro(records, "null" if codec == "zstandard" else codec, a="string", b="long")
    if codec == "zstandard":
        content = with_codec(content, b"zstandard", lambda data: pa.compress(data, "zstd", asbytes=True))
    assert read_rows(save(content)) == ([(each["a"], str(each["b"])) for each in records], [])


def test_an_avro_file_of_change_events(save):
    row = {"type": "record", "name": "Value", "fields": [{"name": name, "type": "string"} for name in "ab"]}
    old, new = {"a": "x", "b": "p"}, {"a": "y", "b": "q"}
    events = [{"op": "c", "before": None, "after": old}, {"op": "u", "before": old, "after": new}]
    topology = topology_of(format={"type": "avro", "envelope": "debezium"})
    with open_table(save(avro(events, op="string", before=["null", row], after="Value"))) as source:
        assert net_counts(source.batches(topology), topology) == {("y", "q"): 1}


def test_a_header_may_start_with_a_formats_letters(save):
    assert columns_of(save("ORCID,PAR1\n1,2\n")) == {"ORCID": ["1"], "PAR1": ["2"]}
