"""`indep-agent broker`."""

import signal
import sys
import threading
from typing import Annotated

import typer


def broker(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port to listen on; 0 picks a free one.")
    ] = 0,
) -> None:
    """Run an embedded broker to try things out. Its first line of output is HOST:PORT."""
    from indep_agent.streaming.tools.broker import embedded_broker

    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    with embedded_broker(port) as address:
        print(address, flush=True)
        print(
            "This broker is for trying things out: it keeps about 5 MB of each partition, in memory only. "
            "Ctrl-C stops it.",
            file=sys.stderr,
        )
        while not stop.wait(0.5):
            pass
