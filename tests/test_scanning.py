import json

import pytest

from indep_agent.errors import InputError
from indep_agent.monitoring.record import EstimateRecord
from indep_agent.monitoring.state import MonitorState
from indep_agent.scanning import FileTable, Scan, counting, plan_of_columns, scan
from tests.support.incidents import orders
from tests.support.messages import decode, topology_of


def batches(topology, seconds, segments):
    records = [
        {"t": second, "a": 1, "b": 1, "s": segment}
        for second in range(seconds)
        for segment in range(segments)
    ]
    return [decode(topology, records[start : start + 30_000]) for start in range(0, len(records), 30_000)]


@pytest.mark.parametrize(("monitor", "seconds", "segments"), [({}, 100_001, 1), ({"by": "s"}, 2001, 50)])
def test_too_many_windows_are_refused_before_any_is_filled(monkeypatch, monitor, seconds, segments):
    monkeypatch.setattr(MonitorState, "fold", lambda *_: pytest.fail("filling 100,000 panes takes minutes"))
    topology = topology_of(monitor={"window": "1s", **monitor}, time="t")
    with Scan(topology) as run, pytest.raises(InputError, match="limit of 100,000 panes"):
        for batch in batches(topology, seconds, segments):
            run.add(batch)


@pytest.mark.parametrize("room", [0, 2**30])
def test_rows_that_waited_are_counted_and_pooled_segments_are_one(monkeypatch, room):
    monkeypatch.setattr(counting, "MAX_PANES", 300)
    monkeypatch.setattr(counting, "_MAX_WAITING_BYTES", room)
    topology = topology_of(monitor={"window": "1s", "by": "s", "max_segments": 2, "alerts": False}, time="t")
    with Scan(topology) as run:
        run.add(*batches(topology, 100, 20))
        counts = [output.count for output in run.finish() if isinstance(output, EstimateRecord)]
    assert sorted(counts) == [1] * 200 + [18] * 100


@pytest.mark.parametrize("weights", [[2.5, 1], [1] * 5000 + ["1e-3"], [-0.5, "x"]])
def test_a_fractional_weight_stops_the_run(weights):
    topology = topology_of(weight="w")
    with (
        Scan(topology) as run,
        pytest.raises(InputError, match=r"weight 'w' has values such as .* whole number"),
    ):
        run.add(decode(topology, [{"w": weight} for weight in weights]))


def test_a_fractional_weight_that_every_filter_leaves_out_does_not():
    topology = topology_of(monitor={"where": {"a": "x"}}, weight="w")
    with Scan(topology) as run:
        run.add(decode(topology, [{"a": "x", "w": 2}, {"a": "y", "w": 2.5}]))
    assert run.accounts["m"].counted == 1


def test_a_scan_is_a_function_that_prints_nothing(tmp_path, capsys):
    file = tmp_path / "orders.jsonl"
    records = orders(range(4)) + orders([4], "carrier") + orders([5, 6, 7])
    file.write_text("".join(json.dumps(record) + "\n" for record in records) + "junk\n")
    pairs = [["carrier", "country"], ["carrier", "currency"]]
    plan, steps, handed = plan_of_columns(pairs, time="time", monitor_keys={"window": "1h"}), [], []

    result = scan(FileTable([file]), plan, lambda *step: steps.append(step))

    assert [record.count for record in result.estimates] == [2000] * 16
    assert [(each.status, each.columns[0]) for each in result.incidents] == [
        ("firing", "carrier"),
        ("resolved", "carrier"),
    ]
    assert {alert.id for alert in result.alerts} == set(result.incidents[0].alerts)
    assert result.warnings[0].startswith("left out 1 of 16,001 records")
    assert ("Reading orders.jsonl", 1) in steps
    assert capsys.readouterr() == ("", "")

    streamed = scan(FileTable([file]), plan, on_estimate=handed.append)
    assert (streamed.estimates, handed, streamed.incidents) == ([], result.estimates, result.incidents)
