"""A browser, a page that must stay free of faults, and a server to open it on."""

from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from indep_agent.status import WorkerStatus
from indep_agent.web import Board, Commands, serve
from tests.support.browser import chromium

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test on a script error, a dialog, a breach of the page's policy or a request elsewhere."""
    page = browser.new_page(viewport={"width": 1400, "height": 900}, has_touch=True)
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
            board, status = (
                Board(topology, commands=Commands(Path("/etc/shop.yaml"), "kafka:9092")),
                WorkerStatus(ready=True),
            )
            for record in records:
                board.add_estimate(record)
            address = servers.enter_context(serve(topology, status, board, "127.0.0.1", port))
            if not port:
                page.goto(address)
            port = int(address.rpartition(":")[2])
            return SimpleNamespace(board=board, status=status, address=address, port=port, stop=servers.close)

        yield start
