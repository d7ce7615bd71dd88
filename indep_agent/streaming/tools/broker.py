"""The embedded broker: librdkafka's mock cluster. It is for trying things out, and keeps nothing on disk."""

import select
import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from confluent_kafka import Producer

from indep_agent.errors import InputError

_LOOPBACK = "127.0.0.1"


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[str]:
    """Run a broker inside this process, and give its HOST:PORT. Port 0 picks a free one."""
    # The cluster lives as long as the client that made it.
    host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (broker,) = host.list_topics(timeout=10).brokers.values()
    try:
        if port == 0:
            yield f"{_LOOPBACK}:{broker.port}"
        else:
            with _forwarding(port, broker.port):
                yield f"{_LOOPBACK}:{port}"
    finally:
        host.close()


@contextmanager
def _forwarding(port: int, target: int) -> Iterator[None]:
    """Forward connections from the wanted port to the broker, which always picks a port of its own."""

    class Forwarder(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with suppress(OSError), socket.create_connection((_LOOPBACK, target)) as broker:
                peers = {self.request: broker, broker: self.request}
                while True:
                    for ready in select.select(list(peers), [], [])[0]:
                        if not (data := ready.recv(65536)):
                            return
                        peers[ready].sendall(data)

    class Listener(socketserver.ThreadingTCPServer):
        allow_reuse_address = daemon_threads = True

    try:
        server = Listener((_LOOPBACK, port), Forwarder)
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}: {error.strerror}. Choose another --port.") from None
    with server:
        threading.Thread(target=server.serve_forever, name="forward", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
