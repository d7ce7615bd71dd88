import re
import time
from pathlib import Path

import msgspec
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from indep_agent.monitoring.record import AlertEvent, Cell, EstimateRecord, Heatmap
from indep_agent.status import LaggingPartition, MonitorStatus, ShardStatus, WorkerStatus
from indep_agent.web import estimate_metrics as caps
from indep_agent.web.metrics import MAX_INCIDENTS, create_registry
from tests.support.estimates import START, estimate, fields_estimate, hourly_topology
from tests.support.incidents import incident
from tests.support.prometheus import promtool

DOCS = Path(__file__).parents[2] / "docs"
TOPOLOGY = hourly_topology(plain={}, split={"by": "region"}, record={"fields": "all"})


def owning(*records, **fields):
    monitors = {
        name: MonitorStatus(
            records=tuple(r for r in records if r.monitor == name),
            watermark=START,
            lagging_partition=LaggingPartition("orders", 3, 60_000),
            parts={0: 0} if name == "split" else {},
        )
        for name in {record.monitor for record in records}
    }
    return WorkerStatus(monitors=monitors, **fields)


def scrape(status):
    return generate_latest(create_registry(TOPOLOGY, status)).decode()


def samples(text, name):
    families = text_string_to_metric_families(text)
    return [sample for family in families for sample in family.samples if sample.name == name]


def everything():
    instants = dict.fromkeys(("reference_start", "reference_end", "since"), "2024-02-01T00:00:00Z")
    figures = dict.fromkeys(("shift", "shift_floor", "cramers_v", "mutual_information"), 0.1)
    figures |= {"shift_limit": 0.2, "detectable": 0.1, "agreement": 0.3, "learning": False, "lost_share": 0.0}
    figures |= {"detectable_volume": 0.4, "repeats": 0.0}
    return scrape(
        owning(
            estimate("plain", 0, **instants, **figures),
            estimate("plain", 1, final=False),
            estimate("split", 0, segment='a "b"\\\n', value="{c}\n"),
            fields_estimate("record", 0),
            shard_count=8,
            memory_limit=2**31,
            shards={3: ShardStatus(checkpointed_at=time.time() - 60)},
            lag={("orders", 0): 12},
            rejected={"malformed": 2},
            unseen_fields=("b",),
            published_at=time.time(),
            public_url="https://indep.example.com/",
            incidents=(incident(affected=10),),
        )
    )


def test_promtool_accepts_every_metric():
    promtool("check", "metrics", stdin=everything().encode())


def test_the_manual_lists_exactly_the_metrics_there_are():
    documented = set(re.findall(r"`(indep_\w+)`", (DOCS / "metrics.md").read_text()))
    assert documented == set(re.findall(r"^indep_\w+", everything(), re.MULTILINE))


def test_the_manual_lists_every_field_of_the_records():
    documented = set(re.findall(r"`(\w+)`", (DOCS / "records.md").read_text()))
    for record in (EstimateRecord, AlertEvent, Cell, Heatmap):
        assert set(record.__struct_fields__) <= documented


def test_every_number_of_a_record_has_a_gauge():
    numbers = [f.name for f in msgspec.structs.fields(EstimateRecord) if f.type in (float | None, int, bool)]
    text = everything()
    for name in set(numbers) - {"schema", "count"} | {"records"}:
        assert f'\nindep_{name}{{monitor="plain"}} ' in text


def test_a_monitor_that_reads_its_history_says_so():
    status = WorkerStatus(monitors={"plain": MonitorStatus(counted=1200, is_backfilling=True)})
    assert '\nindep_backfill{monitor="plain"} 1.0\n' in scrape(status)
    assert "plain is reading the history of its topics, and has counted 1,200" in status.notices()[0]


def test_gauges_show_the_closed_window_or_else_the_open_one():
    closed, opened = estimate("plain", 0, distance=0.5), estimate("plain", 1, distance=0.75, final=False)
    assert '\nindep_distance{monitor="plain"} 0.75\n' in scrape(owning(opened))
    both = scrape(owning(closed, opened))
    assert '\nindep_distance{monitor="plain"} 0.5\n' in both
    assert '\nindep_open_distance{monitor="plain"} 0.75\n' in both


def test_what_is_undefined_has_no_sample():
    text = scrape(owning(estimate("plain", None, p_value=None)))
    for name in ("p_value", "shift", "window_end_timestamp_seconds", "shards", "published_timestamp_seconds"):
        assert not samples(text, f"indep_{name}")


def test_gauges_leave_with_their_shard():
    status = owning(estimate("plain", 0), shards={3: ShardStatus(checkpointed_at=0)})
    registry = create_registry(TOPOLOGY, status)
    assert re.search(rb'monitor="plain"(.|\n)*shard="3"', generate_latest(registry))
    status.monitors, status.shards = {}, {}
    assert not re.search(rb"monitor=|shard=", generate_latest(registry))


def test_a_users_value_comes_back_as_it_was():
    (cell,) = [s for s in samples(everything(), "indep_cell_observed") if s.labels["monitor"] == "split"]
    assert cell.labels == {"monitor": "split", "segment": 'a "b"\\\n', "cell": "{c}\n | p"}


def test_segments_are_capped_and_an_alerting_one_is_never_the_one_hidden():
    busy = [estimate("split", 0, segment=f"s{n}", count=1000 + n) for n in range(300)]
    small = estimate("split", 0, segment="small", count=5, alerts=("pattern",))
    text = scrape(owning(*busy, small))
    shown = {sample.labels["segment"] for sample in samples(text, "indep_distance")}
    assert len(shown) == caps.SEGMENTS.per_monitor
    assert {"small", "s299"} <= shown
    assert samples(text, "indep_segments_hidden")[0].value == 301 - len(shown)


def test_many_monitors_share_the_workers_caps(monkeypatch):
    monkeypatch.setattr(caps, "SEGMENTS", caps.Cap(200, 20))
    monkeypatch.setattr(caps, "MAX_SERIES_WITH_CELLS", 7)
    text = scrape(owning(*(estimate(f"m{m}", 0, segment=str(s)) for m in range(10) for s in range(5))))
    assert len(samples(text, "indep_distance")) == 20
    assert len(samples(text, "indep_cell_observed")) == 7


def test_cells_are_few_short_and_distinct():
    cells = tuple(Cell(values=("x" * 500, str(n)), observed=n, expected=1) for n in range(20))
    text = scrape(owning(estimate("plain", 0, top_cells=cells)))
    labels = {sample.labels["cell"] for sample in samples(text, "indep_cell_observed")}
    assert len(labels) == caps.MAX_CELLS
    assert max(map(len, labels)) == caps.MAX_LABEL_LENGTH


def test_a_monitor_waits_for_a_window_only_while_it_has_records():
    def wait(seconds_since_input, *records):
        monitor = MonitorStatus(
            records=records, waited=4 * 3_600_000, input_at=int(time.time() - seconds_since_input) * 1000
        )
        (sample,) = samples(scrape(WorkerStatus(monitors={"plain": monitor})), "indep_window_wait_seconds")
        return sample.value

    assert wait(3600, estimate("plain", 0)) == 4 * 3600
    assert (wait(3600), wait(3 * 3600)) == (4 * 3600 - TOPOLOGY.monitors["plain"].grace_period / 1000, 0)


def values(text, name, *labels):
    return {tuple(each.labels[label] for label in labels): each.value for each in samples(text, name)}


def test_a_monitor_of_whole_records_has_gauges_for_its_fields_pairs_and_volume():
    text = scrape(owning(fields_estimate("record", 0, firing=["b"], left_out={"tags": "Its keys are data."})))
    assert values(text, "indep_field_alert", "field") == {("a",): 0, ("b",): 1, ("c",): 0}
    assert values(text, "indep_field_missing_share", "field") == {("a",): 0, ("b",): 0.4, ("c",): 0}
    assert values(text, "indep_field_score", "field")["b",] == 3.5
    for name, value in {"distance": 0.5, "noise_floor": 0.0625, "excess": 0.4375, "pooled": 0}.items():
        assert values(text, f"indep_pair_{name}", "field", "partner")["a", "b"] == value
    assert values(text, "indep_pair_pooled", "field", "partner")["a", "c"] == 1
    totals = {"expected_records": 210, "fields_left_out": 1, "fields_hidden": 0, "pairs_hidden": 0}
    assert {name: values(text, f"indep_{name}")[()] for name in totals} == totals


def test_a_monitor_has_alert_series_only_of_its_own_kinds():
    text = scrape(owning(estimate("plain", 0), fields_estimate("record", 0)))
    kinds = values(text, "indep_alert", "monitor", "kind")
    assert {kind for monitor, kind in kinds if monitor == "plain"} == {
        "pattern",
        "strength",
        "threshold",
        "stale",
    }
    assert {kind for monitor, kind in kinds if monitor == "record"} - {"stale"} == {"field", "volume"}


def test_an_alert_in_the_open_window_shows_at_once_even_on_a_new_field():
    opened = fields_estimate("record", 1, names=["a", "new"], firing=["new"], final=False)
    text = scrape(owning(fields_estimate("record", 0), opened))
    assert values(text, "indep_alert", "kind")["field",] == 1
    assert values(text, "indep_field_alert", "field")["new",] == 1


@pytest.mark.parametrize(("monitors", "segments"), [(1, 1), (1, 210), (30, 3)])
def test_fields_and_pairs_are_capped_and_counted_and_a_firing_field_is_kept(monitors, segments):
    names = [f"f{number:03}" for number in range(250)]
    calm = fields_estimate("m", 0, names)
    records = [
        msgspec.structs.replace(calm, monitor=f"m{monitor}", segment=f"s{segment}")
        for monitor in range(monitors)
        for segment in range(segments - 1)
    ]
    records += [fields_estimate(f"m{m}", 0, names, ["f249"], segment="z", count=1) for m in range(monitors)]
    text = scrape(owning(*records))
    for gauge, hidden, cap, each in (
        ("indep_field_alert", "indep_fields_hidden", caps.FIELDS, 250),
        ("indep_pair_excess", "indep_pairs_hidden", caps.PAIRS, 250 * 249 // 2),
    ):
        shown = len(samples(text, gauge))
        assert 0 < shown <= min(cap.per_worker, monitors * cap.per_monitor)
        assert shown + sum(sample.value for sample in samples(text, hidden)) == each * len(records)
    assert sum(sample.value for sample in samples(text, "indep_field_alert")) == monitors


def test_control_and_direction_characters_are_spelled_out_and_values_stay_apart():
    names = ["a\x1b[2J", "a\\x1b[2J", "b\u202e\r\x00\x9b\u2066", "c\u00a0\u00e9"]
    text = scrape(
        owning(
            fields_estimate("record", 0, names, segment=names[2]),
            estimate("split", 0, segment=names[0], value=names[2]),
        )
    )
    assert text.replace("\n", "").replace("\u00a0", "").isprintable()
    shown = [name for (name,) in values(text, "indep_field_alert", "field")]
    assert [name.partition("~")[0] for name in shown] == [
        r"a\x1b[2J",
        r"a\x1b[2J",
        r"b\u202e\r\x00\x9b\u2066",
        names[3],
    ]


def test_a_firing_incident_has_a_series_that_names_its_suspect():
    incidents = (
        incident(id="sure", columns=("a", "b"), affected=1200),
        incident(id="unsure", columns=("a", 'b"\x1b', "c", "d"), certain=False),
        incident(id="volume", columns=(), certain=False),
        incident(id="past", history=True, affected=5),
    )
    text = scrape(WorkerStatus(incidents=incidents))
    found = values(text, "indep_incident", "incident", "suspect", "certain")
    assert {(key, suspect.partition("~")[0], certain) for key, suspect, certain in found} == {
        ("sure", "a", "true"),
        ("unsure", r'a | b"\x1b | c', "false"),
        ("volume", "", "false"),
    }
    assert values(text, "indep_incident_affected_records", "incident") == {("sure",): 1200}
    assert values(text, "indep_incidents_firing") == {(): 3}


def test_only_the_newest_incidents_have_series_but_all_are_counted():
    text = scrape(WorkerStatus(incidents=tuple(incident(id=str(n), affected=1) for n in range(500))))
    for name in ("indep_incident", "indep_incident_affected_records"):
        assert set(values(text, name, "incident")) == {(str(n),) for n in range(500 - MAX_INCIDENTS, 500)}
    assert values(text, "indep_incidents_firing") == {(): 500}


def test_only_the_worker_that_gathers_incidents_says_that_none_is_firing():
    assert values(scrape(WorkerStatus(incidents=())), "indep_incidents_firing") == {(): 0}
    assert values(scrape(WorkerStatus()), "indep_incidents_firing") == {}
