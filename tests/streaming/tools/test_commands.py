"""`worker`, `broker`, `produce` and `reset` as a user runs them."""

import json
import random
import signal
import socket
import subprocess
import threading

import pytest

from tests.support import kafka as kafka_tools
from tests.support.command import run_command
from tests.support.workers import COMMAND, Deployment

PAIR = {"monitors": {"pair": {"columns": ["a", "b"]}}}


def pairs(count):
    return [{"a": number % 3, "b": number % 5} for number in range(count)]


def the_error(done):
    assert done.returncode == 2, done.stderr
    (line,) = [line for line in done.stderr.splitlines() if " info " not in line]
    assert line.startswith("error: ")
    return line


@pytest.fixture
def topology_file(tmp_path):
    path = tmp_path / "topology.yaml"
    path.write_text(json.dumps({"name": "shop", "topics": ["orders"], **PAIR}))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("command", ["worker", "produce", "reset"])
def test_an_unreachable_broker_gives_one_message(command, topology_file, tmp_path):
    (tmp_path / "rows.csv").write_text("a,b\n1,2\n")
    arguments = {
        "worker": [topology_file, "--port", 0],
        "produce": [tmp_path / "rows.csv", "--topic", "orders"],
        "reset": [topology_file, "--yes"],
    }[command]
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{not_listening.getsockname()[1]}"
        done = run_command(command, *arguments, "--broker", address, env={"INDEP_CONNECT_TIMEOUT": "500ms"})
    assert f"Cannot reach Kafka at {address}" in the_error(done)
    assert "refused" in done.stderr


@pytest.mark.slow
def test_a_listener_that_never_answers_does_not_hang_the_worker(topology_file):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        done = run_command(
            "worker", topology_file, "--port", 0, "--broker", address, env={"INDEP_CONNECT_TIMEOUT": "1s"}
        )
    assert "no answer" in the_error(done)


@pytest.mark.slow
def test_broker_produce_and_worker_need_no_other_setting(tmp_path):
    port = kafka_tools.free_port()
    rows = tmp_path / "rows.csv"
    # Too much for the embedded broker's short logs, even compressed: `produce` has to wait for the worker.
    noise = random.Random(0)
    rows.write_text(
        "a,b,c\n" + "".join(f"{n % 3},{n % 5},{noise.randbytes(500).hex()}\n" for n in range(60_000))
    )
    with subprocess.Popen(
        [*COMMAND, "broker", "--port", str(port)], stdout=subprocess.PIPE, text=True
    ) as broker:
        try:
            address = broker.stdout.readline().strip()
            assert address == f"127.0.0.1:{port}"
            assert "Cannot listen on port" in the_error(run_command("broker", "--port", port))
            with Deployment(address, tmp_path, PAIR, settings={}, forked=False) as run:
                threading.Timer(2, run.start).start()
                done = run_command("produce", rows, "--topic", run.topic, "--broker", address)
                assert done.stdout == f"Sent 60,000 records to {run.topic}.\n", done.stderr
                assert run.wait_for_count("pair", 60_000)["distance"] == pytest.approx(0, abs=1e-12)
                assert run.metric("indep_lost_offsets_total") == 0
                kept = kafka_tools.read(address, run.topic)
                assert len(kept) < 60_000, "the test must overflow the broker to prove anything"
                run.workers[0].signal(signal.SIGINT)
                assert run.workers[0].wait() == 0
        finally:
            broker.send_signal(signal.SIGINT)
    assert broker.returncode == 0


def test_produce_creates_its_topic_and_refuses_a_bad_name(kafka, tmp_path):
    topic = kafka_tools.unique("new")
    done = run_command("produce", "-", "--topic", topic, "--broker", kafka.address, input="a,b\nx,1\ny,2\n")
    assert done.returncode == 0, done.stderr
    assert [json.loads(message.value())["a"] for message in kafka_tools.read(kafka.address, topic)] == [
        "x",
        "y",
    ]
    done = run_command("produce", "-", "--topic", "a b", "--broker", kafka.address, input="a,b\nx,1\n")
    assert "not a Kafka name" in the_error(done)


def test_reset_asks_first_and_refuses_while_workers_run(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:

        def reset(answer):
            return run_command("reset", run.topology_file, "--broker", kafka.address, input=answer)

        run.send(pairs(300))
        worker = run.start(store="rocksdb")
        run.wait_for_count("pair", 300)
        assert "still running" in the_error(reset("y\n"))
        worker.stop()
        assert "Nothing was deleted" in the_error(reset("n\n"))
        assert run.messages("-indep-changelog")

        assert reset("y\n").returncode == 0
        assert (
            f"{run.name}-indep-changelog"
            not in kafka_tools.admin(kafka.address).list_topics(timeout=30).topics
        )
        run.send(pairs(30))
        # Its state directory still holds a copy of the deleted changelog.
        worker = run.start(store="rocksdb")
        assert run.wait_for_count("pair", 330)["since"] is None
        assert worker.metric("indep_consumed_records_total") == 330


@pytest.mark.parametrize("command", ["check", "worker", "reset"])
def test_a_source_topic_cannot_be_one_of_the_workers_own(command, topology_file):
    topology_file.write_text(json.dumps({"name": "shop", "topics": ["shop-indep-updates"], **PAIR}))
    assert "named as a worker's own" in the_error(run_command(command, topology_file))


def test_topics_get_the_settings_that_they_need(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        run.start(shards=2, updates_retention="1h").wait_until_ready()
        assert (
            kafka_tools.topic_config(kafka.address, f"{run.name}-indep-changelog")["cleanup.policy"]
            == "compact"
        )
        assert (
            kafka_tools.topic_config(kafka.address, f"{run.name}-indep-updates")["retention.ms"] == "3600000"
        )
        assert run.metric("indep_shards") == 2


def test_a_changelog_that_kafka_would_delete_is_refused(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        kafka_tools.create_topic(kafka.address, f"{run.name}-indep-changelog", 3)
        worker = run.start()
        assert worker.wait() == 2
        assert "cleanup.policy=delete" in worker.log


def test_partitions_added_to_the_internal_topics_are_refused(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        run.send(pairs(10))
        worker = run.start()
        run.wait_for_count("pair", 10)
        worker.stop()
        for suffix, refusal in (
            ("-indep-updates", "they must match"),
            ("-indep-changelog", "written for 3 shards"),
        ):
            kafka_tools.add_partitions(kafka.address, run.name + suffix, 4)
            worker = run.start()
            assert worker.wait() == 2
            assert refusal in worker.log
