"""Files with no header, with a comment above it, or with another further down."""

import pytest

from indep_agent.errors import InputError
from indep_agent.records.files.text import decoding
from tests.support.files import columns_of, produced_rows, read_rows, workbook
from tests.support.messages import topology_of

TIED = [("x", "p"), ("y", "q")] * 5
BODY = "x,p\ny,q\n" * 5
SWAPPED = "p,x\nq,y\n" * 5


@pytest.mark.parametrize("chunk", [64, decoding.CHUNK_BYTES])
@pytest.mark.parametrize(
    "second",
    [
        "a,b\n" + BODY,
        "b,a\n" + SWAPPED,
        "B,A\n" + SWAPPED,
        "b ,a \n" + SWAPPED,
        '"b","a"\n' + SWAPPED,
        "\ufeffb,a\n" + SWAPPED,
        "new,b,a\n" + "1,p,x\n2,q,y\n" * 5,
        "a,b,new\n" + 'x,p,"1\n2"\ny,q,2\n' * 5,
    ],
)
def test_joined_files_are_read_by_their_own_headers(save, caplog, monkeypatch, second, chunk):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", chunk)
    path = save("a,b\n" + BODY * 4 + second + "a,b\n" + BODY * 4)
    assert read_rows(path) == (TIED * 9, [])
    assert "line 42" in caplog.text
    assert produced_rows(path) == TIED * 9


def test_a_joined_file_that_lacks_a_column_or_its_last_line_end(save, caplog):
    assert read_rows(save("a,b\n" + BODY.rstrip() + "b,a\n" + SWAPPED)) == (TIED * 2, [])
    assert read_rows(save("a,b,c\nx,p,1\nc,a\n1,y\n")) == ([("x", "p"), ("y", None)], [])
    assert "'b' is missing there" in caplog.text
    assert read_rows(save("a,b\n" + BODY + "a,c\nx,1\n")) == ([*TIED, ("x", None)], [])
    assert read_rows(save("a,b\n" + BODY + "a,p\nx,1\n"))[0][-2:] == [("a", "p"), ("x", "1")]
    assert "line 12 has a column's name for its value" in caplog.text
    assert read_rows(save("a,b\nx,p\ny,q\nb,a\np,x\nq,y\n" * 3)) == (TIED[:2] * 6, [])


@pytest.mark.parametrize(
    "rows",
    [
        [("a", "b"), ("y", "q")] * 5,
        [("a", "b")] * 3,
        TIED * 5 + [("a", "b")] * 3 + TIED,
        [("a", "a"), ("b", "b")] * 20 + [("a", "b"), ("b", "a")],
        [("a", "p"), ("y", "q")] * 20 + [("a", "b")],
        [("b", "a"), ("a", "b")] * 5,
        [("a", "a"), ("b", "b")] * 1000 + [("a", "b"), ("b", "a")],
    ],
)
def test_a_row_of_data_that_equals_the_header_is_kept(save, rows):
    assert read_rows(save("a,b\n" + "".join(f"{a},{b}\n" for a, b in rows))) == (rows, [])


@pytest.mark.parametrize(
    ("first", "second", "columns"),
    [
        ("a,b,c,d\n" + "x,p,1,2\ny,q,1,2\n" * 5, "id,shop,a,b\n" + "1,2,x,p\n1,2,y,q\n" * 5, "a b"),
        ("userId,planName\n" + BODY, "PlanName,UserId\n" + SWAPPED, "userId planName"),
        ("a,b\n" + BODY, "# second, of two\nb,a\n" + SWAPPED, "a b"),
        ("a,b,c\n" + "x,p,1\ny,q,1\n" * 5, "c,new,b,a\n" + "1,2,p,x\n1,2,q,y\n" * 5, "a b"),
    ],
    ids=["new names in the wanted places", "another case", "a comment", "a wider second file"],
)
def test_a_later_header_is_found_wherever_its_names_stand(save, first, second, columns):
    assert read_rows(save(first + second), topology_of(columns.split())) == (TIED * 2, [])


def test_a_column_that_only_a_later_header_has(save, caplog):
    assert read_rows(save("a,c,d\nx,1,2\na,c,b\ny,1,q\n")) == ([("x", None), ("y", "q")], [])
    assert "'b' is only in a later header" in caplog.text


def test_a_run_of_rows_that_equal_the_first_far_down_stops_the_run(save):
    with pytest.raises(InputError, match=r"no header.*line 1202.*--names"):
        columns_of(save("DE,card\n" + BODY * 120 + "DE,card\n" * 300))


def test_a_table_whose_values_are_names_of_columns(save):
    rows = [
        ("users", "id", "int"),
        ("users", "type", "text"),
        ("table", "column", "text"),
        ("column", "type", "int"),
    ]
    path = save("table,column,type\n" + "".join(",".join(row) + "\n" for row in rows))
    assert read_rows(path, topology_of(["table", "column", "type"])) == (rows, [])


def test_many_short_files_with_a_column_of_numbers(save):
    assert read_rows(save("a,b\nx,1\n" * 20)) == ([("x", "1")] * 20, [])


NO_HEADER = {
    "repeated": "200,GET\n" * 40 + "404,GET\n500,PUT\n" * 30,
    "labels": BODY,
    "seldom repeated": "200,GET\n" + "404,PUT\n500,POST\n" * 20 + "200,GET\n",
    "labels that come only together": "".join(f"a{n % 7},b{n % 7}\n" for n in range(70)),
    "ids and amounts": "".join(f"u{n},{n * 7}.5\n" for n in range(30)),
    "dates": "".join(f"2024-03-{n:02},u{n}\n" for n in range(1, 30)),
    "after a comment": "# exported\n" + BODY,
    "first cell empty": ",p\n" + BODY,
}


@pytest.mark.parametrize("content", NO_HEADER.values(), ids=NO_HEADER)
def test_a_file_with_no_header_is_refused_until_its_columns_are_named(save, content):
    path = save(content)
    for read in (columns_of, produced_rows, read_rows):
        with pytest.raises(InputError, match=r"no header.*--names"):
            read(path)
    rows = [
        tuple(cell or None for cell in line.split(",")) for line in content.splitlines() if line[0] != "#"
    ]
    assert read_rows(path, names=("a", "b")) == (rows, [])
    assert produced_rows(path, names=("a", "b")) == rows
    with pytest.raises(InputError, match=r"3 names, but .* has 2 columns"):
        read_rows(path, names=("a", "b", "c"))


def test_names_replace_a_header_that_is_pointed_out_and_serve_a_worksheet(save):
    assert read_rows(save("one,two\n" + BODY), names=("a", "b"), header_row=1) == (TIED, [])
    assert read_rows(save(workbook(S=TIED)), names=("a", "b")) == (TIED, [])
    assert columns_of(save(BODY), header_row=1) == {
        "x": [a for a, _ in TIED[1:]],
        "p": [b for _, b in TIED[1:]],
    }
    assert read_rows(save(BODY), topology_of(["x", "p"]))[0] == TIED[1:]


@pytest.mark.parametrize(
    "content",
    [
        "country,2020,2021\n" + "".join(f"c{n},{1000 + n},{2000 - n}\n" for n in range(30)),
        "0,1,2\n" + "".join(f"{n % 7 + 3},{n % 5 + 3},{n % 4 + 3}\n" for n in range(30)),
        "name,2020\n" + "".join(f"c{n},{n}.25\n" for n in range(30)),
        "id,name\n" + "".join(f"u{n},n{n}\n" for n in range(30)),
        "#,name\n" + "".join(f"{n},n{n % 3}\n" for n in range(30)),
        "# a,b\n" + BODY,
        "#id,b\n#1,p\n" + BODY,
        "colour,size\n" + "#fff,1\n#000,2\n" * 10,
        "kind,name,n\n" + "name,x,1\nother,y,2\n" * 10,
    ],
)
def test_an_unusual_header_is_still_one(save, content):
    header, *rows = content.splitlines()
    columns = columns_of(save(content))
    assert list(columns) == header.split(",")
    assert {len(values) for values in columns.values()} == {len(rows)}


@pytest.mark.parametrize(
    "comment",
    [
        "# exported by the shop, 1 March\n",
        "# one, two\n# three, four\n\n",
        "// from, to\n",
        "-- rows, columns\n",
        '# the "big, list\n',
        "# a; b; c\n" * 30,
    ],
)
def test_a_comment_above_the_header_with_no_names_to_go_by(save, comment):
    assert columns_of(save(comment + "a,b\n" + BODY)) == {"a": ["x", "y"] * 5, "b": ["p", "q"] * 5}
    assert columns_of(save(comment + "a,b\nx,p\ny,q\n")) == {"a": ["x", "y"], "b": ["p", "q"]}
