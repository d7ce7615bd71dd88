"""Sampling a source that has bad records."""

from indep_agent.discovery.sources import from_file
from indep_agent.records.files import open_table


def test_junk_in_the_last_batch_costs_only_itself(tmp_path, monkeypatch):
    (tmp_path / "f.jsonl").write_text('{"a": 1}\n')
    with open_table(tmp_path / "f.jsonl") as table:
        monkeypatch.setattr(table, "json_records", lambda: iter([[b'{"a": 1}'] * 9, [b"junk"]]))
        source = from_file(table, None, lambda share: None)
    assert source.sample.total == 9
    assert source.notes[0].startswith("Could not read 1 record")
