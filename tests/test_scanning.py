import pytest

from indep_agent import scanning
from indep_agent.errors import InputError
from indep_agent.monitoring.record import EstimateRecord
from indep_agent.monitoring.state import MonitorState
from indep_agent.scanning import Scan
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
    monkeypatch.setattr(scanning, "MAX_PANES", 300)
    monkeypatch.setattr(scanning, "_MAX_WAITING_BYTES", room)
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
