"""The Grafana dashboards, opened with Grafana's npm packages in a browser. See grafana/viewer.js."""

import json
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, urlencode, urlsplit

from tests.support.browser import chromium
from tests.support.command import ROOT
from tests.support.tools import find_tool, not_installed

PACKAGE = Path(__file__).with_name("grafana")
DASHBOARDS = {
    path.stem: json.loads(path.read_text()) for path in sorted((ROOT / "config/grafana/dashboards").iterdir())
}


def _run(program, *arguments):
    """A program that npm has installed."""
    find_tool("node")
    path = PACKAGE / "node_modules/.bin" / program
    if not path.exists():
        not_installed(f"{program}, with Grafana's packages,")
    return subprocess.run([path, *arguments], cwd=PACKAGE, capture_output=True, text=True, timeout=300)


def schema_errors(dashboards, directory):
    """The lines in which TypeScript objects to each of these dashboards, by its name."""
    header = f"import type {{ Dashboard }} from {json.dumps(str(PACKAGE / 'model'))};\n"
    for name, dashboard in dashboards.items():
        (directory / f"{name}.ts").write_text(
            f"{header}const _: Dashboard = {json.dumps(dashboard, indent=1)};"
        )
    options = ["--noEmit", "--strict", "--skipLibCheck", "--module", "preserve", "--target", "esnext"]
    lines = _run("tsc", *options, *directory.glob("*.ts")).stdout.splitlines()
    assert not [line for line in lines if line.startswith(("model.ts", "error"))], lines
    return {name: [line for line in lines if f"/{name}.ts(" in line] for name in dashboards}


class Viewer:
    def __init__(self, page):
        self._page = page

    def open(self, name, **variables):
        """What a dashboard shows, with panels keyed as in `stat: Lag`. Raises if a query fails."""
        search = urlencode({f"var-{key}": value for key, value in variables.items()}, True, quote_via=quote)
        return self.follow(f"/d/{DASHBOARDS[name]['uid']}?{search}")

    def follow(self, link):
        """The same, for a link to one of the dashboards."""
        url = urlsplit(link)
        (dashboard,) = (each for each in DASHBOARDS.values() if url.path == f"/d/{each['uid']}")
        # As text, since Playwright is slow to pass a large object.
        script = "async (given) => JSON.stringify(await openDashboard(...JSON.parse(given)))"
        return json.loads(self._page.evaluate(script, json.dumps([dashboard, url.query])))


@contextmanager
def viewing(prometheus):
    bundle = _run("esbuild", "viewer.js", "--bundle", "--minify", "--loader:.css=empty", "--log-level=error")
    assert bundle.returncode == 0, bundle.stderr
    with chromium() as browser:
        page = browser.new_page()
        page.on("pageerror", print)
        page.goto(f"{prometheus.address}/-/ready")
        page.add_script_tag(content=bundle.stdout)
        yield Viewer(page)
