"""The live page and the report, in headless Chromium."""

import json
import re
import shlex
import subprocess
from contextlib import ExitStack
from itertools import combinations

import pytest
from msgspec.json import encode
from playwright.sync_api import expect

from indep_agent.demo.worker_process import running_worker
from indep_agent.errors import InputError
from indep_agent.monitoring.record import Cell
from indep_agent.settings import Settings
from indep_agent.streaming.tools.broker import embedded_broker
from indep_agent.streaming.tools.produce import Feeder
from indep_agent.units import HOUR
from indep_agent.web.board import MAX_SEGMENT_SERIES
from indep_agent.web.report import write_report
from tests.support.command import run_command
from tests.support.estimates import START, alert, estimate, fields_estimate, hourly_topology
from tests.support.incidents import incident, orders
from tests.support.kafka import create_topic, send
from tests.support.workers import Deployment

TOPOLOGY = hourly_topology(first={}, second={"columns": ["a", "c"]})
SCRIPT = "<script>alert(1)</script>"
ROWS = "#monitors tbody tr"
RECORD_TEXTS = """window.texts = [];
new MutationObserver(() => texts.push(document.getElementById("detail")?.innerText ?? ""))
  .observe(document, { subtree: true, childList: true, characterData: true });"""


def second(hour, **fields):
    return estimate("second", hour, columns=("a", "c"), **fields)


def test_an_empty_page_says_what_it_waits_for_and_then_fills_in(page, open_live):
    worker = open_live(TOPOLOGY)
    expect(page.locator("#detail")).to_contain_text("after records reach orders")
    expect(page.locator(ROWS)).to_contain_text(["no data", "no data"])
    worker.board.add_estimate(estimate("first", 0, distance=0.25, final=False))
    expect(page.locator("#distance")).to_have_text("0.250")
    worker.board.add_estimate(estimate("first", 0, distance=0.5))
    expect(page.locator("#distance")).to_have_text("0.500")
    expect(page.locator("#shift")).to_have_text("\N{EN DASH}")
    expect(page.locator("#connection")).to_have_text("Live")


def test_an_alert_comes_to_the_front_and_can_be_revisited_once_resolved(page, open_live):
    worker = open_live(TOPOLOGY, [estimate("first", 0, distance=0.9), second(0)])
    expect(page.locator("#detail h2")).to_have_text("first")
    cells = (
        Cell(values=("x", "p"), observed=75, expected=50),
        Cell(values=(None, "p"), observed=25, expected=26),
    )
    worker.board.add_estimate(second(1, alerts=("pattern",), shift=0.4, shift_floor=0.02))
    worker.board.add_alert(alert("second", 1, columns=("a", "c"), cells=cells))
    expect(page.locator("#detail .notice")).to_have_text("pattern The pattern has changed.")
    expect(page).to_have_title("(1) shop · indep-agent")
    expect(page.locator(ROWS).first).to_contain_text("second")
    expect(page.locator(".chart.shift .alerting")).to_have_count(1)
    expect(page.locator("#detail .blamed")).to_have_text(
        ["1.5\N{MULTIPLICATION SIGN}", "1.0\N{MULTIPLICATION SIGN}"]
    )

    worker.board.add_alert(alert("second", 2, "resolved", columns=("a", "c")))
    for hour in (2, 3, 4):
        worker.board.add_estimate(second(hour))
    expect(page.locator("#window-name")).to_have_text("2024-03-01 04:00 to 05:00")
    expect(page.locator("#firing-count")).to_have_count(0)
    page.locator("#alerts li", has_text="resolved").click()
    expect(page.locator("#shift")).to_have_text("0.400")
    page.reload()
    expect(page.locator("#window-name")).to_have_text("2024-03-01 01:00 to 02:00")
    expect(page.locator("#detail .blamed")).to_have_count(2)


def test_a_monitor_says_whether_it_is_learning_and_how_small_a_change_it_can_see(page, open_live):
    shift = {"shift": 0.02, "shift_floor": 0.01}
    worker = open_live(
        TOPOLOGY, [estimate("first", 0, learning=True, shift_limit=0.2, detectable=0.2, **shift)]
    )
    row = page.locator(ROWS, has_text="first")
    expect(row.locator(".status")).to_have_text("learning")
    expect(page.locator("#detail .notice")).to_contain_text("only a gross change fires")

    worker.board.add_estimate(
        estimate("first", 1, learning=False, shift_limit=0.05, detectable=0.04, **shift)
    )
    expect(row.locator(".status")).to_have_text("quiet")
    expect(row).to_contain_text("4%")
    expect(page.locator("#detectable")).to_have_text("4%")
    expect(page.locator(".figures")).to_contain_text("fires from about 0.050")
    expect(page.locator(".chart.shift .learning")).to_have_count(1)
    limit, line = (page.locator(f".chart.shift .{name}").bounding_box() for name in ("limit", "line"))
    assert limit["y"] + limit["height"] < line["y"]

    worker.board.add_estimate(estimate("first", 2, learning=False, warnings=("Use a longer window.",)))
    expect(row.locator(".status")).to_have_text("blind")
    expect(page.locator("#detectable")).to_have_text("nothing")
    expect(page.locator("#detail .notice")).to_have_text("Use a longer window.")


def test_the_page_leads_with_an_incident_and_the_command_that_accepts_it(page, open_live):
    topology = hourly_topology(first={"by": "shop"}, second={"columns": ["a", "c"]})
    segment = f"it's {SCRIPT}"
    worker = open_live(topology, [estimate("first", 1, segment=segment), second(1, distance=0.9)])
    expect(page.locator("#incidents")).to_contain_text("None is firing")
    worker.board.add_alert(alert("first", 1, segment=segment))
    worker.board.incidents.add(
        incident(values=(SCRIPT, None), segments=(segment,), alerts=("first-1",), revision=1)
    )
    worker.board.incidents.add(incident(columns=("b", "a"), certain=False))
    expect(page.locator("#incidents h3")).to_have_text(f"Suspect a{SCRIPT}(missing)")
    assert page.locator("#incidents").bounding_box()["y"] < page.locator("#monitors").bounding_box()["y"]
    command = page.locator(".accept code").inner_text()
    assert shlex.split(command)[-4:] == [
        "accept",
        "/etc/shop.yaml",
        "--incident=0123abcd",
        "--broker=kafka:9092",
    ]
    page.locator("#incidents").get_by_role("button", name="first").click()
    expect(page.locator("#detail .detail-head p")).to_contain_text(segment)

    worker.board.incidents.add(
        incident(
            "resolved", revision=2, window_start="2024-03-01T05:00:00Z", outcome="expired", affected=1234
        )
    )
    expect(page.locator("#incidents .incident-head")).to_contain_text(
        re.compile("^expired.*about 1,234 records")
    )
    expect(page.locator("#incidents li")).to_contain_text("from 2024-03-01 01:00 until 2024-03-01 05:00")
    expect(page.locator(".accept")).to_have_count(0)


def test_a_monitor_that_is_held_back_short_of_records_or_set_aside_says_so(page, open_live):
    held = {"final": False, "held_back_by": "orders[2]", "warnings": ("orders[2] is a day behind.",)}
    worker = open_live(TOPOLOGY, [estimate("first", 0, lost_share=0.25), estimate("first", 1, **held)])
    worker.board.add_estimate(second(1, final=False, set_aside=True, warnings=("It is too large.",)))
    expect(page.locator(f"{ROWS} .status")).to_have_text(["held back", "set aside"])
    expect(page.locator("#notices p")).to_contain_text(["orders[2]", "second is set aside"])
    expect(page.locator("#detail .notice")).to_have_text("orders[2] is a day behind.")
    expect(page.locator(".figures")).to_contain_text("25.0% lost")
    page.locator(ROWS, has_text="second").click()
    expect(page.locator("#detail .notice")).to_have_text("It is too large.")

    for record in (estimate("first", 1), second(1)):
        worker.board.add_estimate(record)
    expect(page.locator(f"{ROWS} .status")).to_have_text(["quiet", "quiet"])
    expect(page.locator("#notices p")).to_have_count(0)


@pytest.mark.parametrize("view", ["live", "report"])
def test_markup_in_a_users_value_stays_text(page, open_live, tmp_path, view):
    name = "</script><img src=x onerror=alert(2)>$data"
    topology = hourly_topology(**{name: {"by": SCRIPT, "columns": [SCRIPT, "b"]}, "other": {}})
    about = {"columns": (SCRIPT, "b"), "segment": SCRIPT}
    record = estimate(name, 0, value=SCRIPT, alerts=("pattern",), warnings=(SCRIPT,), **about)
    event = alert(name, 0, message=f"<!--{SCRIPT}", **about)
    if view == "live":
        open_live(topology, [record]).board.add_alert(event)
    else:
        write_report(tmp_path / "report.html", topology, [record], [event])
        page.goto((tmp_path / "report.html").as_uri())

    expect(page.locator("#alerts p")).to_have_text(f"<!--{SCRIPT}")
    expect(page.locator("#detail h2")).to_have_text(name)
    expect(page.locator("#detail .heatmap th[scope=row]").first).to_have_text(SCRIPT)
    expect(page.locator(".cells .value").first).to_have_text(SCRIPT)
    page.locator("#detail td[data-tip*=observed]").first.hover()
    expect(page.locator("#tooltip")).to_contain_text(f"{SCRIPT} = {SCRIPT}")
    assert page.locator("script").count() == 2
    assert page.locator("img").count() == 0


def test_a_phone_needs_no_sideways_scrolling(page, open_live):
    page.set_viewport_size({"width": 360, "height": 700})
    long = "a_name_without_any_break_" * 7
    records = [estimate(long, hour, value=long, alerts=("pattern", "strength")) for hour in range(50)]
    board = open_live(hourly_topology(**{long: {}}), records).board
    board.incidents.add(incident(columns=(long,), values=(long,), monitors=(long,), message=long))
    board.add_alert(alert(long, 3, message=long))
    expect(page.locator("#alerts li")).to_be_visible()
    expect(page.locator("#detail .heatmap")).to_have_count(2)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator(".chart").bounding_box()["width"] > 280


def test_a_thousand_monitors_can_be_sorted_filtered_and_paged(page, open_live):
    pairs = list(combinations([f"c{n}" for n in range(46)], 2))[:1000]
    topology = hourly_topology(**{f"m{n}": {"columns": list(pair)} for n, pair in enumerate(pairs)})
    open_live(
        topology, [estimate(f"m{n}", 0, columns=pair, distance=n / 1000) for n, pair in enumerate(pairs)]
    )
    top = page.locator(f"{ROWS} button").first
    expect(top).to_have_text("m0")
    page.get_by_role("button", name="Excess").click()
    expect(top).to_have_text("m999")
    expect(page.locator("#matrix")).to_contain_text("16 of 46 columns")
    assert page.locator("body *").count() < 2000

    page.get_by_role("button", name="Monitor", exact=True).click()
    expect(top).to_have_text("m0")
    page.get_by_role("button", name="Next").click()
    expect(top).to_have_text("m15")
    page.fill("#filter", "M500")
    expect(page.locator(ROWS)).to_have_count(1)
    top.click()
    expect(page.locator("#distance")).to_have_text("0.500")


def test_a_pair_in_the_matrix_opens_its_monitor(page, open_live):
    open_live(TOPOLOGY, [estimate("first", 0, distance=0.93), second(0, distance=0.33)])
    page.locator("#matrix td", has_text="0.30").click()
    expect(page.locator("#detail h2")).to_have_text("second")


def test_trouble_with_the_worker_is_shown_and_the_page_recovers(page, open_live):
    worker = open_live(TOPOLOGY, [estimate("first", 0)])
    worker.status.beat("ingest", within=-1)
    worker.status.unseen_fields = ("c",)
    expect(page.locator("#notices p")).to_contain_text(["ingest has stopped", "fields: c."])
    worker.stop()
    expect(page.locator("#connection")).to_have_text("Disconnected")
    expect(page.locator("#distance")).to_have_text("0.250")
    open_live(hourly_topology(renamed={}), port=worker.port)
    expect(page.locator(ROWS)).to_contain_text(["renamed"])


def test_a_report_is_one_file_that_keeps_a_spike_in_a_long_history(page, tmp_path):
    records = (estimate("first", hour, distance=0.8 if hour == 1234 else 0.1) for hour in range(3000))
    write_report(tmp_path / "report.html", TOPOLOGY, records, [])
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((tmp_path / "report.html").as_uri())
    page.locator('.chart .target[data-tip*="Distance 0.800"]').dispatch_event("click")
    expect(page.locator("#distance")).to_have_text("0.800")
    page.get_by_role("button", name="Later").click()
    expect(page.locator("#window-name")).to_have_text("2024-04-21 11:00 to 12:00")
    page.locator(ROWS, has_text="second").click()
    expect(page.locator("#detail")).to_contain_text("No record of the file reached this monitor.")
    assert requests == [(tmp_path / "report.html").as_uri()]


def test_scan_writes_a_report_that_shows_every_kind_of_monitor(page, tmp_path):
    rows = [f"{n % 3},{n % 2},{n % 6},2024-03-{1 + n // 120:02}" for n in range(600)]
    (tmp_path / "rows.csv").write_text("\n".join(["a,b,c,day", *rows]))
    monitors = {
        "sliding": {"columns": ["a", "c"], "window": "2d", "slide": "1d"},
        "triple": {"columns": ["a", "b", "c"]},
        "split": {"columns": ["a", "c"], "by": "b", "window": "1d"},
        "paper": {"columns": ["a", "c"], "window": "1d", "estimator": "l2"},
    }
    topology = {"name": "shop", "topics": ["orders"], "time": "day", "monitors": monitors}
    (tmp_path / "shop.yaml").write_text(json.dumps(topology))
    report = tmp_path / "report.html"
    scan = run_command(
        "scan", tmp_path / "rows.csv", "--topology", tmp_path / "shop.yaml", "--json", "--html", report
    )
    last = {(r["monitor"], r["segment"]): r for r in map(json.loads, scan.stdout.splitlines())}
    assert len(last) == 5, scan.stderr
    for (monitor, segment), record in last.items():
        page.goto(f"{report.as_uri()}#monitor={monitor}&segment={segment or ''}")
        expect(page.locator("#detail h2")).to_have_text(monitor)
        expect(page.locator("#distance")).to_have_text(f"{record['distance']:.3f}")
        assert not re.search("NaN|undefined|Infinity", page.locator("main").inner_html())


def test_a_report_that_cannot_be_written_says_why(tmp_path):
    with pytest.raises(InputError, match=r"Cannot write .*No such file"):
        write_report(tmp_path / "absent" / "report.html", TOPOLOGY, [], [])


# Whole records

RECORD = hourly_topology(pair={}, record={"fields": "all", "unique": "id"})
FIELD_ROWS = "#fields tbody tr"


def field_alert(hour, status="firing", name="b", **fields):
    about = {"kind": "field", "columns": (name,), "message": f"{name} is missing.", **fields}
    return alert("record", hour, status, **about)


def test_the_page_leads_with_the_fields_and_their_state(page, open_live):
    records = [estimate("pair", 0, distance=0.9), fields_estimate("record", 0, learning=True)]
    board = open_live(RECORD, records).board
    expect(page.locator(f"{FIELD_ROWS} .status")).to_have_text(["learning"] * 3)
    board.add_estimate(fields_estimate("record", 1, repeats=0.02, left_out={SCRIPT: "Its keys are data."}))
    expect(page.locator(f"{FIELD_ROWS} .status")).to_have_text(["quiet"] * 3)
    expect(page.locator(FIELD_ROWS).last).to_contain_text("text · pooled")
    expect(page.locator(".figures")).to_contain_text("Records200210 expectedRepeats2.0%")
    expect(page.locator("#left-out li")).to_have_text(f"{SCRIPT}Its keys are data.")
    expect(page.locator("#pairs tbody tr").first.locator("td")).to_contain_text(
        ["b", "0.500", "0.063", "0.438"]
    )
    expect(page.locator("#pairs .badge")).to_have_text(["pooled"] * 2)
    expected, seen = (page.locator(f".chart.count .{name}").bounding_box() for name in ("limit", "line"))
    assert expected["y"] < seen["y"]

    # It fires while its window is open.
    board.add_estimate(fields_estimate("record", 2, firing=["b"], final=False))
    board.add_alert(field_alert(2))
    expect(page.locator(FIELD_ROWS).first.locator("td")).to_contain_text(
        ["b", "firing", "40.0%usually 1.0%", "3.5"]
    )
    expect(page.locator("#detail .notice")).to_have_text("field b is missing.")
    expect(page.locator(f"{ROWS} .status")).to_have_text(["field", "quiet"])

    board.add_alert(field_alert(1, "resolved", message="It was accepted."))
    expect(page.locator(f"{ROWS} .status")).to_have_text(["quiet", "quiet"])
    page.get_by_role("button", name="Later").click()
    expect(page.locator("#detail .notice")).to_have_text("field b is missing. It was accepted.")
    expect(page.locator(f"{FIELD_ROWS} .status").first).to_have_text("fired")


def test_an_empty_window_and_an_incident_without_columns_are_shown(page, open_live):
    empty = fields_estimate("record", 1, [], count=0, alerts=("volume",), learning=None, detectable=None)
    board = open_live(RECORD, [fields_estimate("record", 0), empty]).board
    board.add_alert(alert("record", 1, kind="volume", columns=(), message="No records."))
    board.incidents.add(incident(columns=(), certain=False, monitors=("record",), message="No records."))
    expect(page.locator("#incidents h3")).to_have_text("Whole records")
    expect(page.locator("#detail .notice")).to_have_text("volume No records.")
    expect(page.locator("#detail")).to_contain_text("This window has no records.")


def test_a_silent_topic_shows_though_no_estimate_comes(page, open_live):
    board = open_live(TOPOLOGY, [estimate("first", 0), second(0, distance=0.9)]).board
    board.add_alert(alert("first", None, kind="stale", columns=(), message="No record for 15m."))
    expect(page.locator("#detail .notice")).to_have_text("stale No record for 15m.")
    expect(page.locator(f"{ROWS} .status")).to_have_text(["stale", "quiet"])
    board.add_alert(alert("first", None, "resolved", kind="stale", columns=()))
    expect(page.locator(f"{ROWS} .status")).to_have_text(["quiet", "quiet"])
    expect(page.locator("#detail .notice")).to_have_count(0)


def test_250_fields_in_segments_fit_a_phone_with_the_firing_one_first(page, open_live):
    page.set_viewport_size({"width": 360, "height": 700})
    names = [f"a_long_name_without_any_break_{number}" for number in range(249)] + [f"{SCRIPT}\u202e"]
    records = [fields_estimate("record", hour, names, segment=shop) for hour in (0, 1) for shop in "xy"]
    records.append(fields_estimate("record", 2, names, names[-1:], segment="y"))
    open_live(hourly_topology(record={"fields": "all", "by": "shop"}), records)
    expect(page.locator("#detail .detail-head")).to_contain_text("shop = y")
    expect(page.locator(f"{FIELD_ROWS} b").first).to_have_text(f"{SCRIPT}\\u202e")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("body *").count() < 1000
    page.locator("#field-filter").press_sequentially("break_123")
    expect(page.locator(f"{FIELD_ROWS} b")).to_have_text([names[123]])


# Never one thing for another


def test_past_the_cap_on_segments_the_firing_one_stays_and_its_incident_opens_it(page, open_live):
    board = open_live(hourly_topology(first={"by": "shop"})).board
    board.add_estimate(estimate("first", 1, segment="broken", alerts=("pattern",)))
    board.add_alert(alert("first", 1, segment="broken"))
    board.incidents.add(incident(segments=("broken",), alerts=("first-1",)))
    board.incidents.add(incident("resolved", id="old", segments=("0",)))
    for shop in range(MAX_SEGMENT_SERIES + 10):
        board.add_estimate(estimate("first", 1, segment=str(shop)))
    page.reload()
    page.locator("#incidents").get_by_role("button", name="first broken").click()
    expect(page.locator("#detail .notice")).to_have_text("pattern The pattern has changed.")
    expect(page.locator("#alerts li")).to_contain_text("first broken")
    page.locator("#incidents .over a").click()
    expect(page.locator("#detail")).to_contain_text(re.compile("shop = 0 .*This segment is not here"))


def test_a_link_to_what_is_not_kept_says_so(page, open_live):
    worker = open_live(TOPOLOGY, [estimate("first", 5)])
    page.goto(f"{worker.address}/#monitor=first&at={START + HOUR}")
    expect(page.locator("#detail")).to_contain_text("The window 2024-03-01 00:00 to 01:00 is not here")
    expect(page.locator("#distance")).to_have_count(0)
    page.get_by_role("button", name="Latest").click()
    expect(page.locator("#window-name")).to_have_text("2024-03-01 05:00 to 06:00")
    for link, notice in {"monitor=gone": "no monitor gone", "incident=abc": "incident abc is not"}.items():
        page.goto(f"{worker.address}/#{link}")
        expect(page.locator("#notices")).to_contain_text(notice)


def test_a_worker_that_is_still_reading_its_topics_does_not_say_that_nothing_fires(page, open_live):
    worker = open_live(TOPOLOGY)
    worker.board.progress.update(estimates="loading", incidents="loading")
    page.goto(f"{worker.address}/#incident=0123abcd")
    expect(page.locator("#connection")).to_have_text("Loading")
    assert not re.search("None is firing|No alerts|is not among", page.locator("main").inner_text())
    worker.board.incidents.add(incident(monitors=("second",)))
    expect(page.locator("#detail h2")).to_have_text("second")


def test_a_threshold_has_no_accept_command_and_an_accepted_alert_is_not_said_to_fire(page, open_live):
    board = open_live(TOPOLOGY, [estimate("first", 1, alerts=("pattern", "threshold"))]).board
    board.add_alert(alert("first", 1, swapped_in="b"))
    board.add_alert(alert("first", 1, id="limit", kind="threshold"))
    board.incidents.add(incident(alerts=("first-1", "limit")))
    expect(page.locator(".accept")).to_have_count(1)
    expect(page.locator("#detail .notice").first).to_contain_text("the other monitors point to a.")
    expect(page.locator("#alerts li", has_text="the other monitors point to a.")).to_have_count(1)
    board.add_alert(alert("first", 1, "resolved", message="The change was accepted."))
    expect(page.locator("#detail .notice.past")).to_contain_text("The change was accepted.")
    expect(page.locator("#detail .badge.firing")).to_have_text(["threshold"])
    expect(page.locator(".accept")).to_have_count(0)


# Finding one's way


def test_a_report_leads_with_its_largest_incident_and_a_link_or_the_filter_finds_another(page, tmp_path):
    records, incidents = [], []
    for hour in range(0, 300, 2):
        name = "second" if hour == 200 else "first"
        shift = {"shift": 0.9 if hour == 20 else 0.2, "shift_limit": 0.1, "alerts": ("pattern",)}
        records.append(record := (second(hour, **shift) if hour == 200 else estimate(name, hour, **shift)))
        about = {"id": f"i{hour}", "monitors": (name,), "message": f"In hour {hour}."}
        incidents += [
            incident(window_start=record.window_start, window_end=record.window_end, **about),
            incident("resolved", window_start=record.window_end, **about),
        ]
    write_report(report := tmp_path / "report.html", TOPOLOGY, records, [], incidents)
    page.goto(report.as_uri())
    expect(page.locator("#incidents li").first).to_contain_text("In hour 20.")
    page.goto(f"{report.as_uri()}#incident=i4")
    expect(page.locator("#incidents .linked")).to_contain_text("In hour 4.")
    expect(page.locator("#window-name")).to_have_text("2024-03-01 04:00 to 05:00")
    page.fill("#filter", "second")
    expect(page.locator("#incidents li")).to_contain_text(["In hour 200."])
    expect(page.locator("#incidents li")).to_have_count(1)


@pytest.mark.parametrize("width", [360, 1120, 1280, 1920])
def test_names_are_not_cut_off(page, open_live, width):
    page.set_viewport_size({"width": width, "height": 800})
    name = "checkout.country_of_the_card.acquirer"
    open_live(hourly_topology(**{name: {}}), [estimate(name, 0, count=123_456, alerts=("threshold",))])
    button = page.locator(f"{ROWS} button")
    expect(button).to_have_text(name)
    assert button.evaluate("each => each.scrollWidth <= each.clientWidth && each.clientHeight < 45")


def test_a_phone_needs_no_hover_and_a_link_scrolls_to_its_target(page, open_live):
    page.set_viewport_size({"width": 360, "height": 700})
    names = [f"m{number}" for number in range(15)]
    worker = open_live(hourly_topology(**{name: {} for name in names}), [estimate(name, 0) for name in names])
    worker.board.incidents.add(incident("resolved", message="It is over."))
    expect(page.get_by_text("Times in UTC")).to_be_visible()
    expect(page.get_by_text("It is over.")).to_be_visible()
    page.goto("about:blank")
    page.goto(f"{worker.address}/#monitor=m9")
    expect(page.locator("#detail h2")).to_be_in_viewport()
    cell = page.locator("#detail td[data-tip*=observed]").first
    cell.scroll_into_view_if_needed()
    # The scroll event hides the tooltip, and comes with the next frame.
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    cell.tap()
    expect(page.locator("#tooltip")).to_be_visible()
    expect(page.locator("#tooltip")).to_contain_text("75 observed, 50 expected")


def test_tab_reaches_a_resolved_incident_and_back_retraces_the_steps(page, open_live):
    worker = open_live(TOPOLOGY, [estimate("first", 1, distance=0.9), second(1), second(2)])
    for status in ("firing", "resolved"):
        worker.board.incidents.add(incident(status, monitors=("second",)))
    expect(page.locator("#incidents .over")).to_be_visible()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#detail h2")).to_have_text("second")
    page.get_by_role("button", name="Later").click()
    expect(page.locator("#window-name")).to_have_text("2024-03-01 02:00 to 03:00")
    page.go_back()
    expect(page.locator("#window-name")).to_have_text("2024-03-01 01:00 to 02:00")
    page.go_back()
    expect(page.locator("#detail h2")).to_have_text("first")


# With a real worker


def run_as_copied(element):
    done = subprocess.run(
        ["sh", "-ec", element.locator("code").inner_text()], cwd="/", capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_command_runs_as_copied_and_touches_no_other_incident(page, broker, tmp_path):
    monitor = {"columns": ["country", "currency"], "by": "shop", "window": "1h", "grace": "0s"}
    other = monitor | {"columns": ["warehouse", "carrier"]}
    topology = {"time": "time", "monitors": {"-it's m": monitor, "other": other}}
    with (
        Deployment(broker.address, tmp_path, topology, partitions=1) as run,
        # The demo's worker, which is given its topology by a relative path.
        running_worker(run.topology, run.address, 0) as worker,
    ):
        run.wait_for(lambda: worker.check_alive() or worker.ready, "the worker")
        faults = {"it's": ("currency", 4), "a b": ("currency", 4), "third": ("carrier", 7)}
        records = [
            record | {"shop": shop}
            for shop, (broken, start) in faults.items()
            for record in orders(range(start), size=1000) + orders(range(start, 9), broken, size=1000)
        ]
        run.send(sorted(records, key=lambda record: record["time"]))
        page.goto(worker.address)
        expect(page.locator("#incidents .open")).to_have_count(2)
        card = page.locator("#incidents li", has_text="currency")
        examples = list(map(json.loads, run_as_copied(card.locator(".examples")).splitlines()))
        assert len(examples) == 10 and {each["value"]["shop"] for each in examples} <= {"it's", "a b"}

        run_as_copied(card.locator(".silence"))
        silence = page.locator(".notice.silenced")
        expect(silence).to_contain_text("Notifications of the monitor -it's m are silenced until 20")
        expect(page.locator("#incidents li", has=page.locator(".badge.warning"))).to_contain_text(
            ["currency"]
        )
        expect(page.locator(".command.silence")).to_contain_text(["--monitor=other"])
        assert run_as_copied(silence) == "Nothing is silenced.\n"
        expect(silence).to_have_count(0)

        run_as_copied(card.locator(".accept"))
        expect(card.locator(".badge").first).to_have_text("accepted")
        expect(page.locator("#incidents .open")).to_have_count(1)
        expect(page.locator(ROWS, has=page.locator(".badge.firing"))).to_contain_text(["third"])
        expect(page.locator("#firing-count")).to_have_text("1 alerting")


def test_charts_and_links_come_back_from_far_down_a_long_estimates_topic(page, kafka, tmp_path):
    """A day of windows, each published 1,500 times while it was open."""
    topology = {"time": "time", "monitors": {"first": {"columns": ["a", "b"], "window": "1h"}}}
    with Deployment(kafka.address, tmp_path, topology, partitions=1) as run:
        create_topic(kafka.address, topic := f"{run.name}.estimates")
        hours = [
            [encode(estimate("first", hour, final=False))] * 1_500
            + [encode(estimate("first", hour, distance=hour / 50))]
            for hour in range(24)
        ]
        send(kafka.address, topic, (value for values in hours for value in values), partitions=1)
        worker = run.start().wait_until_ready()
        page.add_init_script(RECORD_TEXTS)
        page.goto(f"http://127.0.0.1:{worker.port}/#monitor=first&at={START + 3 * HOUR}")
        expect(page.locator("#window-name")).to_have_text("2024-03-01 02:00 to 03:00")
        expect(page.locator("#distance")).to_have_text("0.040")
        expect(page.locator("#detail .heatmap").first).to_be_visible()
        expect(page.locator(".chart.distance .target")).to_have_count(24)
        # On the way it showed no other window, and did not give the link up.
        shown = " ".join(page.evaluate("texts"))
        assert (
            set(re.findall(r"\d\d:00 to \d\d:00", shown)) == {"02:00 to 03:00"} and "is not here" not in shown
        )


def test_a_kafka_outage_is_shown_as_one(page, tmp_path):
    with ExitStack() as embedded:
        address = embedded.enter_context(embedded_broker())
        Feeder(Settings(broker=address), "orders").send([b'{"a": 1, "b": 2}'])
        topology = {"topics": ["orders"], "monitors": {"m": {"columns": ["a", "b"]}}}
        with Deployment(address, tmp_path, topology, partitions=0) as run:
            page.goto(f"http://127.0.0.1:{run.start().wait_until_ready().port}")
            expect(page.locator("#connection")).to_have_text("Live")
            expect(page.locator("#incidents")).to_contain_text("None is firing")
            embedded.close()
            expect(page.locator("#connection")).to_have_text("No Kafka")
            expect(page.locator("#notices")).to_contain_text("cannot reach Kafka")
            expect(page.locator("#incidents")).to_contain_text("when Kafka last answered")
