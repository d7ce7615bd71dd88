"""The live page's view of a finished scan, as one file."""

from collections.abc import Iterable
from pathlib import Path

from indep_agent.errors import InputError
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.topology import Plan
from indep_agent.web.board import Board, describe
from indep_agent.web.page import render_page


def write_report(
    path: Path,
    plan: Plan,
    estimates: Iterable[EstimateRecord],
    alerts: Iterable[AlertEvent],
    incidents: Iterable[IncidentEvent] = (),
) -> None:
    """Write the page as one file. `estimates` may be a generator of any length."""
    board = Board(plan, is_report=True)
    for record in estimates:
        board.add_estimate(record)
    for alert in alerts:
        board.add_alert(alert)
    for incident in incidents:
        board.incidents.add(incident)
    report = {"overview": board.overview(), "details": board.details()}
    try:
        path.write_bytes(render_page({"topology": describe(plan), "report": report}))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
