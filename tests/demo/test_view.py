import re
import sys

import pytest

from indep_agent.demo.view import View
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.topology import parse_topology
from tests.support.incidents import incident

NAME = "checkout.country_of_the_card.acquirer"
WINDOW = {"window_start": "2024-03-01T12:30:00Z", "window_end": "2024-03-01T12:35:00Z"}


@pytest.mark.parametrize("width", [60, 80, 120])
def test_the_address_and_the_latest_incident_stay_on_a_small_screen(monkeypatch, capsys, width):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    for name, value in {"COLUMNS": width, "LINES": 24, "TERM": "xterm"}.items():
        monkeypatch.setenv(name, str(value))
    view = View(parse_topology({"name": "t", "topics": ["t"], "monitors": {NAME: {"columns": ["a", "b"]}}}))
    for number in range(40):
        about = {"monitor": NAME, "columns": ("a", "b"), "segment": f"s{number:02}", **WINDOW}
        figures = {"count": 123_456, "distance": 0.5, "lower": 0.4, "upper": 0.6, "state_bytes": 1}
        alerts = ("pattern", "strength") if number == 39 else ()
        view.arrivals.put(
            EstimateRecord(
                final=True, estimator="sketch", metric="tv", exact=False, alerts=alerts, **figures, **about
            )
        )
        message = f"change {number} " + "word " * 200
        view.arrivals.put(
            AlertEvent(id=str(number), status="firing", kind="pattern", message=message, **about)
        )
        view.arrivals.put(incident(id=str(number), message=message, certain=False))

    with view.showing():
        view.update("Live page: http://127.0.0.1:6066/")
        screen = re.sub(r"\x1b\[[?\d;]*[a-zA-Z]", "", capsys.readouterr().out)

    lines = screen.splitlines()
    assert len(lines) < 24
    assert max(map(len, lines)) <= width
    assert "http://127.0.0.1:6066/" in lines[-1]
    assert re.findall(r"change\s+(\d+)", screen) == ["39"]
    assert re.search(r"\[s00\] .*12:30.* ~0.5000 +0.40-0.60 .*last 12:30", screen)
    assert re.search(r"\[s39\] .*pattern", screen)
    assert re.search(r"and \d+ more", screen)
