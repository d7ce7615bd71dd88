"""The live page and the report, in headless Chromium."""

import json
import re
import shlex
from contextlib import ExitStack
from itertools import combinations
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from indep_agent.errors import InputError
from indep_agent.monitoring.record import Cell
from indep_agent.status import WorkerStatus
from indep_agent.web import Board, serve
from indep_agent.web.report import write_report
from tests.support.browser import chromium
from tests.support.command import run_command
from tests.support.estimates import alert, estimate, hourly_topology
from tests.support.incidents import incident

TOPOLOGY = hourly_topology(first={}, second={"columns": ["a", "c"]})
SCRIPT = "<script>alert(1)</script>"
ROWS = "#monitors tbody tr"

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a dialog, a breach of the page's policy or a request elsewhere."""
    page = browser.new_page(viewport={"width": 1400, "height": 900})
    faults = []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "net::ERR_" in line.text or faults.append(line.text))
    page.on("request", lambda r: r.url.startswith(("http://127.0.0.1:", "file:")) or faults.append(r.url))
    yield page
    page.close()
    assert faults == []


@pytest.fixture
def open_live(page):
    with ExitStack() as servers:

        def start(topology, records=(), port=0):
            board, status = Board(topology, file="shop.yaml"), WorkerStatus(ready=True)
            for record in records:
                board.add_estimate(record)
            address = servers.enter_context(serve(topology, status, board, "127.0.0.1", port))
            if not port:
                page.goto(address)
            port = int(address.rpartition(":")[2])
            return SimpleNamespace(board=board, status=status, port=port, stop=servers.close)

        yield start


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
    worker.board.incidents.add(incident(values=(SCRIPT, None), segments=(segment,), revision=1))
    worker.board.incidents.add(incident(columns=("b", "a"), certain=False))
    expect(page.locator("#incidents h3")).to_have_text(f"Suspect a{SCRIPT}(missing)")
    assert page.locator("#incidents").bounding_box()["y"] < page.locator("#monitors").bounding_box()["y"]
    command = page.locator(".accept code").inner_text()
    assert shlex.split(command) == ["indep-agent", "accept", "shop.yaml", "first", f"--segment={segment}"]
    page.locator("#incidents").get_by_role("button", name="first").click()
    expect(page.locator("#detail .detail-head p")).to_contain_text(segment)

    worker.board.incidents.add(incident("resolved", revision=2, window_start="2024-03-01T05:00:00Z"))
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
        page.goto(f"{report.as_uri()}#monitor={monitor}" + (f"&segment={segment}" if segment else ""))
        expect(page.locator("#detail h2")).to_have_text(monitor)
        expect(page.locator("#distance")).to_have_text(f"{record['distance']:.3f}")
        assert not re.search("NaN|undefined|Infinity", page.locator("main").inner_html())


def test_a_report_that_cannot_be_written_says_why(tmp_path):
    with pytest.raises(InputError, match=r"Cannot write .*No such file"):
        write_report(tmp_path / "absent" / "report.html", TOPOLOGY, [], [])
