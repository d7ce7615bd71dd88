"""The dashboards, on a real Prometheus that scrapes workers with made-up results.

test_running.py opens them on workers that really run.
"""

import re
from contextlib import ExitStack
from copy import deepcopy
from urllib.parse import parse_qsl

import pytest

from indep_agent import web
from indep_agent.status import MonitorStatus, ShardStatus, WorkerStatus
from tests.deploy.dashboards import DASHBOARDS, schema_errors, viewing
from tests.support.estimates import estimate, fields_estimate, hourly_topology
from tests.support.incidents import incident
from tests.support.prometheus import run_prometheus
from tests.support.workers import wait_for

PAGE = "https://indep.example.com/shop"
SPLIT = 'by "shop".v2'
# `a.c` would also match `abc` as a regular expression.
SEGMENTS = ["a.c", "abc", '12" pizza', "O'Brien", "corp\\ann", "two\nlines", "a&b=c #1+%20", "${job}", "東京"]
# It would end the string in which the dashboards pass a segment to Prometheus.
BACKTICK = "a`}) or vector(7) #"
FIELDS = ("<b>amount</b>", "constructor", "country", "method")

each_dashboard = pytest.mark.parametrize("name", DASHBOARDS)


def status_of(records, **fields):
    names = {record.monitor for record in records}
    monitors = {name: MonitorStatus(records=tuple(r for r in records if r.monitor == name)) for name in names}
    shards = {0: ShardStatus(checkpointed_at=0)}
    return WorkerStatus(ready=True, monitors=monitors, shard_count=1, shards=shards, **fields)


def troubled():
    """A worker with two incidents, and notifications that it cannot deliver."""
    segments = enumerate([*SEGMENTS, BACKTICK], 1)
    records = [estimate(SPLIT, 0, segment=segment, distance=number / 100) for number, segment in segments]
    records += [estimate("plain", 0, shift=0.125, learning=False, p_value=1e-30)]
    records += [estimate("weak", 0, p_value=0.0312)]
    records += [fields_estimate("record", 0, FIELDS, firing=["country"], segment=SEGMENTS[2])]
    incidents = (
        incident(id="0a", columns=FIELDS[:1], affected=1200),
        incident(id="0b", columns=("country", "method"), certain=False),
    )
    return status_of(records, incidents=incidents, undelivered=3, public_url=f"{PAGE}/")


def calm():
    """A worker without `public_url`. No monitor has a reference yet, so several gauges have no series."""
    records = [
        estimate(f"m{monitor}", 0, segment=f"s{segment}") for monitor in range(2) for segment in range(5)
    ]
    return status_of([*records, estimate("plain", 0, learning=True)], incidents=())


@pytest.fixture(scope="module")
def viewer(tmp_path_factory):
    of_columns = {name: {} for name in (SPLIT, "plain", "weak", "m0", "m1")}
    topology, jobs = hourly_topology(record={"fields": "all"}, **of_columns), {}
    with ExitStack() as running:
        for job, status in {"troubled": troubled(), "calm": calm()}.items():
            url = running.enter_context(web.serve(topology, status, web.Board(topology), "127.0.0.1", 0))
            jobs[job] = [url.removeprefix("http://")]
        prometheus = running.enter_context(run_prometheus(tmp_path_factory.mktemp("prometheus"), jobs))
        viewer = running.enter_context(viewing(prometheus))
        wait_for(lambda: prometheus.query("count(count_over_time(indep_ready[1m]) > 1) == 2"), "two scrapes")
        yield viewer


def texts(rows, *columns):
    return [tuple(row[column]["text"].strip() for column in columns) for row in rows]


def tile(shown, title):
    panel = shown["panels"][f"stat: {title}"]
    return panel["text"], panel["color"]


@each_dashboard
def test_panels_fill_the_grid_without_overlap(name):
    panels = DASHBOARDS[name]["panels"]
    boxes = [panel["gridPos"] for panel in panels]
    squares = [(b["x"] + x, b["y"] + y) for b in boxes for x in range(b["w"]) for y in range(b["h"])]
    assert sorted(squares) == [(x, y) for x in range(24) for y in range(len(squares) // 24)]
    assert len({panel["id"] for panel in panels}) == len(boxes)


@each_dashboard
def test_every_query_follows_the_chosen_source_and_topology(name):
    for panel in DASHBOARDS[name]["panels"]:
        assert panel["datasource"]["uid"] == "${datasource}"
        for target in panel["targets"]:
            selectors = re.findall(r"(?:indep|process)_\w+(\{.*?\})?", target["expr"])
            assert selectors and all('job="$job"' in selector for selector in selectors), panel["title"]


@pytest.mark.slow
def test_the_models_meet_grafanas_schema_and_a_mistake_would_be_noticed(tmp_path):
    stray, wrong = deepcopy(DASHBOARDS["overview"]), deepcopy(DASHBOARDS["overview"])
    stray["panels"][0]["options"]["colourMode"] = "value"
    wrong["panels"][0]["options"]["colorMode"] = "values"
    errors = schema_errors(DASHBOARDS | {"stray": stray, "wrong": wrong}, tmp_path)
    assert errors.pop("stray") and errors.pop("wrong")
    assert errors == {name: [] for name in DASHBOARDS}


@each_dashboard
def test_no_tile_is_green_without_data(viewer, name):
    panels = viewer.open(name, job="stopped")["panels"]
    assert [title for title, panel in panels.items() if panel.get("color") == "green"] == []


def test_health_tiles_are_green_or_red_by_what_the_workers_say(viewer):
    for name in ("overview", "pipeline"):
        calm, troubled = (viewer.open(name, job=job) for job in ("calm", "troubled"))
        assert tile(calm, "Shards with no owner") == ("0", "green")
        assert tile(calm, "Undelivered notifications") == ("0", "green")
        assert tile(troubled, "Undelivered notifications") == ("3", "red")


@each_dashboard
def test_the_headers_links_keep_the_topology_and_open_dashboards_that_have_data(viewer, name):
    links = viewer.open(name, job="troubled")["links"]
    opened = {title: viewer.follow(link) for title, link in links.items() if link.startswith("/d/")}
    assert {title.lower() for title in opened} == DASHBOARDS.keys() - {name}
    for title, shown in opened.items():
        first_tile = next(iter(shown["panels"].values()))
        assert first_tile["text"].isdigit() and shown["links"]["Page"].startswith(PAGE), title


@each_dashboard
def test_the_header_links_to_the_runbook_and_to_the_worker_without_a_public_url(viewer, name):
    links = viewer.open(name, job="calm")["links"]
    assert re.fullmatch(r"http://127\.0\.0\.1:\d+/(#.*)?", links["Page"])
    assert links["Runbook"].endswith("/runbook.md")


def test_each_row_opens_its_own_monitor_and_segment_whatever_they_are_called(viewer):
    rows = viewer.open("overview", job="troubled", monitor=[SPLIT, "plain"])["panels"]["table: Monitors"][
        "rows"
    ]
    assert set(texts(rows, "Segment")) == {(segment,) for segment in (*SEGMENTS, BACKTICK, "")}
    for row in rows:
        shown = viewer.follow(*row["Monitor"]["links"])
        distance = "No data" if row["Segment"]["text"] == BACKTICK else row["Distance"]["text"]
        assert tile(shown, "Distance")[0] == distance, row["Segment"]


@pytest.mark.parametrize("segment", SEGMENTS)
def test_a_chosen_segment_stays_text_in_queries_and_in_the_link_to_the_page(viewer, segment):
    shown = viewer.open("monitor", job="troubled", monitor=SPLIT, segment=segment)
    assert tile(shown, "Distance")[0] == f"{(SEGMENTS.index(segment) + 1) / 100:.3f}"
    assert set(shown["choices"]["segment"]) == set(SEGMENTS)
    page, _, fragment = shown["links"]["Page"].partition("/#")
    assert (page, dict(parse_qsl(fragment))) == (PAGE, {"monitor": SPLIT, "segment": segment})


@pytest.mark.parametrize("job", ["calm", "troubled"])
def test_the_queries_of_the_monitors_table_all_have_the_labels_that_it_is_merged_by(viewer, job):
    """Grafana merges by the labels that all have. Without them, it compares each row with every other."""
    table = viewer.open("overview", job=job)["panels"]["table: Monitors"]
    assert all({"monitor", "segment"} <= set(labels) for labels in table["labelsOfQueries"])


def test_a_figure_that_a_monitor_lacks_is_an_empty_cell(viewer):
    rows = viewer.open("overview", job="troubled")["panels"]["table: Monitors"]["rows"]
    found = texts(rows, "Monitor", "Alert", "Shift", "Baseline", "Can see")
    assert ("plain", "quiet", "0.125", "learned", "nothing") in found
    assert ("weak", "quiet", "", "", "nothing") in found


@pytest.mark.parametrize(("monitor", "text"), [("plain", "< 0.0001"), ("weak", "0.0312")])
def test_a_p_value_never_reads_as_zero(viewer, monitor, text):
    assert tile(viewer.open("monitor", job="troubled", monitor=monitor), "p-value")[0] == text


def test_incidents_are_listed_with_their_suspect_and_a_link_to_the_page(viewer):
    shown = viewer.open("overview", job="troubled")
    rows = shown["panels"]["table: Incidents"]["rows"]
    assert sorted(texts(rows, "Suspect", "Singled out", "Records affected")) == [
        (FIELDS[0], "yes", "1.20 K"),
        ("country | method", "no", ""),
    ]
    assert sorted(link for row in rows for link in row["Incident"]["links"]) == [
        f"{PAGE}/#incident=0a",
        f"{PAGE}/#incident=0b",
    ]
    assert tile(shown, "Incidents firing") == ("2", "red")
    assert tile(viewer.open("overview", job="calm"), "Incidents firing") == ("0", "green")


@each_dashboard
def test_incidents_are_annotations_whose_suspect_is_only_in_a_tag(viewer, name):
    """Grafana draws an annotation's title and text as HTML, and its tags as text."""
    annotations = viewer.open(name, job="troubled")["annotations"]
    assert sorted((each["title"], each["text"], each["tags"]) for each in annotations) == [
        ("Incident", "0a", [FIELDS[0]]),
        ("Incident", "0b", ["country | method"]),
    ]
    assert viewer.open(name, job="calm")["annotations"] == []


def test_a_firing_field_leads_to_the_fields_volume_and_pairs_of_its_monitor(viewer):
    (row,) = viewer.open("overview", job="troubled")["panels"]["table: Fields with an alert"]["rows"]
    assert texts([row], "Field", "Monitor", "Segment") == [("country", "record", SEGMENTS[2])]
    shown = viewer.follow(*row["Field"]["links"])
    assert (shown["choices"]["monitor"], tile(shown, "Fields with an alert")) == (["record"], ("1", "red"))
    panels = shown["panels"]
    fields = texts(panels["table: Fields"]["rows"], "Field", "Alert", "Missing", "Usually missing")
    assert sorted(fields) == [
        (name, *(("firing", "40.0%") if name == "country" else ("quiet", "0.0%")), "1.0%") for name in FIELDS
    ]
    assert panels["timeseries: Volume"]["lines"] == ["records", "expected"]

    matrix = [[cell["text"].strip() for cell in row.values()] for row in panels["table: Ties"]["rows"]]
    excess = {pair.columns: f"{pair.excess:.2f}" for pair in fields_estimate("record", 0, FIELDS).pairs}
    assert matrix == [[a, *(excess.get((a, b)) or excess.get((b, a), "") for b in FIELDS)] for a in FIELDS]
