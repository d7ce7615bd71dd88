"""`indep-agent watch`, as a real process."""

import json
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path

from tests.support.command import COMMAND
from tests.support.workers import wait_for


class Watch:
    def __init__(self, process, directory):
        self.process, self._directory = process, Path(directory)

    @property
    def output(self):
        return (self._directory / "watch.out").read_text()

    @property
    def log(self):
        return (self._directory / "watch.log").read_text()

    def get(self, path):
        """The body at the address that it printed, or None unless the status is 200."""
        connection = HTTPConnection(self.output.rpartition("http://")[2].strip(), timeout=60)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read().decode() if response.status == 200 else None
        finally:
            connection.close()

    def overview(self):
        return json.loads(self.get("/_page/overview"))


@contextmanager
def watching(*arguments, cwd):
    """Starts it on a free port, and waits until its worker is ready."""
    with Path(cwd, "watch.out").open("w") as output, Path(cwd, "watch.log").open("w") as log:
        command = [*COMMAND, "watch", *arguments, "--port", "0"]
        process = subprocess.Popen(command, cwd=cwd, stdin=subprocess.DEVNULL, stdout=output, stderr=log)
    watch = Watch(process, cwd)

    def is_ready():
        assert process.poll() is None, watch.log
        return "The page is at" in watch.output and watch.get("/readyz")

    try:
        wait_for(is_ready, lambda: watch.log, seconds=300)
        yield watch
    finally:
        process.kill()
        process.wait()
