"""Workers as real processes, and what they publish.

with Deployment(kafka.address, tmp_path, {"monitors": {...}}) as run:
    run.send(records)
    worker = run.start()
    run.wait_for_count("pair", len(records))
"""

import json
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import yaml
from prometheus_client.parser import text_fd_to_metric_families

from tests.support import kafka
from tests.support.command import COMMAND, run_command

# Tests should not spend their time waiting for a dead worker's session to end.
QUICK = {"session_timeout": "3s", "checkpoint_every": "500ms", "shards": 3}

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what, seconds=90):
    """The condition's first true value. `what` may be a function, for details at the time of failure."""
    deadline = time.monotonic() + seconds
    while (asked_at := time.monotonic()) and not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        # Asking costs the workers time too, so a slow answer is asked for less often.
        time.sleep(min(max(0.1, 3 * (time.monotonic() - asked_at)), 0.7))
    return value


def scan(file, topology_file):
    """The estimates and the alerts that `indep-agent scan` gives."""
    alerts = Path(topology_file).with_suffix(".alerts")
    done = run_command("scan", file, "--topology", topology_file, "--json", "--alerts", alerts)
    assert done.returncode == 0, done.stderr
    return [list(map(json.loads, text.splitlines())) for text in (done.stdout, alerts.read_text())]


@cache
def _fork_server():
    context = multiprocessing.get_context("forkserver")
    modules = ["cli", "scanning", "web", "streaming.worker", "streaming.tools.tail"]
    context.set_forkserver_preload([*(f"indep_agent.{name}" for name in modules), "scipy.special", __name__])
    return context


def _forked_main(arguments, env, log, prepare):
    from indep_agent.cli import main

    with open(log, "ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    os.environ.update(env)
    sys.argv = ["indep-agent", *arguments]
    if prepare:
        prepare()
    main()


class Worker:
    """A forked worker skips the two seconds of imports, and runs `prepare` first, which must pickle.

    `source` is the folder of another release, to run in place of this one.
    """

    def __init__(
        self, topology_file, address, log, *, settings=None, forked=False, prepare=None, source=None
    ):
        self.address = address
        self.port = kafka.free_port()
        self.log_file = Path(log)
        self.log_file.touch()
        arguments = ["worker", str(topology_file), "--broker", address, "--port", str(self.port)]
        env = {f"INDEP_{key.upper()}": str(value) for key, value in (settings or {}).items()}
        if forked and not source:
            process = _fork_server().Process(target=_forked_main, args=(arguments, env, log, prepare))
            process.start()
            self._exit_status = lambda: process.exitcode
        else:
            with open(log, "ab") as file:
                process = subprocess.Popen(
                    [*COMMAND, *arguments],
                    env={**os.environ, **env},
                    cwd=source,
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=file,
                )
            self._exit_status = process.poll
        self.pid = process.pid

    @property
    def alive(self):
        return self._exit_status() is None

    @property
    def log(self):
        return self.log_file.read_text()

    @property
    def peak_memory(self):
        """Resident bytes. Linux only."""
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{self.pid}/status").read_text())[1])

    def signal(self, number):
        if self.alive:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self):
        """Its exit status."""
        wait_for(lambda: not self.alive, lambda: f"the worker to exit:\n{self.log}")
        return self._exit_status()

    def kill(self):
        self.signal(signal.SIGKILL)
        self.wait()

    def stop(self):
        self.signal(signal.SIGTERM)
        assert self.wait() == 0, self.log

    def get(self, path):
        """The status and the body; status 0 if nothing is listening."""
        try:
            with _DIRECT.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def wait_until_ready(self):
        wait_for(lambda: not self.alive or self.get("/readyz")[0] == 200, lambda: f"readiness:\n{self.log}")
        assert self.alive, self.log
        return self

    def samples(self, name, **labels):
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(name)]
        found = (sample for family in text_fd_to_metric_families(lines) for sample in family.samples)
        return [sample for sample in found if sample.name == name and labels.items() <= sample.labels.items()]

    def metric(self, name, **labels):
        """The sum of the matching samples."""
        return sum(sample.value for sample in self.samples(name, **labels))


class Deployment:
    """A topology under a name of its own, with its source topic and workers. Leaving it kills them."""

    def __init__(self, address, directory, topology, *, partitions=4, settings=QUICK, forked=True):
        self.address, self.directory = address, Path(directory)
        self.name = kafka.unique("test")
        self.topic = f"{self.name}.source"
        self.partitions = partitions
        self.settings = {**settings, "state_dir": self.directory / "state"}
        self.workers = []
        self._forked = forked
        self._readers = {}
        self._cleanup = ExitStack()
        self.directory.mkdir(parents=True, exist_ok=True)
        self.edit(topology)
        if partitions:
            kafka.create_topic(address, self.topic, partitions)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._cleanup.close()

    def edit(self, topology):
        """Set the topology for workers started from now on."""
        self.topology = {"name": self.name, "topics": [self.topic], "publish_every": "200ms", **topology}
        self.topology_file = self.directory / f"{kafka.unique('topology')}.yaml"
        self.topology_file.write_text(yaml.safe_dump(self.topology))

    def start(self, *, address=None, prepare=None, source=None, **settings):
        worker = Worker(
            self.topology_file,
            address or self.address,
            self.directory / f"{self.name}-worker-{len(self.workers)}.log",
            settings={**self.settings, **settings},
            forked=self._forked,
            prepare=prepare,
            source=source,
        )
        self.workers.append(worker)
        self._cleanup.callback(worker.kill)
        return worker

    @property
    def running(self):
        return [worker for worker in self.workers if worker.alive]

    def send(self, records, **config):
        """Dicts go as JSON, and anything else as it is; to each partition in turn."""
        values = (json.dumps(record).encode() if isinstance(record, dict) else record for record in records)
        kafka.send(self.address, self.topic, values, partitions=self.partitions, **config)

    def messages(self, suffix):
        """All so far in the topology's topic with this suffix, such as `.rejected`."""
        if suffix not in self._readers:
            reader = kafka.Reader(self.address, self.name + suffix)
            self._readers[suffix] = self._cleanup.enter_context(reader), []
        return self._readers[suffix][0].poll()

    def estimates(self, monitor=None):
        return [record for record in self._decoded(".estimates") if monitor in (None, record["monitor"])]

    def alerts(self):
        return list(self._decoded(".alerts"))

    def metric(self, name, **labels):
        """Summed over the running workers."""
        return sum(worker.metric(name, **labels) for worker in self.running)

    def wait_for(self, condition, what, seconds=90):
        return wait_for(condition, lambda: f"{what() if callable(what) else what}\n{self.logs()}", seconds)

    def wait_for_count(self, monitor, count):
        """The whole-stream monitor's latest estimate, once it has that count. Fails if it ever has more."""

        def counts():
            return [record["count"] for record in self.estimates(monitor)]

        self.wait_for(
            lambda: max(counts()[-1:], default=-1) >= count,
            lambda: f"{monitor} to count {count}: {counts()[-5:]}",
        )
        assert max(counts()) == count
        return self.estimates(monitor)[-1]

    def wait_until_shared(self):
        """Until every running worker is ready and has its share of the shards."""

        def shared():
            owned = [
                worker.metric("indep_shard_owned") * worker.metric("indep_ready") for worker in self.running
            ]
            return all(owned) and sum(owned) == self.running[0].metric("indep_shards")

        self.wait_for(shared, "the workers to share the shards")

    def logs(self):
        return "\n".join(f"--- {worker.log_file}\n{worker.log[-2500:]}" for worker in self.workers[-4:])

    def _decoded(self, suffix):
        messages = self.messages(suffix)
        decoded = self._readers[suffix][1]
        decoded += [json.loads(message.value()) for message in messages[len(decoded) :]]
        return decoded
