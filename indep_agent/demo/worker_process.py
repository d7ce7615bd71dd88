"""The demo's worker: the real command, in a process of its own."""

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from typing import Any

import yaml

from indep_agent.errors import IndepError
from indep_agent.settings import ENVIRONMENT_PREFIX, Settings

_HOST = "127.0.0.1"
_SETTINGS = {"INDEP_LOG_LEVEL": "warning", "INDEP_CHECKPOINT_EVERY": "1s"}


class WorkerProcess:
    """A running worker, seen through its HTTP port and its log."""

    def __init__(self, process: "subprocess.Popen[bytes]", port: int, log: Path) -> None:
        self.address = f"http://{_HOST}:{port}/"
        self._process = process
        self._port = port
        self._log = log

    @property
    def ready(self) -> bool:
        """Whether it has recovered its shards."""
        return self._get("/readyz") is not None

    @property
    def consumed(self) -> float:
        """How many source records it has read."""
        lines = (self._get("/metrics") or "").splitlines()
        return sum(
            float(line.split()[-1]) for line in lines if line.startswith("indep_consumed_records_total")
        )

    def check_alive(self) -> None:
        """Raise the worker's last words if it has ended."""
        if self._process.poll() is not None:
            last_words = self._log.read_text(errors="replace").strip().removeprefix("error: ")[-2000:]
            raise IndepError(last_words or f"The worker ended with status {self._process.returncode}.")

    def _get(self, path: str) -> str | None:
        try:
            with closing(HTTPConnection(_HOST, self._port, timeout=2)) as connection:
                connection.request("GET", path)
                response = connection.getresponse()
                return response.read().decode() if response.status == 200 else None
        except (OSError, HTTPException):
            return None


@contextmanager
def running_worker(topology: dict[str, Any], broker: str, port: int | None) -> Iterator[WorkerProcess]:
    """Run a worker of this topology until the block ends."""
    port = _free_port(port)
    # The user's own settings are for their cluster, not for the embedded broker.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(ENVIRONMENT_PREFIX)
    }
    with tempfile.TemporaryDirectory(prefix="indep-agent-demo-") as directory:
        file, log = Path(directory, f"{topology['name']}.yaml"), Path(directory, "worker.log")
        file.write_text(yaml.safe_dump(topology, sort_keys=False))
        with log.open("wb") as output:
            process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "indep_agent",
                    "worker",
                    f"./{file.name}",
                    "--broker",
                    broker,
                    "--port",
                    str(port),
                ],
                cwd=directory,
                env=environment | _SETTINGS,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
            )
        try:
            yield WorkerProcess(process, port, log)
        finally:
            # Its state goes with the broker, so there is nothing to stop gently for.
            process.kill()
            process.wait()


def _free_port(wanted: int | None) -> int:
    """The port asked for; without one, a worker's usual port, or any if that is taken."""
    try:
        with socket.create_server((_HOST, Settings().port if wanted is None else wanted)) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        if wanted is None:
            return _free_port(0)
        raise IndepError(
            f"Cannot listen on port {wanted}: {os.strerror(error.errno or 0)}. Choose another --port."
        ) from None
