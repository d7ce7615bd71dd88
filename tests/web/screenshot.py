"""Takes docs/images/page.png from the running demo: `python -m tests.web.screenshot`."""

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
    address = f"http://127.0.0.1:{port}/#monitor=country_acquirer"
    command = [sys.executable, "-m", "indep_agent", "demo", "--seconds", "120", "--port", str(port)]
    with chromium() as browser, subprocess.Popen(command, stdout=subprocess.DEVNULL) as demo:
        try:
            wait_for(lambda: _answers(address), "the demo's page")
            page = browser.new_page(viewport={"width": 1440, "height": 1100}, device_scale_factor=1.5)
            page.goto(address)
            # Well into the second incident, so that the history has a resolved one too.
            page.locator(".chart.shift .alerting").nth(10).wait_for(timeout=120_000)
            page.locator("#incidents .open").first.wait_for()
            page.screenshot(path=IMAGE)
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
