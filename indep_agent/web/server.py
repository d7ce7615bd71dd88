"""A read-only HTTP server on threads of its own, so that it answers while the worker is busy."""

import errno
import gzip
import logging
import socket
import socketserver
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qsl

from indep_agent.errors import InputError
from indep_agent.status import WorkerStatus
from indep_agent.topology import Topology
from indep_agent.web.board import Board
from indep_agent.web.routes import Routes, plain

logger = logging.getLogger(__name__)

_COMPRESS_FROM_BYTES = 4096


@contextmanager
def serve(topology: Topology, status: WorkerStatus, board: Board, host: str, port: int) -> Iterator[str]:
    """Serve until the block ends, and give the address as a URL. Port 0 takes any free port."""
    with _listen(host, port, Routes(topology, status, board)) as server:
        thread = threading.Thread(target=server.serve_forever, args=(0.2,), name="http", daemon=True)
        thread.start()
        try:
            yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}"
        finally:
            server.shutdown()
            thread.join()


class _Server(socketserver.ThreadingTCPServer):
    """A threaded TCP server. http.server's own asks DNS for the host's name, and can wait long for it."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, host: str, port: int, routes: Routes) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.routes = routes
        super().__init__((host, port), _Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):
            logger.exception("An HTTP request failed.")


def _listen(host: str, port: int, routes: Routes) -> _Server:
    if not 0 <= port <= 65535:
        raise InputError(f"{port} is not a port. Use 1 to 65535, or 0 for any free one.")
    try:
        return _Server(host, port, routes)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"Port {port} is in use on {host}, perhaps by another worker. "
                "Choose another with --port, or take any free one with --port 0."
            ) from None
        raise InputError(f"Cannot listen on {host!r}, port {port}: {error.strerror}.") from None


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    # A client that goes quiet gives its thread back.
    timeout = 30

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        try:
            response = self.server.routes.answer(path, dict(parse_qsl(query, keep_blank_values=True)))
        except Exception:
            logger.exception("Could not answer a request for %r.", path)
            response = plain("Internal error. See the worker's log.", HTTPStatus.INTERNAL_SERVER_ERROR)
        body = response.body
        self.send_response(response.status)
        if len(body) >= _COMPRESS_FROM_BYTES and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", response.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "indep-agent"

    def log_message(self, format: str, *args: Any) -> None:
        logger.debug("HTTP: %r", format % args)
