import time

import pytest

from indep_agent.terminal import print_report, progress
from tests.support.estimates import fields_estimate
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


def test_a_table_of_whole_records_has_their_own_columns_and_does_not_say_that_learning_goes_on(capsys):
    later = fields_estimate("m", 1, ["a", "b\x1b"], ["b\x1b"], detectable=None, exact=False)
    print_report([fields_estimate("m", 0, learning=True), later], [], [])
    output = capsys.readouterr().out
    heading, _, row = (line.split() for line in output.splitlines()[2:5])
    assert " ".join(heading) == "monitor window count expected distance floor excess nearest alerts"
    assert " ".join(row[3:]) == r"200 210 ~0.2500 0.0300 0.2200 3.50 b\x1b field (b\x1b)"
    assert "still learning" not in output
