"""Real Apache Kafka on loopback, resolved with Maven, and the fixtures that share one broker in a test run.

Outside pytest: `with Kafka(directory) as kafka:` and then `kafka.address`.
"""

import base64
import fcntl
import hashlib
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    ResourceType,
)

POM = Path(__file__).with_name("kafka.pom.xml")
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "indep-agent"
NO_KAFKA = "Apache Kafka needs Java 17+ and Maven"
QUIET = {"log_level": 0}

# The quick compiler alone halves the CPU that a short-lived broker takes.
_JAVA = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]
_PROPERTIES = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "offsets.topic.num.partitions": 2,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.min.isr": 1,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    "log.index.size.max.bytes": 2**20,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 4000,
    "num.io.threads": 4,
    "num.network.threads": 2,
}


def kafka_available():
    return bool(shutil.which("java") and (_jars().exists() or shutil.which("mvn")))


def require_kafka():
    if not kafka_available():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(NO_KAFKA)


def free_port():
    """From below the range that the kernel hands out, so that no outgoing connection takes it meanwhile."""
    while True:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 22_000
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


def unique(prefix):
    return f"{prefix}-{uuid.uuid4().hex[:8]}"


class Kafka:
    """A KRaft cluster. `listeners` maps the name of each extra listener to its security protocol.

    `advertised` maps a listener's name to another port that clients are told to use, such as a proxy's.
    `system` holds Java's system properties.
    """

    def __init__(
        self, directory, *, brokers=1, listeners=None, advertised=None, properties=None, scram=(), system=None
    ):
        self.directory = Path(directory)
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self.ports = [{name: free_port() for name in self._protocols} for _ in range(brokers)]
        self.address = self.address_of("PLAINTEXT")
        self._advertised = advertised or {}
        self._properties = properties or {}
        self._scram = scram
        self._options = [f"-D{key}={value}" for key, value in (system or {}).items()]
        self._cluster_id = base64.urlsafe_b64encode(b"k" + os.urandom(15)).decode().rstrip("=")
        self._processes = {}

    def address_of(self, listener):
        return ",".join(f"127.0.0.1:{ports[listener]}" for ports in self.ports)

    def __enter__(self):
        try:
            for node in range(len(self.ports)):
                self._format(node)
            for node in range(len(self.ports)):
                self.start(node)
            self.wait_until_up()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in list(self._processes):
            self.stop(node, kill=True)
        for node in range(len(self.ports)):
            shutil.rmtree(self.directory / f"data-{node}", ignore_errors=True)

    def start(self, node=0):
        with open(self.directory / f"broker-{node}.log", "ab") as log:
            self._processes[node] = subprocess.Popen(
                _java(*self._options, "kafka.Kafka", self._config(node)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def stop(self, node=0, *, kill=False):
        process = self._processes.pop(node)
        process.kill() if kill else process.terminate()
        process.wait()

    def signal(self, number, node=0):
        self._processes[node].send_signal(number)

    def wait_until_up(self, seconds=180):
        deadline = time.monotonic() + seconds
        for node, process in self._processes.items():
            while not _answers(self.ports[node]["PLAINTEXT"], len(self._processes)):
                if process.poll() is not None or time.monotonic() > deadline:
                    log = (self.directory / f"broker-{node}.log").read_text()
                    raise RuntimeError(f"Kafka did not start:\n{log[-4000:]}")
                time.sleep(0.2)

    def _config(self, node):
        return self.directory / f"broker-{node}.properties"

    def _format(self, node):
        def listed(ports):
            return ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items())

        copies = min(len(self.ports), 3)
        properties = {
            **_PROPERTIES,
            "node.id": node,
            "log.dirs": self.directory / f"data-{node}",
            "listeners": listed(self.ports[node]),
            "advertised.listeners": listed(self.ports[node] | self._advertised),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            "controller.quorum.voters": ",".join(
                f"{voter}@127.0.0.1:{ports['CONTROLLER']}" for voter, ports in enumerate(self.ports)
            ),
            "default.replication.factor": copies,
            "min.insync.replicas": min(copies, 2),
            "offsets.topic.replication.factor": copies,
            "transaction.state.log.replication.factor": copies,
            **self._properties,
        }
        self.directory.mkdir(parents=True, exist_ok=True)
        self._config(node).write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        users = [argument for user in self._scram for argument in ("--add-scram", user)]
        _run(
            _java(
                "kafka.tools.StorageTool", "format", "-t", self._cluster_id, "-c", self._config(node), *users
            )
        )


def _answers(port, brokers):
    try:
        socket.create_connection(("127.0.0.1", port), 1).close()
        return len(admin(f"127.0.0.1:{port}").list_topics(timeout=2).brokers) >= brokers
    except (OSError, KafkaException):
        return False


def _jars():
    return CACHE / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"


def _java(*arguments):
    jars = _jars()
    CACHE.mkdir(parents=True, exist_ok=True)
    with _locked(CACHE / "kafka.lock"):
        if not jars.exists():
            partial = tempfile.mkdtemp(dir=CACHE)
            goal = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
            _run(["mvn", "-q", "-B", "-f", POM, goal, f"-DoutputDirectory={partial}"])
            os.rename(partial, jars)
    return [*_JAVA, "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", f"{jars}/*", *arguments]


def _run(command):
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stdout[-3000:]}{done.stderr[-3000:]}")


@contextmanager
def _locked(path):
    with open(path, "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


def admin(address):
    return AdminClient({"bootstrap.servers": address, **QUIET})


def create_topic(address, topic, partitions=1, **config):
    """Keywords are settings, with underscores for dots. The embedded broker always makes 4 partitions."""
    client = admin(address)
    if not client.list_topics(timeout=30).cluster_id.startswith("mockCluster"):
        settings = {key.replace("_", "."): str(value) for key, value in config.items()}
        client.create_topics([NewTopic(topic, partitions, config=settings)])[topic].result(60)
    deadline = time.monotonic() + 30
    while Producer({"bootstrap.servers": address, **QUIET}).list_topics(topic, 30).topics[topic].error:
        assert time.monotonic() < deadline, f"{topic} did not appear"
        time.sleep(0.1)


def delete_topic(address, topic):
    client = admin(address)
    client.delete_topics([topic])[topic].result(60)
    while partitions_of(address, topic):
        time.sleep(0.1)


def partitions_of(address, topic):
    return admin(address).list_topics(topic, 30).topics[topic].partitions


def add_partitions(address, topic, total):
    client = admin(address)
    client.create_partitions([NewPartitions(topic, total)])[topic].result(60)
    while len(partitions_of(address, topic)) < total:
        time.sleep(0.1)
    return total


def is_in_sync(address):
    topics = admin(address).list_topics(timeout=30).topics.values()
    return all(len(each.isrs) == len(each.replicas) for topic in topics for each in topic.partitions.values())


def configure_topic(address, topic, config):
    entries = [
        ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
        for key, value in config.items()
    ]
    client, resource = admin(address), ConfigResource(ResourceType.TOPIC, topic, incremental_configs=entries)
    client.incremental_alter_configs([resource])[resource].result(60)


def topic_config(address, topic):
    client, resource = admin(address), ConfigResource(ResourceType.TOPIC, topic)
    return {
        key: entry.value for key, entry in client.describe_configs([resource])[resource].result(60).items()
    }


def send(address, topic, values, *, partitions=None, partition=-1, **config):
    """Send with a plain producer: to each of `partitions` partitions in turn, or else to `partition`."""
    failures = []
    producer = Producer(
        {
            "bootstrap.servers": address,
            "enable.idempotence": True,
            "linger.ms": 50,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, _: failures.append(error),
            **QUIET,
            **{key.replace("_", "."): value for key, value in config.items()},
        }
    )
    for position, value in enumerate(values):
        producer.produce(topic, value, partition=position % partitions if partitions else partition)
        if position % 50_000 == 49_999:
            producer.flush(120)
    assert producer.flush(120) == 0 and not failures, failures[:3]


class Reader:
    """Reads a topic from its start, in no group."""

    def __init__(self, address, topic, **config):
        self.topic = topic
        self.messages = []
        self._consumer = Consumer(
            {
                "bootstrap.servers": address,
                "group.id": "unused",
                "enable.auto.commit": False,
                "fetch.wait.max.ms": 100,
                **QUIET,
                **config,
            }
        )
        self._partitions = []
        self._next = {}

    def poll(self):
        """Every message so far, up to the topic's present end. The topic need not exist yet."""
        if not self._partitions:
            found = self._consumer.list_topics(self.topic, 30).topics[self.topic].partitions
            self._partitions = [TopicPartition(self.topic, number, OFFSET_BEGINNING) for number in found]
            self._consumer.assign(self._partitions)
        deadline = time.monotonic() + 120
        for partition in self._partitions:
            while self._next.get(partition.partition, 0) < self._end(partition):
                assert time.monotonic() < deadline, f"cannot read {self.topic} to its end"
                for message in self._consumer.consume(10_000, 0.05):
                    if message.error() is None:
                        self.messages.append(message)
                        self._next[message.partition()] = message.offset() + 1
        return self.messages

    def _end(self, partition):
        for _ in range(60):
            try:
                low, high = self._consumer.get_watermark_offsets(partition, 5)
                return high if high > low else 0
            except (KafkaException, TypeError):
                time.sleep(0.5)
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._consumer.close()


def read(address, topic, **config):
    with Reader(address, topic, **config) as reader:
        return reader.poll()


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """Apache Kafka, shared by all of the run's processes. Give topics and topologies `unique` names."""
    require_kafka()
    under_xdist = "PYTEST_XDIST_WORKER" in os.environ
    base = tmp_path_factory.getbasetemp()
    directory = (base.parent if under_xdist else base) / "kafka"
    directory.mkdir(exist_ok=True)
    address_file = directory / "address"
    with _locked(directory / "lock"):
        if not address_file.exists():
            # The keeper outlives the xdist process that starts it, and ends with the run.
            run = os.getppid() if under_xdist else os.getpid()
            with open(directory / "keeper.log", "wb") as log:
                keeper = subprocess.Popen(
                    [sys.executable, __file__, directory, str(run)],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env={**os.environ, "PYTHONSAFEPATH": "1"},
                )
            address = keeper.stdout.readline().decode().strip()
            assert address, (directory / "keeper.log").read_text()
            address_file.write_text(address)
    return SimpleNamespace(address=address_file.read_text())


@pytest.fixture(scope="session")
def broker(request):
    """Apache Kafka where it can run, and else the embedded broker."""
    if kafka_available() or os.environ.get("CI"):
        yield request.getfixturevalue("kafka")
        return
    from indep_agent.streaming.tools.broker import embedded_broker

    warnings.warn(
        f"{NO_KAFKA}. Using the embedded broker; the skipped tests are those left out.", stacklevel=1
    )
    with embedded_broker() as address:
        yield SimpleNamespace(address=address)


def _keep(directory, run):
    with Kafka(directory) as cluster:
        print(cluster.address, flush=True)
        while True:
            time.sleep(0.5)
            try:
                os.kill(run, 0)
            except ProcessLookupError:
                return


if __name__ == "__main__":
    _keep(sys.argv[1], int(sys.argv[2]))
