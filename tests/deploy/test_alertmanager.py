"""The example route on a real Alertmanager, with webhooks on loopback in place of Slack and PagerDuty."""

import re
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
import requests
import yaml

from tests.support.command import ROOT
from tests.support.kafka import free_port, unique
from tests.support.tools import find_tool, run_server
from tests.support.webhook import webhook
from tests.support.workers import wait_for

pytestmark = pytest.mark.slow

GROUPS = yaml.safe_load((ROOT / "config/prometheus/rules.yaml").read_text())["groups"]
SEVERITIES = {rule["alert"]: rule["labels"]["severity"] for group in GROUPS for rule in group["rules"]}
CHANGED = "IndepDependenceChanged"


@pytest.fixture(scope="module")
def alertmanager(tmp_path_factory):
    """Runs the example as it is, but for its addresses and its waits."""
    directory, address = tmp_path_factory.mktemp("alertmanager"), f"127.0.0.1:{free_port()}"
    text = (ROOT / "config/alertmanager/alertmanager.yaml").read_text()
    config = yaml.safe_load(text.replace("/etc/alertmanager/secrets", str(directory)))
    for route in (config["route"], *config["route"]["routes"]):
        route |= {"group_wait": "300ms", "group_interval": "300ms"}
    program = find_tool("prometheus-alertmanager", "alertmanager")
    command = [program, "--config.file=config.yaml", "--storage.path=data"]
    command += [f"--web.listen-address={address}", "--cluster.listen-address="]

    def send(alerts):
        requests.post(f"http://{address}/api/v2/alerts", json=alerts, timeout=30).raise_for_status()

    with webhook() as slack, webhook() as pagerduty:
        (directory / "slack-url").write_text(slack.url)
        (directory / "pagerduty-key").write_text("key")
        config["global"] = {"pagerduty_url": pagerduty.url}
        (directory / "config.yaml").write_text(yaml.safe_dump(config))
        with run_server(command, directory / "alertmanager.log") as wait_until:
            wait_until(lambda: requests.get(f"http://{address}/-/ready", timeout=30).ok)
            yield SimpleNamespace(send=send, slack=slack, pagerduty=pagerduty)


def alert(name, job, *, resolved=False, **labels):
    labels |= {"alertname": name, "job": job, "severity": SEVERITIES[name]}
    # Alertmanager takes an end that has passed for a resolution.
    return {"labels": labels, "endsAt": datetime.now(UTC).isoformat() if resolved else "2100-01-01T00:00:00Z"}


def messages(hook, job, count):
    """Those about a job, once there are so many."""

    def about():
        return [message for message in hook.taken if job in str(message)]

    wait_for(lambda: len(about()) >= count, lambda: f"{count} messages, after {about()}", 10)
    return about()


def test_each_rule_reaches_its_team_and_pages_with_its_own_severity(alertmanager):
    job = unique("payments")
    alertmanager.send([alert(name, job, monitor="orders", kind="field") for name in SEVERITIES])
    paging = {
        name: severity for name, severity in SEVERITIES.items() if severity != "info" and name != CHANGED
    }
    pages = [page["payload"] for page in messages(alertmanager.pagerduty, job, len(paging))]
    assert {re.search(r"Indep\w+", page["summary"])[0]: page["severity"] for page in pages} == paging


def test_what_is_only_information_goes_to_a_channel_and_pages_nobody(alertmanager):
    job = unique("payments")
    alertmanager.send([alert("IndepMonitorIdle", job, monitor="orders")])
    (message,) = messages(alertmanager.slack, job, 1)
    assert (message["channel"], message["attachments"][0]["text"].strip()) == ("#platform", "orders")
    assert messages(alertmanager.pagerduty, job, 0) == []


def test_a_page_is_resolved_when_its_alert_ends(alertmanager):
    job = unique("payments")
    for count, resolved in enumerate((False, True), 1):
        alertmanager.send([alert("IndepNoWorkers", job, resolved=resolved)])
        pages = messages(alertmanager.pagerduty, job, count)
    assert [page["event_action"] for page in pages] == ["trigger", "resolve"]
    assert pages[0]["dedup_key"] == pages[1]["dedup_key"]


def test_a_message_names_each_monitor_that_still_fires_once_and_no_segment(alertmanager):
    job, texts = unique("payments"), []
    fired = [("by_shop", "<!channel>"), ("by_shop", "north"), ("by_till", "7")]
    for ended in ((), ("by_till",), ("by_till", "by_shop")):
        alertmanager.send(
            [
                alert(
                    CHANGED, job, resolved=monitor in ended, monitor=monitor, segment=segment, kind="pattern"
                )
                for monitor, segment in fired
            ]
        )
        fired = [each for each in fired if each[0] not in ended]
        message = messages(alertmanager.slack, job, len(texts) + 1)[-1]
        assert message["channel"] == "#data-on-call" and "<!channel>" not in str(message)
        (attachment,) = message["attachments"]
        texts.append((attachment["title"].split()[0], re.findall(r"by_\w+", attachment["text"])))
    assert texts == [("FIRING", ["by_shop", "by_till"]), ("FIRING", ["by_shop"]), ("RESOLVED", [])]
