import bz2
import csv
import gzip
import io
import json
import lzma
import random
import sys
import zlib
from datetime import date, datetime, timedelta
from itertools import chain

import pandas
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from indep_agent.errors import InputError
from indep_agent.records.files import FileOptions, open_table
from indep_agent.records.files.text import decoding
from indep_agent.records.rejections import MAX_RECORD_BYTES
from tests.support.files import (
    PAIR,
    arrow,
    avro,
    columns_of,
    fields_in,
    orc,
    parquet,
    read_rows,
    workbook,
    zipped,
)
from tests.support.messages import decode, net_counts, rows_of, topology_of

CLEAN = """\
day,city,amount
2024-03-01,Zürich,1.5
2024-03-02,"Köln, Süd",1234.25
2024-03-13,Zürich,-2
2024-03-14,NA,
"""
SEMICOLONS = """\
day;city;amount
2024-03-01;Zürich;1,5
2024-03-02;Köln, Süd;1234,25
2024-03-13;Zürich;-2
2024-03-14;NA;
"""
MARCH_FIRST, DAY = 1_709_251_200_000, 86_400_000
EXPECTED = [
    ("Zürich", "[1.25, 1000)", MARCH_FIRST),
    ("Köln, Süd", ">= 1000", MARCH_FIRST + DAY),
    ("Zürich", "< 1.25", MARCH_FIRST + 12 * DAY),
    ("NA", None, MARCH_FIRST + 13 * DAY),
]
SALES = topology_of(["city", {"field": "amount", "bins": [1.25, 1000]}], {"window": "1d"}, time="day")
RECORDS = [
    {"day": day, "city": city, "amount": float(amount) if amount else None}
    for day, city, amount in list(csv.reader(io.StringIO(CLEAN)))[1:]
]
JSON_LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def with_dates(pattern):
    content = CLEAN
    for record in RECORDS:
        content = content.replace(record["day"], date.fromisoformat(record["day"]).strftime(pattern))
    return content


SHEET = [list(RECORDS[0]), *([date.fromisoformat(day), *rest] for day, *rest in map(dict.values, RECORDS))]
SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF and Ctrl-Z": CLEAN.replace("\n", "\r\n") + "\x1a",
    "CR": CLEAN.replace("\n", "\r"),
    "CR CR LF": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "semicolons and decimal commas": SEMICOLONS,
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces and a true minus": SEMICOLONS.replace("1234", "1\u202f234").replace(";-2", ";\u22122"),
    "thousands commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("1234.25", '"1234,25"'),
    "tabs": SEMICOLONS.replace(";", "\t"),
    "pipes after a sep line": "sep=|\n" + SEMICOLONS.replace(";", "|"),
    "title": "Sales, March\n\n" + CLEAN,
    "comments": "# From the shop, by day, by city, in euros\n# v2\n" + CLEAN,
    "padded title": "Sales,,\n,,\n" + CLEAN,
    "title as wide as the table": "Made by,export 2,on Monday\n" + CLEAN,
    "empty rows": CLEAN.replace("1.5\n", "1.5\n\n  \n,,\n") + ",,\n\n",
    "header in another style": CLEAN.replace("day,city,amount", " Day ,CITY\xa0,\u200bAmount"),
    "spaces around cells": CLEAN.replace(",Z", ", Z").replace(',"Köln, Süd",', ' , "Köln, Süd" , '),
    "trailing delimiter": CLEAN.replace("\n", ",\n").replace("amount,", "amount"),
    "two files joined": CLEAN.replace("2024-03-13", "\ufeffday,city,amount\n2024-03-13"),
    "header repeated": CLEAN.replace("2024-03-13", "day,city,amount\n2024-03-13"),
    "day first": with_dates("%d/%m/%Y"),
    "month first": with_dates("%m/%d/%y %I:%M %p"),
    "month names": with_dates('"%B %d, %Y"'),
    "compact dates": with_dates("%Y%m%d"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zstd after a skippable frame": b"\x50\x2a\x4d\x18\4\0\0\0size"
    + pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zstd in frames, with a seek table": b"".join(
        pa.compress(line.encode(), "zstd", asbytes=True) + b"\x5e\x2a\x4d\x18\1\0\0\0x"
        for line in CLEAN.splitlines(True)
    ),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "Hadoop's deflate": zlib.compress(CLEAN.encode()),
    "cp1252": SEMICOLONS.encode("cp1252"),
    "Hive's delimiter": SEMICOLONS.replace(";", "\x01"),
    "JSON Lines with arrays among them": json.dumps(RECORDS[:1])
    + "\n"
    + "\n".join(map(json.dumps, RECORDS[1:])),
    **{
        f"pandas JSON by {orient}": pandas.DataFrame(RECORDS).to_json(orient=orient)
        for orient in ("columns", "index", "split", "table")
    },
    "pandas JSON, indented, with dates for an index": pandas.DataFrame(
        RECORDS, pandas.date_range("2024-03-01", periods=4)
    ).to_json(indent=2, date_format="iso"),
    "ORC": orc(pa.Table.from_pylist(RECORDS)),
    "Arrow": arrow(pa.Table.from_pylist(RECORDS), pa.ipc.new_file),
    "Arrow stream": arrow(pa.Table.from_pylist(RECORDS), pa.ipc.new_stream),
    "Avro": avro(RECORDS, day="string", city="string", amount=["null", "float"]),
    "zip from a Mac": zipped({"a/sales.csv": CLEAN, "__MACOSX/a/._sales.csv": "x", "README": "x"}),
    "JSON Lines": JSON_LINES.replace("\n", "\r\n\n"),
    "JSON Lines in UTF-16, gzipped": gzip.compress(JSON_LINES.encode("utf-16")),
    "JSON array": json.dumps(RECORDS),
    "indented JSON array": json.dumps(RECORDS, indent=2),
    "indented JSON objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "Parquet": parquet(pa.Table.from_pylist(RECORDS)),
    "zipped Parquet": zipped({"x": parquet(pa.Table.from_pylist(RECORDS))}),
    "xlsx": workbook(Notes=[["about", "this"]], Sales=[["Sales"], [], *SHEET, [], [None] * 3]),
}


def read(path, topology=SALES, **options):
    return read_rows(path, topology, **options)


@pytest.mark.parametrize("variant", SAME_TABLE)
def test_a_variant_gives_the_clean_files_rows_directly_and_through_a_topic(save, variant):
    path = save(SAME_TABLE[variant])
    assert read(path) == (EXPECTED, [])
    with open_table(path) as source:
        documents, times = zip(*source.timed_records(SALES), strict=True)
    assert rows_of(decode(SALES, chain(*documents)), SALES) == EXPECTED
    assert list(chain(*times)) == [row[2] for row in EXPECTED]


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        *[
            (name, {})
            for name in (
                "clean",
                "thousands points",
                "title",
                "day first",
                "Parquet",
                "JSON array",
                "ORC",
                "Avro",
                "pandas JSON by columns",
            )
        ],
        ("xlsx", {"sheet": "sales"}),
    ],
)
def test_records_made_without_a_topology_give_the_same_rows(save, variant, options):
    with open_table(save(SAME_TABLE[variant]), FileOptions(**options)) as source:
        (documents,) = source.json_records()
    assert rows_of(decode(SALES, documents), SALES) == EXPECTED


@pytest.mark.parametrize(
    "variant", ["UTF-16", "gzip", "zip from a Mac", "Parquet", "xlsx", "ORC", "Avro", "Arrow", "Arrow stream"]
)
def test_standard_input(monkeypatch, variant):
    class Pipe(io.BytesIO):
        def seekable(self):
            return False

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Pipe(SAME_TABLE[variant])))
    assert read("-") == (EXPECTED, [])


@pytest.mark.parametrize(
    ("content", "message", "options", "first_row"),
    [
        (JSON_LINES.encode("cp1252"), "line 1.*'Zürich'.*--encoding", {"encoding": "cp1252"}, EXPECTED[0]),
        ("day,city,amount\n01/03/2024,x,\n", "'01/03/2024'.*--time-format dmy", {"time_format": "dmy"}, None),
        ("day,city,amount\n45352,x,\n", "--time-format excel", {"time_format": "excel"}, None),
        (
            "day;city;amount\n2024-03-01;x;1.234\n",
            "'1.234'.*--decimal",
            {"decimal": ","},
            ("x", ">= 1000", MARCH_FIRST),
        ),
        (
            'day,city,amount\n2024-03-01,x,"1,234"\n',
            "--decimal",
            {"decimal": ","},
            ("x", "< 1.25", MARCH_FIRST),
        ),
        ("day^city^amount\n2024-03-01^x^\n", "--delimiter", {"delimiter": "^"}, None),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(save, content, message, options, first_row):
    with pytest.raises(InputError, match=message):
        read(save(content))
    assert read(save(content), **options)[0][0] == (first_row or ("x", None, MARCH_FIRST))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (CLEAN.replace("city", "citty"), "no column 'city'. Did you mean 'citty'"),
        (JSON_LINES.replace("city", "citty"), "no column 'city'. Did you mean 'citty'"),
        (parquet(pa.table({"day": [1], "citty": [1], "amount": [1]})), "Did you mean 'citty'"),
        ("day,city,city,amount\n1,2,3,4\n", "2 columns called 'city'"),
        (with_dates("%d/%m/%Y") + "03/15/2024,x,1\n", "both '13/03/2024' and '03/15/2024'"),
        (SAME_TABLE["gzip"][:-9], "damaged or cut short"),
        (SAME_TABLE["zip from a Mac"][:-30], "Cannot unzip"),
        (SAME_TABLE["Parquet"][:-30], "as Parquet"),
        (pandas.DataFrame(RECORDS, list("wxyz")).to_json(), "orient='records'"),
        (json.dumps(pandas.DataFrame(RECORDS).to_dict("list")), "orient='records'"),
        (SAME_TABLE["ORC"][:-30], "as ORC"),
        (SAME_TABLE["Arrow"][:-30], "as Arrow"),
        (SAME_TABLE["Avro"][:-30], "as Avro"),
        (pandas.DataFrame(RECORDS, list("wxyz")).to_json(orient="index"), "orient='records'"),
        (zipped({"xl/workbook.xml": "<"}), "as a workbook"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 2 files"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), r"\.xls"),
        (b"\x89PNG" + bytes(100), "is not CSV"),
        (SAME_TABLE["UTF-16"][:-1], "not valid utf-16"),
        (SAME_TABLE["indented JSON array"].replace("-2.0", "oops"), "line 15: not valid JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_a_file_that_cannot_be_read_says_why(save, content, message):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_mistakes_in_the_call(save, tmp_path):
    for path, topology, options, message in [
        (tmp_path / "absent", SALES, {}, "No such file"),
        (tmp_path, SALES, {}, "a directory with no table's files"),
        (save(CLEAN), topology_of(monitor={"window": "1d"}), {}, "no Kafka timestamps"),
        (save(CLEAN), SALES, {"header_row": 9}, "no header in line 9"),
        (save(CLEAN), SALES, {"encoding": "base64"}, "Unknown encoding"),
        (save(CLEAN), SALES, {"decimal": ";"}, "--decimal"),
    ]:
        with pytest.raises(InputError, match=message):
            read(path, topology, **options)


def test_a_bad_row_is_rejected_by_its_line_and_costs_no_other(save):
    lines = [
        b"a,b",
        b'"two',
        b'lines",1',
        b"",
        b"short",
        b'"open,2',
        b"x,3",
        b'"y",4',
        b"1,2,3",
        b'5" pipe,5',
        b"\xff,6",
    ]
    rows, details = read(save(b"\n".join([*lines, b'z,"cut'])), PAIR, encoding="utf-8")
    assert rows == [("two\nlines", "1"), ("x", "3"), ("y", "4"), ('5" pipe', "5")]
    assert details == [
        "line 5: it has 1 field, not 2.",
        "line 6: a quote is left open.",
        "line 9: it has 3 fields, not 2.",
        "line 11: field 1 is not UTF-8.",
        "line 12: a quote is left open.",
    ]


@pytest.mark.parametrize(
    ("head", "line"), [("a,b\n1,2\n", "{},2\n"), ('{"a":1,"b":2}\n' * 2, '{{"a":"{}"}}\n')]
)
def test_an_oversized_line_is_rejected(save, head, line):
    rows, details = read(save(head + line.format("x" * 2 * MAX_RECORD_BYTES) + line.format("y")), PAIR)
    assert rows[-1][0] == "y"
    assert details == ["line 3: the record is over the limit of 8MiB."]


def test_a_legacy_code_page_does_not_matter_in_a_column_that_is_not_read(save):
    assert read(save("a,Größe,b\n1,groß,2\n".encode("cp1252")), PAIR) == ([("1", "2")], [])


def test_a_row_of_empty_cells_counts_where_every_column_has_gaps(save):
    assert read(save("a,b\nx,\n,\n\n,y\n"), PAIR)[0] == [("x", None), (None, None), (None, "y")]


def test_a_late_row_settles_the_order_of_dates(save, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 256)
    rows, _ = read(save("day,city,amount\n" + "03/01/2024,x,1\n" * 200 + "03/13/2024,x,1\n"))
    assert [row[2] for row in rows] == [MARCH_FIRST] * 200 + [MARCH_FIRST + 12 * DAY]


@pytest.mark.parametrize(("first", "unit"), [(2_024_030_100, 1000), (202_403_011_000, 1)])
def test_a_column_of_epoch_numbers_is_one_though_a_few_look_like_compact_times(save, first, unit):
    numbers = range(first, first + 97 * 50_001, 50_001)
    topology = topology_of(monitor={"window": "1d"}, time="t", max_future="400000w")
    rows, _ = read(save("t,a,b\n" + "".join(f"{number},x,p\n" for number in numbers)), topology)
    assert [row[2] for row in rows] == [number * unit for number in numbers]


@pytest.mark.parametrize(
    "times", [["2403011005"], ["240301100500"], ["130320241005"], ["2024030123"] * 3 + ["2024030199"]]
)
def test_figures_that_may_be_a_date_or_an_epoch_time_need_a_format(save, times):
    with pytest.raises(InputError, match=f"{times[-1]}.*--time-format"):
        read(save("day,city,amount\n" + "".join(f"{time},x,1\n" for time in times)))


def test_fields_that_first_come_late_in_json_are_found(save, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 256)
    records = [{"a": 1}] * 3000 + [{"a": 2, "user": {"b": "p"}}]
    columns = columns_of(save("\n".join(map(json.dumps, records))))
    assert columns == {"a": [1] * 3000 + [2], "user.b": [None] * 3000 + ["p"]}


def test_flags_for_zone_and_nulls_reach_a_topic_too(save):
    path, options = (
        save("day,city,amount\n2024-03-01 01:00,-,?\n"),
        {"time_zone": "Europe/Paris", "null_values": ("-", "?")},
    )
    with open_table(path, FileOptions(**options)) as source:
        (documents,) = source.json_records()
    assert read(path, **options)[0] == rows_of(decode(SALES, documents), SALES) == [(None, None, MARCH_FIRST)]


@pytest.mark.parametrize(
    ("above", "below", "warning"), [("-,kg\n", "", "units"), ("", "Total,10\n", "totals")]
)
def test_rows_of_units_and_totals_are_pointed_out(save, caplog, above, below, warning):
    body = "w,1\nx,2\ny,3\nz,4\n"
    read(save("a,b\n" + body), PAIR)
    assert not caplog.text
    read(save("a,b\n" + above + body + below), PAIR)
    assert f"seems to hold {warning}" in caplog.text


def test_typed_and_nested_parquet_columns(save):
    table = pa.table(
        {
            "user": [{"geo": {"country": "NA"}}, None],
            "tags": pa.array([[("via", "app")], []], pa.map_(pa.string(), pa.string())),
            "rate": pa.array([0.1, float("nan")], pa.float32()),
            "at": pa.array([datetime(2024, 3, 1), datetime(2024, 3, 1) + timedelta(milliseconds=5)]),
        }
    )
    topology = topology_of(["user.geo.country", "user.geo", "tags.via", "rate"], {"window": "1d"}, time="at")
    expected = [
        ("NA", '{"country":"NA"}', "app", "0.1", MARCH_FIRST),
        (None, None, None, None, MARCH_FIRST + 5),
    ]
    assert read(save(parquet(table)), topology) == (expected, [])
    with open_table(save(parquet(table))) as source:
        assert rows_of(decode(topology, next(source.json_records())), topology) == expected


def test_a_dump_of_change_events(save):
    old, new = {"a": "x", "b": 1}, {"a": "y", "b": 1}
    events = [{"op": "c", "after": old}, {"op": "u", "before": old, "after": new}]
    topology = topology_of(format="debezium")
    with open_table(save("\n".join(map(json.dumps, events)))) as source:
        assert net_counts(source.batches(topology), topology) == {("y", "1"): 1}


def test_fields_leave_out_and_locate_unreadable_rows(save):
    with open_table(save("a,b\n1,2\n3\n4,5\n")) as source:
        (fields,) = fields_in(source)
        assert {name: array.to_pylist() for name, array in fields.arrays.items()} == {
            "a": ["1", "4"],
            "b": ["2", "5"],
        }
        assert ([each.detail[:7] for each in fields.rejected], source.progress) == (["line 3:"], 1.0)


cells = st.text('x1.0-,;" \né\\', max_size=6)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(cells, cells), max_size=12), st.integers(16, 64), st.sampled_from(["\n", "\r\n"]))
def test_what_pythons_csv_module_writes_is_read_back_in_chunks_of_any_size(
    save, monkeypatch, rows, size, end
):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", size)
    stream = io.StringIO()
    csv.writer(stream, lineterminator=end).writerows([("a", "n", "b"), *((a, "n", b) for a, b in rows)])
    topology = topology_of([{"field": name, "as": "text"} for name in "ab"])
    expected = [tuple(cell.strip() or None for cell in row) for row in rows]
    path = save(stream.getvalue())
    assert read(path, topology, delimiter=",") == (expected, [])
    with open_table(path, FileOptions(delimiter=",")) as source:
        documents = [document for some, _ in source.timed_records(topology) for document in some]
    assert rows_of(decode(topology, documents), topology) == expected


@pytest.mark.parametrize(
    "variant",
    [
        "clean",
        "thousands points",
        "UTF-16",
        "gzip",
        "JSON Lines",
        "JSON array",
        "Parquet",
        "xlsx",
        "Avro",
        "Arrow",
    ],
)
def test_a_fuzzed_file_is_read_or_refused_with_a_message(save, variant):
    chance, seed, read_through = random.Random(0), SAME_TABLE[variant], 0
    for attempt in range(60):
        content = bytearray(seed if isinstance(seed, bytes) else seed.encode())
        for _ in range(attempt % 4):
            content[chance.randrange(len(content))] = chance.choice(b'\n",;{[\0\xff' + chance.randbytes(4))
        try:
            read_through += len(read(save(bytes(content)))[0]) > 0
        except InputError as error:
            assert "table" in str(error)
    assert 15 <= read_through < 60


@pytest.mark.parametrize("name", ["dump.jsonl", "dump"])
def test_a_log_line_on_top_of_a_dump_is_left_out(tmp_path, name):
    (tmp_path / name).write_text("[2026-12-01 10:00:00,123] WARN no leader\n" + JSON_LINES, "utf-8")
    with open_table(tmp_path / name) as source:
        (batch,) = source.batches(SALES)
    assert len(batch.positions) == len(RECORDS)
    assert [rejection.detail[:7] for rejection in batch.rejected] == ["line 1:"]


@pytest.mark.parametrize("name", ["dump.jsonl", "dump"])
@pytest.mark.parametrize(("key", "fix"), [("k", "-f2-"), ('{"id":1}', "-f2-"), ("CreateTime:1\tk", "-f3-")])
def test_a_dump_with_keys_is_refused_with_the_fix(tmp_path, name, key, fix):
    (tmp_path / name).write_text(f'{key}\t{{"a":1,"b":2}}\n' * 3)
    with pytest.raises(InputError, match=f"print.key=true.*cut {fix}"), open_table(tmp_path / name):
        pass


def test_a_tsv_file_may_end_in_a_column_of_json(tmp_path):
    (tmp_path / "f").write_text("a\tb\n" + 'k\t{"c":1}\n' * 3)
    with open_table(tmp_path / "f") as source:
        assert source.names == ["a", "b"]


def test_kcats_envelope_is_named(tmp_path, caplog):
    (tmp_path / "f").write_text(json.dumps({"topic": "t", "partition": 0, "offset": 0, "payload": "{}"}))
    with open_table(tmp_path / "f") as source:
        list(fields_in(source))
    assert "jq -r .payload" in caplog.text
