import re

import pytest

from indep_agent.errors import InputError
from indep_agent.topology import parse_topology
from tests.support.command import refusal, run_command


def test_each_monitor_shows_its_alerts_and_its_filter(tmp_path):
    (tmp_path / "t.yaml").write_text("""
        name: t
        topics: [t]
        monitors:
          whole: {columns: [a, b], where: {c: 1}}
          paper: {columns: [a, b], window: 1h, estimator: l2}
          daily: {columns: [a, b], window: 1h, alerts: {pattern: false, reference: {period: 1d}}}
          limit: {columns: [a, b], alerts: {threshold: {max: 0.2}}}
    """)
    lines = [line.strip() for line in run_command("check", tmp_path / "t.yaml").stdout.splitlines()[-8:]]
    assert "filtered on c" in lines[0]
    assert lines[1::2] == [
        "no alerts",
        "no alerts",
        "alerts: strength, against the window 1d earlier",
        "alerts: threshold, on excess over 0.2",
    ]


@pytest.mark.parametrize(
    ("top", "monitor", "advice"),
    [
        ({"window": "1h"}, {}, "Put it under monitors.NAME."),
        ({}, {"reference": "pinned"}, "Put it under monitors.NAME.alerts."),
        ({}, {"alerts": {"period": "1d"}}, "Put it under monitors.NAME.alerts.reference."),
        ({}, {"time": "t"}, "Put it at the top level."),
        ({}, {"by": {"fields": "c"}}, "Did you mean 'field'?"),
    ],
)
def test_a_key_at_the_wrong_level_is_told_where_it_goes(top, monitor, advice):
    with pytest.raises(InputError) as refused:
        parse_topology(
            {"name": "t", "topics": ["t"], "monitors": {"m": {"columns": ["a", "b"], **monitor}}, **top}
        )
    assert str(refused.value).endswith(advice)


def test_a_vast_size_is_written_in_plain_digits(tmp_path):
    monitor = "m: {columns: [a, b], estimator: tournament, epsilon: 0.001}"
    (tmp_path / "t.yaml").write_text(f"{{name: t, topics: [t], monitors: {{{monitor}}}}}")
    assert re.search(r" \d{1,3}(,\d{3})+TiB", refusal("check", tmp_path / "t.yaml"))


def test_a_monitor_of_whole_records_says_which_fields_it_watches(tmp_path):
    monitors = "every: {fields: all, except: [a, b], unique: id}, some: {fields: [a, b]}"
    (tmp_path / "t.yaml").write_text(f"{{name: t, topics: [t], monitors: {{{monitors}}}}}")
    printed = run_command("check", tmp_path / "t.yaml").stdout
    assert "every: every field but a and b, repeats of id, whole stream\n" in printed
    assert "some: the fields a and b, whole stream\n" in printed
