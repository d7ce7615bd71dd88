"""Stray quotes, and Spark's backslashes."""

import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from indep_agent.records.files.text import decoding
from tests.support.files import read_rows
from tests.support.messages import decode, rows_of, topology_of

TEXTS = topology_of([{"field": name, "as": "text"} for name in "ab"])


@pytest.mark.parametrize("chunk", [32, decoding.CHUNK_BYTES])
@pytest.mark.parametrize(("delimiter", "between"), [("\t", 0), ("\t", 20), ("|", 1), (",", 20), (";", 2)])
@pytest.mark.parametrize("place", [0, 1])
def test_two_stray_quotes_swallow_no_row(save, caplog, monkeypatch, delimiter, between, place, chunk):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk)
    notes = ["-", '"Best of', *["-"] * between, 'screen 24"', "-"]
    rows = [(note, "p") if place == 0 else ("x", note) for note in notes]
    assert read_rows(save("".join(delimiter.join(row) + "\n" for row in [("a", "b"), *rows]))) == (rows, [])
    assert f"lines 3 to {4 + between} lie between two quotes" in caplog.text


def test_in_a_tsv_a_quote_that_fits_no_quoting_is_text(save):
    rows = [('"Best of', "p"), ("x", "q"), ('"a', 'b"'), ("y", '"open')]
    lines = ["\t".join(row) for row in rows]
    assert read_rows(save("\n".join(["a\tb", *lines]))) == (rows, [])
    topology = topology_of(format={"type": "delimited", "delimiter": "tab", "fields": ["a", "b"]})
    assert rows_of(decode(topology, [line.encode() for line in lines]), topology) == rows


def test_a_real_cell_of_several_lines_is_still_one(save, caplog):
    assert read_rows(save('a\tb\nx\t"one\ntwo\tthree\nfour"\ny\tq\n'))[0] == [
        ("x", "one\ntwo\tthree\nfour"),
        ("y", "q"),
    ]
    assert not caplog.text
    assert read_rows(save('a,b\nx,"Main St\nBonn, DE"\ny,q\n'))[0] == [("x", "Main St\nBonn, DE"), ("y", "q")]
    assert "read as one row" in caplog.text


@pytest.mark.parametrize(
    ("lines", "kept"),
    [
        (['x,p,"Best of, vol 1', *["x,p,-"] * 20, 'y,q,24"'], 21),
        (['x,p,"Best of,', *["x,p,-,"] * 20, 'y,q,24",'], 22),
        (['x,p,"Best of', *["x,p,-", "x,p,-", "x,p"] * 7, 'y,q,24"'], 16),
    ],
)
def test_stray_quotes_among_ragged_rows(save, lines, kept):
    rows, rejected = read_rows(save("\n".join(["a,b,note", *lines])))
    assert (len(rows), len(rejected)) == (kept, len(lines) - kept)


def test_a_list_in_a_cell_is_unlike_the_rows_around_it_or_needs_the_flag(save):
    above = "a,b,note\n" + "x,p,-\n" * 5
    assert len(read_rows(save(above + 'x,p,"Lines:\nsku1,2,9.99\nsku2,1,5.00\nsku3,1,4.00"\n'))[0]) == 6
    path = save(above + 'x,p,"Lines:\n' + "one,two,three\n" * 5 + 'the,last,one"\n')
    assert (len(read_rows(path)[0]), len(read_rows(path, quotes="strict")[0])) == (12, 6)


def as_spark_writes(cell):
    if not set(cell) & set(',"\n'):
        return cell
    return '"' + cell.replace("\\", "\\\\").replace('"', '\\"') + '"'


@pytest.mark.parametrize(
    "cell",
    [
        'say "hi", then',
        '24"',
        '"',
        'a","b',
        '{"k":"v","n":1}',
        'C:\\dir\\, "x"',
        '"two"\nlines',
        'one\n"two"',
    ],
)
@pytest.mark.parametrize("above", [0, 1500])
def test_sparks_backslashes(save, monkeypatch, cell, above):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 4096)
    rows = [("y", "q")] * above + [(cell, "p"), ("x", cell), ("y", "q")] * 2
    lines = [",".join(map(as_spark_writes, row)) for row in rows]
    assert read_rows(save("\n".join(["a,b", *lines]))) == (rows, [])
    topology = topology_of(format={"type": "delimited", "fields": ["a", "b"]})
    assert rows_of(decode(topology, [line.encode() for line in lines]), topology) == rows


cells = st.text('x,"\\', max_size=7)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(cells, cells), max_size=6), st.booleans())
def test_backslashes_mean_nothing_in_csv_and_are_undone_in_sparks(save, rows, is_sparks):
    rows = [('say "hi", then', "n", "p"), *((a, "n", b) for a, b in rows)]
    stream = io.StringIO()
    csv.writer(stream).writerows(rows)
    body = "\n".join(",".join(map(as_spark_writes, row)) for row in rows) if is_sparks else stream.getvalue()
    assert read_rows(save("a,n,b\n" + body), TEXTS) == ([(a or None, b or None) for a, _, b in rows], [])
