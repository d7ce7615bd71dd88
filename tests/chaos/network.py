"""A broker that workers reach through proxies on loopback, which can cut, swallow or delay their traffic."""

import asyncio
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

from tests.support.kafka import Kafka, free_port

# Each has a proxy of its own, so that one worker can be cut off while another is not.
LISTENERS = ("LEFT", "RIGHT")


class Proxy:
    """Relays TCP from its own port to `target`. Its attributes may be set from any thread."""

    def __init__(self):
        self.port, self.target = free_port(), None
        self.address = f"127.0.0.1:{self.port}"
        # Connections are closed, old and new.
        self.is_cut = False
        # Bytes wait, and no one is told.
        self.is_holding = False
        # Seconds added in each direction.
        self.delay = 0
        # Connections made before this time never carry another byte, as when a gateway forgets them.
        self.forgotten_before = 0

    def __enter__(self):
        self._done = False
        self._thread = threading.Thread(target=asyncio.run, args=(self._serve(),), daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done = True
        self._thread.join(10)

    async def _serve(self):
        self._writers = set()
        async with await asyncio.start_server(self._relay, "127.0.0.1", self.port):
            while not self._done:
                await asyncio.sleep(0.1)
                for writer in self._writers if self.is_cut or self._done else ():
                    writer.transport.abort()

    async def _relay(self, from_client, to_client):
        writers, made = {to_client}, time.monotonic()
        with suppress(OSError, asyncio.CancelledError):
            if not self.is_cut:
                from_broker, to_broker = await asyncio.open_connection("127.0.0.1", self.target)
                writers.add(to_broker)
                self._writers |= writers
                await asyncio.gather(
                    self._pump(from_client, to_broker, made), self._pump(from_broker, to_client, made)
                )
        self._writers -= writers
        for writer in writers:
            writer.close()

    async def _pump(self, reader, writer, made):
        while True:
            data = await reader.read(2**16)
            if self.delay:
                await asyncio.sleep(self.delay)
            while self.is_holding:
                await asyncio.sleep(0.1)
            if not data:
                return made < self.forgotten_before or writer.close()
            if made >= self.forgotten_before:
                writer.write(data)
                await writer.drain()


@contextmanager
def proxied_kafka(directory):
    """One broker. Its `address` is direct, and its `proxies` are the ways in for workers."""
    with ExitStack() as stack:
        proxies = {name: Proxy() for name in LISTENERS}
        advertised = {name: proxy.port for name, proxy in proxies.items()}
        cluster = Kafka(directory, listeners=dict.fromkeys(LISTENERS, "PLAINTEXT"), advertised=advertised)
        for name, proxy in proxies.items():
            proxy.target = cluster.ports[0][name]
        cluster.proxies = [stack.enter_context(proxy) for proxy in proxies.values()]
        yield stack.enter_context(cluster)
