import json
import os
import pty
import re
import subprocess
import sys
from collections import defaultdict
from datetime import datetime

import pytest

from tests.support import everyday, flights
from tests.support.command import COMMAND, ROOT, records_of, refusal, run_command
from tests.support.incidents import COLUMNS, orders
from tests.support.messages import topology_of
from tests.support.monitors import brute_force_distance

SMALL = (
    "when,colour,size,n\n2024-01-01,red,S,2\n2024-01-01,blue,L,1\n2024-01-09,red,L,1\n2024-01-09,red,S,-1\n"
)


@pytest.fixture
def small(tmp_path):
    path = tmp_path / "small.csv"
    path.write_text(SMALL)
    return path


def test_the_flights_give_the_reference_distances():
    flags = [part for columns in flights.DISTANCES for part in ("--columns", ",".join(columns))]
    records = records_of("scan", flights.flights_path(), *flags)
    assert [tuple(record["columns"]) for record in records] == list(flights.DISTANCES)
    for record, distance in zip(records, flights.DISTANCES.values(), strict=True):
        assert record["count"] == flights.COUNT
        assert record["distance"] == pytest.approx(distance, abs=1e-9 if record["exact"] else 0.02)


def test_weekly_windows_of_the_unordered_flights_match_brute_force():
    week, truth = 7 * 86_400, defaultdict(list)
    table = flights.flights_table().select(["time_hour", "carrier", "origin"]).to_pydict()
    for time, *values in zip(*table.values(), strict=True):
        truth[datetime.fromisoformat(time).timestamp() // week * week].append(tuple(values))

    records = records_of(
        "scan", flights.flights_path(), "--columns", "carrier,origin", "--time", "time_hour", "--window", "7d"
    )

    assert [datetime.fromisoformat(record["window_start"]).timestamp() for record in records] == sorted(truth)
    for record, start in zip(records, sorted(truth), strict=True):
        assert record["count"] == len(truth[start])
        assert record["distance"] == pytest.approx(brute_force_distance(truth[start]), abs=1e-9)


def test_a_topology_writes_its_alerts_and_its_page(tmp_path):
    alerts, page = tmp_path / "alerts.jsonl", tmp_path / "page.html"
    topology = ROOT / "topologies" / "flights.yaml"
    done = run_command(
        "scan", flights.flights_path(), "--topology", topology, "--alerts", alerts, "--html", page
    )
    assert done.returncode == 0, done.stderr
    events = [json.loads(line) for line in alerts.read_text().splitlines()]
    blizzard = [event for event in events if event["window_start"] == "2013-02-08T00:00:00Z"]
    assert blizzard[0]["message"] in done.stdout
    assert "delay_by_airport [JFK]" in done.stdout
    assert blizzard[0]["id"] in page.read_text()


@pytest.mark.parametrize("broken", [None, "carrier"])
def test_incidents_come_first_are_written_and_can_fail_the_run(tmp_path, broken):
    file, written = tmp_path / "orders.jsonl", tmp_path / "incidents.jsonl"
    records = orders(range(4)) + orders([4], broken) + orders(range(5, 9))
    file.write_text("".join(json.dumps(record) + "\n" for record in records))
    topology = topology_file(tmp_path, f"m: {{pairs: {COLUMNS}, window: 1h}}", "time: time,")
    done = run_command("scan", file, "--topology", topology, "--incidents", written, "--fail-on-alert")
    events = [json.loads(line) for line in written.read_text().splitlines()]
    first, second, *_ = done.stdout.splitlines()
    if broken is None:
        assert (done.returncode, events, first) == (0, [], "No incidents.")
        return
    assert (done.returncode, first) == (1, "1 incident:")
    assert [(each["status"], each["columns"]) for each in events] == [
        ("firing", ["carrier"]),
        ("resolved", ["carrier"]),
    ]
    assert second.startswith("INCIDENT 2024-03-01 04:00:00..05:00:00, ended in 2024-03-01 0")
    assert second.endswith(events[0]["message"])


def test_a_row_of_a_whole_record_names_the_fields_that_fire(tmp_path):
    file, last_hour = tmp_path / "payments.jsonl", everyday.START + 23 * everyday.HOUR
    lines = everyday.json_lines(everyday.payments(days=1), [("null_everywhere", last_hour, None)])
    file.write_bytes(b"\n".join(lines))
    topology = topology_file(tmp_path, "m: {fields: all, window: 1h}", "time: t,")
    rows = [
        line
        for line in run_command("scan", file, "--topology", topology).stdout.splitlines()
        if line[:2] == "m "
    ]
    assert rows[23].endswith("field (tier)")


def test_a_negative_weight_deletes(small):
    (record,) = records_of("scan", small, "--columns", "colour,size", "--weight", "n")
    assert record["count"] == 3
    assert record["distance"] == pytest.approx(brute_force_distance([("r", "S"), ("b", "L"), ("r", "L")]))


def test_sketch_flags_override_a_topology(small, tmp_path):
    topology = tmp_path / "t.yaml"
    topology.write_text("{name: t, topics: [t], monitors: {m: {columns: [colour, size]}}}")
    (record,) = records_of("scan", small, "--topology", topology, "--estimator", "l2")
    assert (record["monitor"], record["metric"]) == ("m", "l2")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--columns a,b or --topology"),
        ("--columns color,size", "Did you mean 'colour'?"),
        ("--columns colour", "2 to 8 columns"),
        ("--columns colour,size --window 7d", "--time and --window go together"),
        ("--columns colour,size --time when --window 7d --slide 2d", "whole multiple"),
        ("--columns colour,size --time colour --window 7d", "red"),
        ("--columns colour,size --estimator skecth", "Did you mean 'sketch'?"),
        ("--columns colour,size --memory lots", "not a size"),
        ("--columns colour,size --memory 10", "4KiB"),
        ("--columns colour,size --html no/such/page.html", "Cannot write"),
        ("--columns colour,size --topology t.yaml", "cannot go with --topology"),
        ("--topology absent.yaml", "Cannot read absent.yaml"),
    ],
)
def test_a_mistake_gets_one_clear_message(small, flags, message):
    assert message in refusal("scan", small, *flags.split())


def test_the_input_is_never_overwritten(small):
    assert "is an input" in refusal("scan", small, "--columns", "colour,size", "--alerts", small)
    assert small.read_text() == SMALL


def test_rows_left_out_are_named(small):
    small.write_text(SMALL + "2024-01-09,red,S,many\n")
    done = run_command("scan", small, "--columns", "colour,size", "--weight", "n", "--json")
    assert json.loads(done.stdout)["count"] == 3
    assert "left out 1 of 5" in done.stderr
    assert "line 6" in done.stderr


def test_a_monitor_that_cannot_use_a_row_costs_the_others_nothing(tmp_path):
    file = tmp_path / "f.csv"
    file.write_text("t,a,b\n" + "2024-01-01,x,p\n,y,1\n2024-01-01,y,2\n" * 4 + "short\n")
    monitors = """
        plain: {columns: [a, b]},
        binned: {columns: [a, {field: b, bins: [1]}], where: {b: {not: 2}}},
        hopeless: {columns: [b, {field: a, bins: [1]}]},
        daily: {columns: [a, b], window: 1d, alerts: false}"""
    done = run_command("scan", file, "--topology", topology_file(tmp_path, monitors, "time: t,"), "--json")
    counts = {record["monitor"]: record["count"] for record in map(json.loads, done.stdout.splitlines())}
    assert counts == {"plain": 12, "binned": 4, "hopeless": 0, "daily": 8}
    assert "plain lost 1 rows, filtered 0 and counted 12" in done.stderr
    assert "binned lost 5 rows, filtered 4 and counted 4" in done.stderr
    assert "daily lost 5 rows, filtered 0 and counted 8" in done.stderr
    assert "hopeless: it could use no record" in done.stderr


def test_values_cannot_drive_the_terminal(tmp_path):
    path = tmp_path / "hostile.csv"
    path.write_text("a,b\n" + "[bold]x,\x1b[2J\ny,z\n" * 50)
    printed = run_command("scan", path, "--columns", "a,b").stdout
    assert r"a=[bold]x, b=\x1b[2J" in printed
    assert "\x1b" not in printed


def test_names_cannot_drive_the_terminal(tmp_path):
    odd = "\x1b[2J\r\x07"
    path = tmp_path / f"{odd}.csv"
    path.write_text(f"Title\n\na,b{odd[:4]}\n1,2\n")
    topology = topology_file(tmp_path, f"m: {{columns: [a, b], where: {{{json.dumps(odd)}: []}}}}")
    calls = [
        (path, "--columns", f"a,c{odd[:4]}"),
        (path, "--columns", f"a,b{odd[:4]}"),
        (tmp_path / odd, "--columns", "a,b"),
        (path, "--topology", topology),
    ]
    for call in calls:
        said = run_command("scan", *call).stderr
        assert r"\x1b[2J" in said
        assert said.replace("\n", "").isprintable()


def test_a_terminal_gets_a_progress_bar(small):
    reader, terminal = pty.openpty()
    arguments = [*COMMAND, "scan", small, "--columns", "colour,size", "--json"]
    done = subprocess.run(
        arguments, stdout=subprocess.PIPE, stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    assert json.loads(done.stdout)["count"] == 4
    assert b"small.csv" in os.read(reader, 65536)
    os.close(reader)
    os.close(terminal)


@pytest.mark.parametrize("arguments", ["--help", "scan {} --columns colour,size"])
def test_faust_is_not_imported(small, arguments):
    command = [sys.executable, "-X", "importtime", "-m", "indep_agent", *arguments.format(small).split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"faust", "confluent_kafka", "pandas.core"}


def topology_file(directory, monitors, more=""):
    (directory / "t.yaml").write_text(f"{{name: t, topics: [t], {more} monitors: {{{monitors}}}}}")
    return directory / "t.yaml"


@pytest.mark.parametrize("time", ["", "time: absent,"])
def test_time_overrides_a_topology(small, tmp_path, time):
    topology = topology_file(tmp_path, "m: {columns: [colour, size], window: 1d}", time)
    records = records_of("scan", small, "--topology", topology, "--time", "when")
    assert [record["window_start"][:10] for record in records] == ["2024-01-01", "2024-01-09"]


def test_monitors_that_could_not_alert_are_named(tmp_path):
    file = tmp_path / "f.csv"
    file.write_text("t,a,b,c\n" + "".join(f"2024-01-0{1 + n % 2},{n % 3},{n % 5},\n" for n in range(600)))
    monitors = """
        healthy: {columns: [a, b], window: 1d},
        muted: {columns: [a, b], window: 28d, alerts: false},
        single: {columns: [a, b], window: 28d},
        weekly: {columns: [a, b], window: 1d, alerts: {reference: {period: 7d}}},
        filtered: {columns: [a, b], window: 1d, where: {a: 9}},
        dropped: {columns: [a, c], missing: drop}"""
    done = run_command("scan", file, "--topology", topology_file(tmp_path, monitors, "time: t,"))
    warnings = dict(line.split(": ", 2)[1:] for line in done.stderr.splitlines())
    assert list(warnings) == ["single", "weekly", "filtered", "dropped"]
    assert "no window had a reference" in warnings["single"]
    assert "the window 7d earlier" in warnings["weekly"]
    assert warnings["filtered"] == "'where' left out every record."
    assert warnings["dropped"] == "'missing: drop' left out every record."


def test_several_files_and_one_with_no_header(small, tmp_path):
    (tmp_path / "more.csv").write_text("size,colour\nS,red\n")
    assert records_of("scan", small, tmp_path / "more.csv", "--columns", "colour,size")[0]["count"] == 5
    assert records_of("scan", tmp_path / "more.csv", "--names", "a,b", "--columns", "a,b")[0]["count"] == 2


def hourly(directory, first, hours):
    file = directory / "f.csv"
    start = int(datetime.fromisoformat(first).timestamp())
    file.write_text("t,a,b\n" + "".join(f"{start + 3600 * hour},{hour % 2},p\n" for hour in range(hours)))
    return file


@pytest.mark.parametrize(
    ("first", "ends", "counts"),
    [
        ("2024-03-29T23:00Z", ["03-30T23", "03-31T22", "04-01T22"], [24, 23, 24]),
        ("2024-10-25T22:00Z", ["10-26T22", "10-27T23", "10-28T23"], [24, 25, 24]),
    ],
)
def test_local_days_when_the_clocks_change(tmp_path, first, ends, counts):
    monitors = """
        day: {columns: [a, b], window: 1d, zone: Europe/Paris},
        hour: {columns: [a, b], window: 1h, zone: Europe/Paris},
        sliding: {columns: [a, b], window: 1d, slide: 1h, zone: Europe/Paris}"""
    file, records = hourly(tmp_path, first, sum(counts)), defaultdict(list)
    for record in records_of("scan", file, "--topology", topology_file(tmp_path, monitors, "time: t,")):
        records[record["monitor"]].append((record["window_end"][5:13], record["count"]))
    assert records["day"] == list(zip(ends, counts, strict=True))
    assert [count for _, count in records["hour"]] == [1] * sum(counts)
    assert set(records["day"]) < set(records["sliding"])
    assert len(dict(records["sliding"])) == len(records["sliding"]), "no two windows end together"


def test_the_clock_that_alerts_follow():
    monitors = {"m": {"columns": ["a", "b"], "window": "1d"}}
    monitors["own"] = monitors["m"] | {"zone": "Asia/Tokyo"}
    topology = topology_of(monitors=monitors, time={"field": "t", "zone": "Europe/Paris"})
    flagged = topology.in_zone("America/Lima")
    assert [monitor.clock_zone for monitor in topology.monitors.values()] == ["Europe/Paris", "Asia/Tokyo"]
    assert [monitor.clock_zone for monitor in flagged.monitors.values()] == ["America/Lima", "Asia/Tokyo"]


def test_a_window_says_what_it_lost(tmp_path):
    file = tmp_path / "f.csv"
    file.write_text("t,a,b\n" + "2024-01-01,x,1\n" * 10 + "2024-01-02,x,1\n2024-01-02,x,?\n" * 5)
    monitors = "m: {columns: [a, {field: b, bins: [1]}], window: 1d}"
    records = records_of("scan", file, "--topology", topology_file(tmp_path, monitors, "time: t,"))
    assert [record["lost_share"] or 0 for record in records] == [0, 0.5]


def test_an_inexact_row_shows_its_interval_and_its_metric(small):
    arguments = ("scan", small, "--columns", "colour,size", "--estimator", "l2")
    (record,) = records_of(*arguments)
    shown = re.search(r"L2 ~[\d.]+ +([\d.]+)-([\d.]+)", run_command(*arguments).stdout)
    assert record["lower"] - 0.01 < float(shown[1]) <= record["lower"]
    assert record["upper"] <= float(shown[2]) < record["upper"] + 0.01


def test_columns_take_future_dates(small):
    small.write_text(SMALL.replace("2024", "2224"))
    records = records_of("scan", small, "--columns", "colour,size", "--time", "when", "--window", "1d")
    assert [record["count"] for record in records] == [2, 2]
