"""Takes docs/images/page.png from the running demo: `python -m tests.web.screenshot`."""

import os
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

from tests.support.browser import chromium
from tests.support.kafka import free_port
from tests.support.workers import wait_for

IMAGE = Path(__file__).parents[2] / "docs/images/page.png"


def _answers(address):
    try:
        urlopen(address, timeout=5).close()
    except OSError:
        return False
    return True


def main():
    port = free_port()
    address = f"http://127.0.0.1:{port}/"
    command = [sys.executable, "-m", "indep_agent", "demo", "--seconds", "120", "--port", str(port)]
    # As after an install, so that the page's command is `indep-agent` and not a path to this Python.
    os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
    with chromium() as browser, subprocess.Popen(command, stdout=subprocess.DEVNULL) as demo:
        try:
            wait_for(lambda: _answers(address), "the demo's page")
            page = browser.new_page(viewport={"width": 1440, "height": 1130}, device_scale_factor=1.5)
            page.goto(address)
            # Into the bad release's second turn, so that the history has resolved incidents too.
            page.locator(".chart.count .alerting").nth(14).wait_for(timeout=120_000)
            page.locator("#incidents .open", has_text="category").wait_for()
            page.screenshot(path=IMAGE)
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
