"""Which list, if any, holds the rows that `discover` looks at."""

import json

import pyarrow as pa
import pytest

from indep_agent.discovery import Choices, discover
from indep_agent.discovery.sources import sample_file
from indep_agent.progress import no_progress
from indep_agent.scanning import FileTable
from tests.support import files
from tests.support.messages import NOW
from tests.support.shapes import EVENTS, SHAPES


def order(n, **more):
    items = [{"sku": f"s{n % 5}", "size": "SM"[n % 2]}] * 3
    return {"id": f"o{n}", "country": "xy"[n % 2], "method": "pq"[n % 2], "items": items, **more}


def table_of(tmp_path, records):
    return FileTable([files.write(tmp_path / "f", "\n".join(map(json.dumps, records)))])


@pytest.mark.parametrize("name", SHAPES)
def test_the_events_of_each_shape_are_found(tmp_path, name):
    sample = sample_file(FileTable([files.write(tmp_path / "f", SHAPES[name].content())]), None, no_progress)
    assert (sample.each, sample.total) == (SHAPES[name].each, len(EVENTS))
    assert set(SHAPES[name].columns) <= set(sample.names)


@pytest.mark.parametrize(
    ("records", "each"),
    [
        ([order(n) for n in range(30)], None),
        ([order(0)], None),
        ([order(n, time=NOW, history=[{"time": NOW}] * 9) for n in range(30)], None),
        ([{"Records": [order(n, time=NOW) for n in range(30)]}], "Records"),
        ([{"data": {"rows": [order(n) for n in range(30)]}, "page": 1, "of": 1}], "data.rows"),
        ([order(n, time=NOW, batch=EVENTS[:9]) for n in range(30)], "batch"),
        ([{"id": n, "tags": ["x", "y"]} for n in range(30)], None),
    ],
)
def test_a_record_with_fields_of_its_own_is_no_batch(tmp_path, records, each):
    assert sample_file(table_of(tmp_path, records), None, no_progress).each == each


@pytest.mark.parametrize(("column", "count"), [("items.size", 90), ("items.0.size", 30), ("tags.k", 30)])
def test_a_named_column_chooses_its_list(tmp_path, column, count):
    records = [order(n, tags=[{"key": "k", "value": "uv"[n % 2]}]) for n in range(30)]
    (finding,) = discover(table_of(tmp_path, records), Choices(columns=["country", column])).findings
    assert (finding.count, finding.distance) == (count, pytest.approx(0.5))


def test_a_list_in_parquet_is_left_out_as_in_json_unless_it_is_named(tmp_path):
    rows = [event | {"tags": [event["a"]]} for event in EVENTS]
    table = FileTable([files.write(tmp_path / "f", files.parquet(pa.Table.from_pylist(rows)))])
    assert sample_file(table, None, no_progress).lists == ("tags",)
    (finding,) = discover(table, Choices(columns=["b", "tags"])).findings
    assert finding.distance == pytest.approx(0.5)


def test_an_object_too_wide_to_rank_is_left_out_and_the_rest_are_ranked(tmp_path):
    records = [event | {"embedding": {f"d{n}": 1 for n in range(400)}} for event in EVENTS[:20]]
    found = discover(table_of(tmp_path, records))
    assert [each.columns for each in found.findings] == [("a", "b")]
    assert any("too wide" in note and "embedding" in note for note in found.survey.notes())


def test_a_map_that_is_left_out_is_named(tmp_path):
    found = discover(table_of(tmp_path, [event | {"seen": {event["t"]: 1}} for event in EVENTS]))
    assert "Left out the maps, whose keys are data: seen." in found.survey.notes()
