import os
import pty
import re
import select
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from tests.support import flights
from tests.support.command import COMMAND, ROOT, refusal, run_command


@contextmanager
def in_its_own_group(arguments, **options):
    process = subprocess.Popen(arguments, start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def read_until(terminal, wanted):
    shown = ""
    while wanted not in shown:
        assert select.select([terminal], [], [], 90)[0], shown
        shown += os.read(terminal, 65536).decode(errors="replace")
    return shown


@pytest.mark.slow
@pytest.mark.parametrize(
    "send",
    [lambda pid: os.killpg(pid, signal.SIGINT), lambda pid: os.kill(pid, signal.SIGTERM)],
    ids=["ctrl-c", "sigterm"],
)
def test_a_terminal_shows_a_live_table_and_stopping_leaves_nothing_behind(send):
    reader, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120", "INDEP_SASL_MECHANISM": "PLAIN"}
    with in_its_own_group(
        [*COMMAND, "demo", "--port", "0"], stdout=terminal, stderr=terminal, env=environment
    ) as demo:
        shown = read_until(reader, "country_acquirer")
        send(demo.pid)
        while demo.poll() is None:
            if select.select([reader], [], [], 0.1)[0]:
                shown += os.read(reader, 65536).decode(errors="replace")
        assert demo.returncode == 0, shown
        assert "http://127.0.0.1:" in shown
        assert re.search("monitor +window +count", shown)
        assert "Traceback" not in shown
        with pytest.raises(ProcessLookupError):
            os.killpg(demo.pid, 0)
    os.close(reader)
    os.close(terminal)


@pytest.mark.slow
def test_the_flights_are_replayed_whole_and_in_time_order():
    topology = ROOT / "topologies" / "flights.yaml"
    done = run_command("demo", "--replay", flights.flights_path(), "--topology", topology, "--port", "0")
    assert done.returncode == 0, done.stderr
    assert f"tailnum_dest window=all count={flights.COUNT} distance=0.7310" in done.stdout
    assert re.search(r"FIRING strength, hour_flew, 2013-02-08", done.stdout)
    assert re.search(r"FIRING field, record, 2013-02-08.*: dep_delay is missing", done.stdout)
    days = dict(re.findall(r"hour_flew window=(\S{10})\S+ count=(\d+)", done.stdout))
    truth = flights.flights_table()["time_hour"].to_pandas().str[:10].value_counts()
    assert len(days) >= 365
    assert {day: int(count) for day, count in days.items()} == {day: truth[day] for day in days}


def test_mistakes_get_one_clear_message(tmp_path):
    (tmp_path / "f.csv").write_text("carier,origin\nUA,EWR\n")
    (tmp_path / "t.yaml").write_text("{name: t, topics: [t], monitors: {m: {columns: [carrier, origin]}}}")
    assert "go together" in refusal("demo", "--replay", tmp_path / "f.csv")
    assert "'carier'" in refusal("demo", "--replay", tmp_path / "f.csv", "--topology", tmp_path / "t.yaml")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_command("demo", "--port", taken.getsockname()[1])
    assert (done.returncode, "Choose another --port" in done.stderr) == (2, True)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """An empty environment, far from the checkout."""
    directory = tmp_path_factory.mktemp("elsewhere")
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", directory / "env"], check=True)
    return directory


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_elsewhere(elsewhere, source):
    def pip(*arguments):
        subprocess.run([sys.executable, "-m", "pip", "--quiet", *arguments], check=True, cwd=elsewhere)

    if source == "wheel":
        pip("wheel", "--no-deps", ROOT)
        (package,) = elsewhere.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    target = ["--python", elsewhere / "env" / "bin" / "python"]
    pip(*target, "uninstall", "--yes", "indep-agent")
    pip(*target, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", package)

    command = [elsewhere / "env" / "bin" / "indep-agent", "demo", "--seconds", "30", "--port", "0"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=elsewhere)

    assert done.returncode == 0, done.stderr
    assert "\x1b" not in done.stdout
    assert re.search(r'FIRING pattern, country_acquirer.*"DE" and "US" look swapped', done.stdout), (
        done.stdout
    )
    assert re.search(r'INCIDENT .*: category is missing in all records with app_version "7.4.0"', done.stdout)
    assert "RESOLVED field, record" in done.stdout
    fired = set(re.findall(r"FIRING \w+, record, .*?: (\w+)", done.stdout))
    assert {"category", "acquirer"} <= fired <= {"category", "acquirer", "status", "method"}
