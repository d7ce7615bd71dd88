"""CSV in a legacy code page, which the file does not name."""

import pytest

from indep_agent.errors import InputError
from indep_agent.records.files import FileOptions, open_table
from tests.support.files import produced_rows, read_rows
from tests.support.messages import topology_of

WESTERN = "a;Größe\nZürich;p\nKöln €;q\n".encode("cp1252")


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        ("cp1252", ["Zürich", "Zurich", "€5"]),
        ("cp1250", ["Łódź", "Plzeň", "Šťastný", "Ťažký"]),
        ("cp1251", ["Москва", "Омск", "Томск"]),
        ("shift_jis", ["東京", "大阪", "表", "ソ"]),
        ("gbk", ["北京", "上海", "广州"]),
        ("mac_roman", ["Åre", "Çan", "èze"]),
    ],
)
def test_values_that_differ_in_any_page_still_do(save, caplog, page, labels):
    content = "a,b\n" + "".join(f'"{label}",{number}\n' for number, label in enumerate(labels)) * 3
    rows, rejected = read_rows(save(content.encode(page)))
    assert (len(rows), len(set(rows)), len({a for a, _ in rows}), rejected) == (
        3 * len(labels),
        len(labels),
        len(labels),
        [],
    )
    assert caplog.text.count("read as cp1252") == 1


def test_a_name_in_the_header_and_an_ascii_filter(save):
    topology = topology_of(["a", "Größe"], {"where": {"Größe": "q"}})
    assert read_rows(save(WESTERN), topology) == ([("Köln €", "q")], [])


@pytest.mark.parametrize(
    ("content", "topology", "options"),
    [
        (WESTERN, topology_of(["a", "Größe"], {"where": {"a": "Zürich"}}), {}),
        (WESTERN, topology_of(["a", "Größe"], null_values=["Zürich"]), {}),
        (WESTERN, topology_of(["a", "Größe"]), {"null_values": ("Zürich",)}),
        ("a|b\nポイント|p\n".encode("shift_jis"), topology_of(), {}),
        ("a,Город\n1,2\n".encode("cp1251"), topology_of(["a", "Город"]), {}),
        ("\n".join(["a,b", "Иванов,1", "Иванова,2"]).encode("cp866"), topology_of(), {}),
    ],
)
def test_where_the_figures_depend_on_the_page_it_must_be_named(save, content, topology, options):
    with pytest.raises(InputError, match="--encoding"):
        read_rows(save(content), topology, **options)


def test_a_guess_is_never_sent_to_a_topic(save):
    topology = topology_of(["a", "Größe"])
    with pytest.raises(InputError, match=r"'Größe'.*--encoding cp1252"):
        produced_rows(save(WESTERN), topology)
    assert produced_rows(save(WESTERN), topology, encoding="cp1252") == [("Zürich", "p"), ("Köln €", "q")]


def test_a_damaged_cell_costs_only_the_monitors_that_read_it(save):
    topology = topology_of(monitors={"m": {"columns": ["a", "b"]}, "other": {"columns": ["a", "c"]}})
    path = save(b"a,b,c\nx,p,\xff\ny,q,1\n")
    assert read_rows(path, topology, encoding="utf-8") == (
        [("x", "p"), ("y", "q")],
        ["line 2: field 3 is not UTF-8."],
    )
    assert produced_rows(path, encoding="utf-8") == [("y", "q")]
    with open_table(path, FileOptions(encoding="utf-8")) as source:
        assert [each.monitors for batch in source.batches(topology) for each in batch.rejected] == [
            ("other",)
        ]
