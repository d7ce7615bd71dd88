import time

import pytest

from indep_agent.terminal import progress
from tests.support.workers import wait_for


@pytest.fixture(autouse=True)
def frequent_lines(monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.01)


def test_a_log_gets_the_latest_progress_as_lines_until_the_job_ends(capsys):
    with progress.ProgressDisplay(in_logs=True) as show:
        show("Reading \x1b[2J", None)
        wait_for(lambda: "Reading \\x1b[2J...\n" in capsys.readouterr().err, "a line")
        show("Ranking", 0.25)
        wait_for(lambda: "Ranking: 25%\n" in capsys.readouterr().err, "a line with the share")
    capsys.readouterr()
    time.sleep(0.05)
    assert capsys.readouterr() == ("", "")


def test_otherwise_a_log_gets_none(capsys):
    with progress.ProgressDisplay() as show:
        show("Reading", 0.5)
        time.sleep(0.05)
    assert capsys.readouterr() == ("", "")
