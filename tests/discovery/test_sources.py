"""What a sample takes of a source, and what it says of the rest."""

import json

import pytest

from indep_agent.discovery.sources import sample_file
from indep_agent.errors import InputError
from indep_agent.progress import no_progress
from indep_agent.records.files import FileOptions
from indep_agent.scanning import FileTable


@pytest.fixture
def sample_of(tmp_path):
    def sample(records, wanted=None, **options):
        lines = (record if isinstance(record, str) else json.dumps(record) for record in records)
        (tmp_path / "f.jsonl").write_text("\n".join(lines))
        return sample_file(FileTable([tmp_path / "f.jsonl"], FileOptions(**options)), wanted, no_progress)

    return sample


def test_junk_costs_only_itself(sample_of):
    sample = sample_of([{"a": 1}] * 9 + ["junk"])
    assert sample.total == 9
    assert sample.notes[0].startswith("Could not read 1 records. The first: line 10")


def test_of_a_change_stream_only_the_new_rows_are_sampled(sample_of):
    sample = sample_of(
        [{"op": "c", "after": {"a": "x"}}, {"op": "u", "before": {"a": "x"}, "after": {"a": "y"}}]
    )
    assert (sample.format.envelope, sample.rows.to_pydict()) == ("debezium", {"a": ["x"]})


def test_nested_and_late_fields_are_taken_and_lists_are_named(sample_of):
    first = [{"z": "-", "user": {"plan": "pro"}, "items": [1]}] * 30_000
    sample = sample_of([*first, {"z": "x", "late": 1}], null_values=("-",))
    assert (sample.names, sample.lists) == (["z", "user.plan", "late"], ("items",))
    assert sample.rows.slice(29_999).to_pydict() == {
        "z": [None, "x"],
        "user.plan": ["pro", None],
        "late": [None, "1"],
    }


def test_only_the_wanted_fields_are_kept_and_a_misspelt_one_is_refused(sample_of):
    records = [{"b": 1, "other": 2, "user": {"plan": "pro"}}] * 3
    assert sample_of(records, ["user.plan", "b"]).names == ["b", "user.plan"]
    with pytest.raises(InputError, match=r"Did you mean 'user\.plan'"):
        sample_of(records, ["user.plam", "b"])
