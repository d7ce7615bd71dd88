"""What each HTTP path answers."""

import hashlib
from collections.abc import Callable, Mapping
from http import HTTPStatus
from typing import NamedTuple

import msgspec
from prometheus_client import generate_latest

from indep_agent import __version__
from indep_agent.errors import suggest
from indep_agent.status import WorkerStatus
from indep_agent.topology import Topology
from indep_agent.web.board import Board, describe
from indep_agent.web.metrics import create_registry
from indep_agent.web.page import render_page

Query = Mapping[str, str]


class Response(NamedTuple):
    """An HTTP answer."""

    body: bytes
    content_type: str
    status: HTTPStatus = HTTPStatus.OK


def plain(text: str, status: HTTPStatus = HTTPStatus.OK) -> Response:
    """An answer of one line of text."""
    return Response(f"{text}\n".encode(), "text/plain; charset=utf-8", status)


def _json(document: object) -> Response:
    return Response(msgspec.json.encode(document), "application/json")


class Routes:
    """Answers the worker's HTTP paths from its status and its board."""

    def __init__(self, topology: Topology, status: WorkerStatus, board: Board) -> None:
        self._topology = topology
        self._status = status
        self._board = board
        self._registry = create_registry(topology, status)
        described = describe(topology)
        # An open page reloads itself when this changes.
        self._edition = hashlib.sha256(msgspec.json.encode([__version__, described])).hexdigest()
        page = render_page({"topology": described, "edition": self._edition})
        self._handlers: dict[str, Callable[[Query], Response]] = {
            "/": lambda _: Response(page, "text/html; charset=utf-8"),
            "/metrics": self._metrics,
            "/healthz": self._health,
            "/readyz": self._readiness,
            "/api/estimates": self._estimates,
            # The page's own, which change with it.
            "/_page/overview": self._overview,
            "/_page/detail": self._detail,
        }

    def answer(self, path: str, query: Query) -> Response:
        """The answer to a GET."""
        if handler := self._handlers.get(path.rstrip("/") or "/"):
            return handler(query)
        public = ", ".join(known for known in self._handlers if not known.startswith("/_"))
        return plain(f"No such path. Try {public}.", HTTPStatus.NOT_FOUND)

    def _recall_owned(self) -> None:
        self._board.recall(record for owned in self._status.monitors.values() for record in owned.records)

    def _metrics(self, _: Query) -> Response:
        return Response(generate_latest(self._registry), "text/plain; version=0.0.4; charset=utf-8")

    def _health(self, _: Query) -> Response:
        if problems := self._status.problems():
            return plain("\n".join(problems), HTTPStatus.SERVICE_UNAVAILABLE)
        return plain("ok")

    def _readiness(self, query: Query) -> Response:
        if not self._status.ready:
            return plain("not ready: starting, recovering state or stopping", HTTPStatus.SERVICE_UNAVAILABLE)
        return self._health(query)

    def _estimates(self, query: Query) -> Response:
        filters = ("monitor", "segment")
        for key in query:
            if key not in filters:
                return plain(f"Unknown parameter {key!r}. {suggest(key, filters)}", HTTPStatus.BAD_REQUEST)
        monitor, known = query.get("monitor"), self._topology.monitors
        if monitor is not None and monitor not in known:
            return plain(f"Unknown monitor {monitor!r}. {suggest(monitor, known)}", HTTPStatus.NOT_FOUND)
        self._recall_owned()
        return _json(self._board.estimates(monitor, query.get("segment")))

    def _overview(self, _: Query) -> Response:
        worker = {
            "edition": self._edition,
            "ready": self._status.ready,
            "has_run": self._status.published_at is not None,
            "problems": self._status.problems(),
            "notices": [*self._status.notices(), *self._status.incident_troubles],
            "unseen_fields": self._status.unseen_fields,
        }
        self._recall_owned()
        self._board.is_viewed.set()
        return _json(self._board.overview(self._status.silences) | worker)

    def _detail(self, query: Query) -> Response:
        try:
            at = int(query["at"]) if "at" in query else None
        except ValueError:
            return plain("'at' must be a whole number.", HTTPStatus.BAD_REQUEST)
        return _json(self._board.detail(query.get("monitor", ""), query.get("segment"), at))
