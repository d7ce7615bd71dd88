"""The live page's view of a finished scan, as one file."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from indep_agent.errors import InputError
from indep_agent.incidents.gathering import incidents_of
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.topology import Plan
from indep_agent.web.board import Board, describe
from indep_agent.web.page import render_page

MAX_POINTS = 20_000


def write_report(
    path: Path, topology: Plan, estimates: Iterable[EstimateRecord], alerts: Iterable[AlertEvent]
) -> None:
    """Write the page as one file. `estimates` may be a generator of any length, and is read first."""
    board = Board(topology, max_points=MAX_POINTS)

    def shown() -> Iterator[Output]:
        for record in estimates:
            board.add_estimate(record)
            yield record
        for event in alerts:
            board.add_alert(event)
            yield event

    for incident in incidents_of(topology, shown()):
        board.incidents.add(incident)
    report = {"overview": board.overview(), "details": board.details()}
    try:
        path.write_bytes(render_page({"topology": describe(topology), "report": report}))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
