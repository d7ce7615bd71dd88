"""A real Prometheus on loopback, and its promtool."""

import json
import subprocess
from contextlib import contextmanager
from urllib.parse import urlencode
from urllib.request import urlopen

import yaml

from tests.support.kafka import free_port
from tests.support.tools import find_tool, run_server


def promtool(*arguments, stdin=b""):
    """Run it, and fail with its output unless it succeeds."""
    command = [find_tool("promtool"), *map(str, arguments)]
    done = subprocess.run(command, input=stdin, capture_output=True, timeout=120)
    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    return done.stdout.decode()


class Prometheus:
    def __init__(self, port):
        self.address = f"http://127.0.0.1:{port}"

    def get(self, path, **parameters):
        with urlopen(f"{self.address}/api/v1/{path}?{urlencode(parameters)}", timeout=30) as response:
            return json.load(response)["data"]

    def query(self, expression):
        return self.get("query", query=expression)["result"]


@contextmanager
def run_prometheus(directory, jobs, rule_files=()):
    """Scrapes the HOST:PORT targets of each job, and evaluates the rules, every second."""
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": list(map(str, rule_files)),
        "scrape_configs": [{"job_name": job, "static_configs": [{"targets": jobs[job]}]} for job in jobs],
    }
    (directory / "prometheus.yaml").write_text(yaml.safe_dump(config))
    port = free_port()
    command = [
        find_tool("prometheus"),
        f"--config.file={directory / 'prometheus.yaml'}",
        f"--storage.tsdb.path={directory / 'tsdb'}",
        f"--web.listen-address=127.0.0.1:{port}",
        "--log.level=warn",
    ]
    with run_server(command, directory / "prometheus.log") as wait_until:
        prometheus = Prometheus(port)
        wait_until(lambda: prometheus.query("vector(1)"))
        yield prometheus
