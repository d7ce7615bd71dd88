"""Two workers started from the rendered chart, on Apache Kafka, scraped by a real Prometheus."""

import json
import re
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import yaml

from indep_agent.demo import payments
from tests.deploy.dashboards import DASHBOARDS, viewing
from tests.deploy.pod import Pod
from tests.support.helm import render
from tests.support.kafka import create_topic, free_port, send, unique
from tests.support.prometheus import promtool, run_prometheus
from tests.support.workers import wait_for

RULES = Path(__file__).parents[2] / "config/prometheus/rules.yaml"
WINDOW = 2000


@pytest.fixture(scope="module")
def stack(kafka, tmp_path_factory):
    """Has been sent seven healthy windows of the demo's stream, then four of its incident."""
    directory, name = tmp_path_factory.mktemp("stack"), unique("payments")
    topology = yaml.safe_load(payments.topology_path().read_text()) | {"name": name, "topics": [name]}
    topology["monitors"]["record"]["unique"] = "customer"
    pair = topology["monitors"]["country_acquirer"]
    for columns in (["method", "status"], ["device", "country"]):
        topology["monitors"]["_".join(columns)] = pair | {"columns": columns}
    topology["monitors"]["by_device"] = {"columns": ["category", "method"], "by": "device", "window": "2s"}
    create_topic(kafka.address, name)

    def pod(root, **values):
        values |= {
            "topologies": {"payments": topology},
            "fromSecrets": {"broker": {"name": "kafka", "key": "address"}},
            "port": free_port(),
        }
        return Pod(render(values), directory / root, {("kafka", "address"): kafka.address})

    random, start = np.random.default_rng(0), (int(time.time()) - 600) // 2 * WINDOW

    def stream(windows, incident):
        for window in windows:
            times = start + window * WINDOW + np.sort(random.integers(WINDOW, size=2 * payments.RATE))
            send(kafka.address, name, payments.generate(random, times, incident=incident))
        # Two windows back, as by_device has a grace period. There are seven series with windows.
        closed = f"count(indep_window_end_timestamp_seconds >= {(start + (window - 1) * WINDOW) / 1000}) == 7"
        wait_for(lambda: prometheus.query(closed), "Prometheus to see the windows close")

    with ExitStack() as running:
        pods = [pod("stateless"), pod("stateful", persistence={"enabled": True})]
        for each in pods:
            running.enter_context(each)
        jobs = {"payments": [each.target for each in pods]}
        prometheus = running.enter_context(run_prometheus(directory, jobs, [RULES]))
        wait_for(lambda: all(each.passes("readinessProbe") for each in pods), "the readiness probes")
        shared = "count(count by (instance) (indep_shard_owned) == 4) == 2"
        wait_for(lambda: prometheus.query(shared), "the workers to share the shards")
        stream(range(7), incident=False)
        alerts_when_healthy = prometheus.query("max_over_time(indep_alert[10m]) == 1")
        stream(range(7, 11), incident=True)
        yield SimpleNamespace(
            pods=pods, prometheus=prometheus, monitors=set(topology["monitors"]), before=alerts_when_healthy
        )


@pytest.fixture(scope="module")
def viewer(stack):
    with viewing(stack.prometheus) as viewer:
        yield viewer


def firing(prometheus):
    return {
        (alert["metric"]["alertname"], alert["metric"].get("monitor"))
        for alert in prometheus.query('ALERTS{alertstate="firing"}')
    }


def tiles(viewer, *titles):
    panels = viewer.open("overview")["panels"]
    return [panels[f"stat: {title}"]["text"] for title in titles]


def test_the_workers_pass_their_probes_and_write_only_to_their_volumes(stack):
    for pod in stack.pods:
        assert all(map(pod.passes, ("startupProbe", "livenessProbe", "readinessProbe")))
        assert pod.files_outside_mounts() == []
    assert [any((pod.root / "var/lib/indep-agent").iterdir()) for pod in stack.pods] == [False, True]


def test_promtool_accepts_what_a_running_worker_exposes(stack):
    for pod in stack.pods:
        promtool("check", "metrics", stdin=pod.get("/metrics"))


def test_each_worker_lists_every_monitor_though_it_owns_only_some(stack):
    for pod in stack.pods:
        assert set(re.findall(r'monitor="(\w+)"', pod.get("/metrics").decode())) < stack.monitors

        def listed(pod=pod):
            return {record["monitor"] for record in json.loads(pod.get("/api/estimates"))}

        wait_for(lambda: listed() == stack.monitors, "every monitor in /api/estimates")


def test_the_drift_rule_fires_on_the_planted_change_and_on_nothing_else(stack):
    assert stack.before == []
    planted = {("IndepDependenceChanged", name) for name in ("record", "country_acquirer", "method_status")}
    wait_for(lambda: firing(stack.prometheus) >= planted, "the drift rule to fire")
    assert firing(stack.prometheus) == planted
    fields = {each["metric"]["field"] for each in stack.prometheus.query("indep_field_alert == 1")}
    assert "acquirer" in fields and not fields & {"amount", "category", "device"}
    named = 'indep_incident{suspect="acquirer"} and on () indep_incidents_firing > 0'
    wait_for(lambda: stack.prometheus.query(named), "an incident that names the broken field")
    rules = [rule for group in stack.prometheus.get("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("overview", {}),
        ("pipeline", {}),
        ("fields", {}),
        ("monitor", {"monitor": "country_acquirer"}),
        ("monitor", {"monitor": "by_device", "segment": "ios"}),
    ],
)
def test_every_query_of_every_panel_returns_data(viewer, name, chosen):
    def empty():
        panels = viewer.open(name, **chosen)["panels"]
        return [title for title, panel in panels.items() if panel["emptyQueries"]]

    # A rate needs a second scrape.
    wait_for(lambda: not empty(), lambda: f"data in {empty()}", seconds=20)


def test_the_variables_offer_the_real_choices(stack, viewer):
    offered = viewer.open("monitor", monitor="by_device")["choices"]
    assert (offered["job"], set(offered["monitor"])) == (["payments"], stack.monitors)
    assert "ios" in offered["segment"]
    assert viewer.open("fields")["choices"]["monitor"] == ["record"]


def test_a_stopped_worker_hands_over_and_the_dashboards_stay_right(stack, viewer):
    """Last, as it leaves one worker."""
    leaving, prometheus = stack.pods[0], stack.prometheus
    counts, before = tiles(viewer, "Alerts firing", "Incidents firing"), firing(prometheus)
    leaving.process.terminate()
    assert leaving.process.wait(leaving.spec["terminationGracePeriodSeconds"]) == 0

    staying = f'{{instance="{stack.pods[1].target}"}}'
    taken_over = f"count(indep_records{staying}) == 8 == count(indep_records)"
    wait_for(lambda: prometheus.query(taken_over), "the other worker to take over")
    wait_for(lambda: prometheus.query(f"indep_incidents_firing{staying}"), "it to gather the incidents")
    assert tiles(viewer, "Shards with no owner", "Monitors running") == ["0", str(len(stack.monitors))]
    assert tiles(viewer, "Alerts firing", "Incidents firing") == counts
    assert firing(prometheus) == before
    # A line that broke in two at the move would have its name in the legend twice.
    for name in DASHBOARDS:
        for title, panel in viewer.open(name)["panels"].items():
            lines = panel.get("lines", ())
            assert len(set(lines)) == len(lines), title
