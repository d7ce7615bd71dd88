"""Monitors with `reference: {file: ...}`, in a scan and in the state that a worker keeps."""

from pathlib import Path

import msgspec
import pandas as pd
import pytest
import yaml

from indep_agent import InputError, StoredFormatError, scan
from indep_agent.analysis.tables import table_of
from indep_agent.comparing import read_references
from indep_agent.monitoring.record import AlertEvent
from indep_agent.monitoring.state import MonitorState
from indep_agent.topology import load_topology
from indep_agent.topology.file_summary import FileSummary
from tests.support import everyday
from tests.support.command import run_command
from tests.support.everyday import FAULTS, HOUR, START

FIXTURES = Path(__file__).parents[1] / "fixtures" / "references"
ROWS = everyday.payments(days=1, per_hour=600)
TRAIN = ROWS[ROWS.t < START + 12 * HOUR]
AGAINST = {"alerts": {"reference": {"file": "train.parquet"}}}
MONITORS = {
    "record": {"fields": "all", "window": "1h", **AGAINST},
    "pair": {"columns": ["currency", "acquirer"], "window": "1h", **AGAINST},
    "binned": {"columns": ["tier", {"field": "amount", "bins": {"quantiles": 4}}], "window": "1h", **AGAINST},
}


def hour(number, *faults):
    rows = ROWS[ROWS.t.between(START + number * HOUR, START + (number + 1) * HOUR, "left")]
    for name in faults:
        rows = FAULTS[name].change(rows)
    return rows


def topology_file(folder, monitors, train=TRAIN):
    if train is not None:
        train.to_parquet(folder / "train.parquet")
    (file := folder / "t.yaml").write_text(
        yaml.safe_dump({"name": "t", "topics": ["in"], "time": "t", "monitors": monitors})
    )
    return file


class Stream:
    """One monitor's state, which is stored and restored after every window."""

    def __init__(self, plan, name, parts=None):
        self.plan, self.name, self.parts = plan, name, dict(parts or {})
        self.monitor = plan.monitors[name]
        self.state = (
            MonitorState.restore(name, self.monitor, parts) if parts else MonitorState(name, self.monitor)
        )

    def events(self, rows):
        """Close the rows' window, and give each event as its first column and its outcome."""
        for batch in table_of(rows, "rows").batches(self.plan):
            self.state.fold(batch.select(self.monitor)[0])
        self.state.advance(int((rows.t.max().ceil("h") + HOUR / 6).timestamp() * 1000))
        outputs = list(self.state.outbox)
        self.state.clear_outbox(len(outputs))
        self.warnings = [each for output in outputs for each in getattr(output, "warnings", ())]
        self.parts = {
            name: part for name, part in (self.parts | self.state.changes()).items() if part is not None
        }
        self.state = MonitorState.restore(self.name, self.monitor, self.parts)
        return [(e.columns[0], e.outcome or "firing") for e in outputs if isinstance(e, AlertEvent)]


def stream(folder, name):
    plan = load_topology(topology_file(folder, {name: MONITORS[name]}))
    read_references(plan, table_of(ROWS, "rows"))
    return Stream(plan, name)


@pytest.mark.parametrize("train", [TRAIN, TRAIN.drop(columns="t")], ids=["timed", "untimed"])
def test_a_fault_fires_from_the_first_window_and_resolves(tmp_path, train):
    first = hour(12, "bad_join")
    rows = pd.concat([first.assign(amount=everyday.shuffled(first.amount)), hour(13), hour(14)])
    result = scan(rows, topology=topology_file(tmp_path, MONITORS, train))
    told = {(e.monitor, e.window_start[11:13], e.status) for e in result.alerts}
    assert told == {(name, *step) for name in MONITORS for step in [("12", "firing"), ("13", "resolved")]}
    assert all(
        "train.parquet" in e.message for e in result.alerts if (e.kind, e.status) == ("pattern", "firing")
    )
    assert {each.reference_start is None for each in result.estimates} == {"t" not in train}


def test_strata_and_units_are_compared_with_the_file_too(tmp_path):
    train = TRAIN.assign(user=TRAIN.index // 5)
    monitor = MONITORS["pair"] | {"given": "source", "unit": "user"}
    rows = pd.concat([hour(12), hour(13, "bad_join")]).assign(user=lambda rows: rows.index // 5)
    (incident,) = scan(rows, topology=topology_file(tmp_path, {"m": monitor}, train)).incidents
    assert incident.window_start == "2024-03-04T13:00:00Z"


def test_a_csv_reference_fits_records_that_have_types(tmp_path):
    """There the versions "7.2" and "7.3" are numbers."""
    TRAIN.to_csv(tmp_path / "train.csv", index=False)
    file = topology_file(
        tmp_path, {"m": {"fields": "all", "alerts": {"reference": {"file": "train.csv"}}}}, None
    )
    assert scan(hour(12), topology=file).incidents == []
    assert scan(hour(12).assign(app_version="7.2"), topology=file).incidents[0].columns == ("app_version",)


def test_each_segment_is_compared_with_its_own_part_of_the_file(tmp_path):
    monitors = {"m": {"fields": ["currency", "amount"], "by": "country", **AGAINST}}
    file = topology_file(tmp_path, monitors, TRAIN[TRAIN.country != "FR"])
    result = scan(FAULTS["cents_in_one_country"].change(ROWS[len(TRAIN) :]), topology=file)
    assert [(e.segment, e.columns, e.window_start) for e in result.alerts] == [("GB", ("amount",), None)]
    assert [each.segment for each in result.estimates if "too few records" in "".join(each.warnings)] == [
        "FR"
    ]


@pytest.mark.slow
def test_scan_is_a_gate_for_a_topology(tmp_path):
    file, statuses = topology_file(tmp_path, {"m": {"fields": "all", **AGAINST}}), []
    for rows in (hour(12), hour(12, "new_value")):
        rows.to_csv(tmp_path / "today.csv", index=False)
        done = run_command("scan", tmp_path / "today.csv", "--topology", file, "--fail-on-alert")
        statuses.append((done.returncode, done.stdout.splitlines()[0], "warning" in done.stderr))
    assert statuses == [(0, "No incidents.", False), (1, "1 incident:", False)]


def test_an_accepted_change_leaves_the_other_fields_to_the_file(tmp_path):
    run = stream(tmp_path, "record")
    assert run.events(hour(12, "new_value")) == [("method", "firing")]
    run.state.accept()
    assert run.events(hour(13, "new_value")) == [("method", "accepted")]
    assert run.events(hour(14, "new_value")) == []
    assert "accepted" in run.warnings[0]
    assert run.events(hour(15, "new_value", "bad_join")) == [("acquirer", "firing")]
    assert run.events(hour(16, "new_value")) == [("acquirer", "recovered")]

    TRAIN[1:].to_parquet(tmp_path / "train.parquet")
    read_references(run.plan, table_of(ROWS, "rows"))
    assert run.events(hour(17, "new_value")) == [("method", "firing")]


def test_a_changed_file_ends_the_alerts_against_the_old_one(tmp_path):
    run = stream(tmp_path, "binned")
    swap = {"pro": "free", "free": "pro"}
    assert ("tier", "firing") in run.events(hour(12).replace(swap))
    TRAIN.replace(swap).assign(amount=TRAIN.amount * 2).to_parquet(tmp_path / "train.parquet")
    read_references(run.plan, table_of(ROWS, "rows"))
    assert set(run.events(hour(13).replace(swap).assign(amount=hour(13).amount * 2))) == {("tier", "removed")}


@pytest.mark.parametrize(
    ("monitor", "train", "words"),
    [
        (MONITORS["pair"], None, r"Cannot read .*train.parquet: No such file"),
        (MONITORS["pair"], TRAIN.drop(columns="acquirer"), "train.parquet has no column 'acquirer'"),
        (MONITORS["pair"], TRAIN[:99], "has under 100 records for the monitor 'm'"),
        ({"fields": "all", "alerts": {"reference": "train.parquet"}}, None, r"as in \{file: train.parquet\}"),
        ({"fields": "all", "alerts": {"reference": {"file": "a", "period": "1d"}}}, None, "only one of"),
        ({"fields": "all", "alerts": AGAINST["alerts"] | {"accept_after": "1d"}}, None, "never moves"),
        ({"fields": "all", "alerts": AGAINST["alerts"] | {"volume": 0.5}}, None, "needs a 'window'"),
    ],
)
def test_a_reference_that_cannot_be_used_is_refused(tmp_path, monitor, train, words):
    with pytest.raises(InputError, match=words):
        scan(hour(12), topology=topology_file(tmp_path, {"m": monitor}, train))


def stored_stream(folder, name, parts=None):
    plan = load_topology(topology_file(folder, {name: MONITORS[name]}, None))
    plan.monitors[name].alerts.reference.use(
        FileSummary.from_bytes((FIXTURES / f"{name}-v1.bin").read_bytes())
    )
    return Stream(plan, name, parts)


def test_stored_summaries_judge_without_their_file(tmp_path):
    """The fixtures are never written again. They summarise TRAIN, with a column `row` of row numbers."""
    record, binned = stored_stream(tmp_path, "record"), stored_stream(tmp_path, "binned")
    summary = record.monitor.alerts.reference.summary
    assert (summary.ignored, summary.presence_only) == (("t",), ("row",))
    assert record.events(hour(12).assign(row=1)) == binned.events(hour(12)) == []
    assert record.events(hour(13, "bad_join").assign(row=2)) == [("acquirer", "firing")]
    assert ("tier", "firing") in binned.events(hour(13).replace({"pro": "free", "free": "pro"}))


def test_a_stored_acceptance_still_stands(tmp_path):
    """The fixture is the state after hour 13, by when `new_value` had been accepted."""
    run = stored_stream(
        tmp_path, "record", msgspec.msgpack.decode((FIXTURES / "accepted-v1.msgpack").read_bytes())
    )
    assert run.events(hour(14, "new_value").assign(row=1)) == []
    assert run.events(hour(15).assign(row=1)) == [("method", "firing")]


def test_a_damaged_or_newer_summary_is_refused():
    data = (FIXTURES / "binned-v1.bin").read_bytes()
    for bad, words in [(data[:-1], "damaged"), (data[:4] + b"\2" + data[5:], "newer release")]:
        with pytest.raises(StoredFormatError, match=words):
            FileSummary.from_bytes(bad)
