"""Directories of parts, and several files at once."""

import gzip
import json
import os
import threading

import pyarrow as pa
import pytest

from indep_agent.errors import InputError
from tests.support.files import avro, columns_of, orc, parquet, produced_rows, read_rows
from tests.support.messages import topology_of

XP, YQ = ("x", "p"), ("y", "q")


def part(a, b, names="ab", write=parquet):
    return write(pa.table([[a], [b]], names=list(names)))


def test_a_directory_of_parquet_parts_is_one_table(tmp_path, save, caplog):
    save(parquet(pa.table({"a": ["x", "y"]})), "city=K%C3%B6ln/part-0.parquet")
    save(part("z", "new"), "city=__HIVE_DEFAULT_PARTITION__/part-0.parquet")
    save(part("unfinished", ""), "_temporary/part-1.parquet")
    save("", "_SUCCESS")
    assert columns_of(tmp_path) == {
        "a": ["x", "y", "z"],
        "city": ["Köln", "Köln", None],
        "b": [None, None, "new"],
    }
    assert read_rows(tmp_path, topology_of(["b", "city"]))[0] == [
        (None, "Köln"),
        (None, "Köln"),
        ("new", None),
    ]
    assert "'b' is missing in the rows of" in caplog.text
    assert "_temporary" in caplog.text and "_SUCCESS" not in caplog.text
    save(b"PAR1", "part-2.parquet")
    with pytest.raises(InputError, match=r"part-2\.parquet as Parquet"):
        read_rows(tmp_path)


@pytest.mark.parametrize(
    "name",
    ["000000_0", "20240301_101500_00012_abcde_bucket-00001", "PART-1.PARQUET", "data.parq", "d/1.c000"],
)
@pytest.mark.parametrize("write", [parquet, orc])
def test_a_part_is_known_by_its_content(tmp_path, save, caplog, name, write):
    save(part(*XP), "part-0.parquet")
    save(part(*YQ, write=write), name)
    assert sorted(read_rows(tmp_path)[0]) == [XP, YQ]
    assert not caplog.text


def test_names_that_differ_in_case_are_one_column(tmp_path, save, caplog):
    save(part(*XP), "day=1/0")
    save(part(*YQ, names="AB"), "Day=2/0")
    topology = topology_of(["a", "b", "day"])
    assert sorted(read_rows(tmp_path, topology)[0]) == [(*XP, "1"), (*YQ, "2")]
    assert list(columns_of(tmp_path)) == ["A", "B", "Day"]
    assert produced_rows(tmp_path, topology_of(["A", "B", "Day"])) == [(*YQ, "2"), (*XP, "1")]
    assert not caplog.text


def test_linked_folders_are_followed_and_read_once(tmp_path, save, caplog):
    table = save(part(*XP), "t/day=1/0").parents[1]
    (table / "day=2").symlink_to(save(part(*YQ), "elsewhere/0").parent)
    (table / "current").symlink_to("day=1")
    (table / "day=1" / "up").symlink_to("..")
    assert read_rows(table, topology_of(["a", "b", "day"]))[0] == [(*XP, "1"), (*YQ, "2")]
    assert "read already: current, day=1/up" in caplog.text
    (table / "day=3").symlink_to("unmounted")
    with pytest.raises(InputError, match="day=3 is a link that leads nowhere"):
        read_rows(table)


def test_whatever_is_passed_over_is_named(tmp_path, save, caplog):
    save(part(*XP), "0.parquet")
    others = {"README.md": "# Sales", "copy.csv": "a,b\ny,q\n", "000001_0": "", ".staging=1/0": part(*YQ)}
    for name, content in (others | {".0.parquet.crc": "crc"}).items():
        save(content, name)
    assert read_rows(tmp_path)[0] == [XP]
    assert [name for name in others if name.split("/")[0] not in caplog.text] == []
    assert "crc" not in caplog.text


@pytest.mark.parametrize(
    ("table", "other"),
    [
        *(
            ("part-0.parquet", name)
            for name in ("part-0.parquet.bak", "part-0.parquet~", "part-1.tmp", "part-0.arrow")
        ),
        *(("part-0.csv", name) for name in ("part-0.csv.gz", "schema.json", "query-manifest.csv")),
    ],
)
def test_copies_and_sidecars_are_no_parts(tmp_path, save, caplog, table, other):
    for name in (table, other):
        save(part(*XP) if "parquet" in table else "a,b\nx,p\n", name)
    assert read_rows(tmp_path)[0] == [XP]
    assert other in caplog.text


def test_a_json_part_that_never_gives_a_field_is_named(tmp_path, save, caplog):
    save('{"a": "x", "b": "p"}', "part-0.json")
    save('{"a": "y", "B": "q"}', "part-1.json")
    assert read_rows(tmp_path)[0] == [XP, ("y", None)]
    assert f"'b' is missing in the rows of {tmp_path / 'part-1.json'}" in caplog.text


def test_directories_of_text_and_avro_parts(tmp_path, save):
    save(gzip.compress(b"x\x01p\n"), "hive/k=1/000000_0.gz")
    save(gzip.compress(b""), "hive/k=1/000001_0.gz")
    save("y\x01q\n", "hive/k=2/000000_0")
    for number, row in enumerate([{"a": "x", "b": "p"}, {"a": "y", "b": "q"}], 1):
        save(json.dumps(row), f"json/k={number}/part-0.json")
        save(avro([row], a="string", b="string"), f"avro/k={number}/part-0.avro")
    topology, expected = topology_of(["a", "b", "k"]), [(*XP, "1"), (*YQ, "2")]
    for folder, options in (("hive", {"names": ("a", "b")}), ("json", {}), ("avro", {})):
        assert read_rows(tmp_path / folder, topology, **options) == (expected, [])
        assert produced_rows(tmp_path / folder, topology, **options) == expected


@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/00001-a.metadata.json", "Iceberg"),
        ("metadata/v1.metadata.json.gz", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
    ],
)
def test_a_managed_table_is_refused_from_any_side(tmp_path, save, caplog, monkeypatch, mark, kind):
    save("{}", f"lake/t/{mark}")
    files = [save(part(*XP), f"lake/t/data/d=1/{name}.parquet") for name in ("old", "new")]
    (save(part(*XP), "plain/0").parent / "more").symlink_to(files[0].parent)
    monkeypatch.chdir(files[0].parent)
    for paths in (tmp_path / "lake", tmp_path / "lake/t", files[0].parent, ".", tmp_path / "plain", files):
        with pytest.raises(InputError, match=f"{kind} table.*deleted rows"):
            read_rows(paths)
    assert read_rows(files[0])[0] == [XP]
    assert f"{kind} table" in caplog.text


@pytest.mark.parametrize("folder", ["delete_delta_0000002_0000002_0000", "base_0000002"])
def test_a_transactional_hive_table_is_refused(tmp_path, save, folder):
    save(part(*XP, write=orc), f"{folder}/bucket_00000")
    with pytest.raises(InputError, match="transactional Hive"):
        read_rows(tmp_path)


def test_several_files_of_any_kind_are_matched_by_name(save, caplog):
    files = [
        save("a,b\nx,p\nshort\n", "1.csv"),
        save("Title\n\nB;extra;A\nq;1;y\n", "2.csv"),
        save('{"b": "p", "a": "x"}\n{"b": "q", "a": "y"}', "3"),
        save(part(*XP), "4"),
        save("", "5.csv"),
        save("a,c\ny,1\n", "6.csv"),
    ]
    rows, details = read_rows([*files, files[0]])
    assert rows == [XP, YQ, XP, YQ, XP, ("y", None)]
    assert details == [f"{files[0]}, line 3: it has 1 field, not 2."]
    for note in ("passed over as empty", f"'b' is missing in the rows of {files[5]}", "is named twice"):
        assert note in caplog.text


def test_a_pipe_among_several_files(tmp_path, save):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_text, args=["b,a\nq,y\n"], daemon=True).start()
    assert read_rows([save("a,b\nx,p\n"), tmp_path / "pipe"])[0] == [XP, YQ]


@pytest.mark.parametrize(
    ("second", "columns", "message"),
    [
        ("c,d\n1,2\n", ["a", "b"], "no column in common"),
        ("y,q\ny,q\ny,q\ny,q\n", ["a", "b"], "seems to have no header"),
        ("a,bee\n1,2\n", ["a", "be"], "no column 'be'. Did you mean 'bee'"),
        ('{"a": 1}\n{"a": 1}', ["a", "z"], "no column 'z'"),
    ],
)
def test_files_that_are_not_one_table(save, second, columns, message):
    with pytest.raises(InputError, match=message):
        read_rows([save("a,b\nx,p\n", "1"), save(second, "2")], topology_of(columns))
