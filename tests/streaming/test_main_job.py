"""The product's main job from end to end. It is the one test on a broker that `make test` runs."""

import json

import pytest

from tests.support.incidents import COLUMNS, orders
from tests.support.webhook import webhook
from tests.support.workers import Deployment

MONITORS = {
    "hourly": {"pairs": COLUMNS[:3], "window": "1h", "grace": "0s"},
    "total": {"columns": ["warehouse", "carrier"]},
}


@pytest.mark.quick
def test_a_fault_in_a_topic_reaches_a_webhook_and_ends_after_a_crash(broker, tmp_path):
    topology = {"time": "time", "monitors": MONITORS}
    with webhook() as hook, Deployment(broker.address, tmp_path, topology, partitions=1) as run:
        worker = run.start(notify=hook.url).wait_until_ready()
        run.send(orders(range(4)) + orders([4, 5], "currency"))
        (told,) = run.wait_for(lambda: hook.taken, "the incident")
        assert (told["status"], told["columns"]) == ("firing", ["currency"])
        assert told["window_start"] == "2024-03-01T04:00:00Z"
        assert {event["id"] for event in run.alerts()} == set(told["alerts"])
        assert sorted(told["monitors"]) == ["hourly.country.currency", "hourly.currency.warehouse"]
        run.wait_for_count("total", 6 * 2_000)

        worker.kill()
        run.start(notify=hook.url)
        run.send(orders(range(6, 10)))
        run.wait_for(lambda: hook.taken[-1]["status"] == "resolved", "the incident's end")
        published = [json.loads(message.value()) for message in run.messages(".incidents")]
        assert {each["id"] for each in (*hook.taken, *published)} == {told["id"]}
        run.wait_for_count("total", 10 * 2_000)
        closed = [record for record in run.estimates() if record["final"]]
        assert {record["count"] for record in closed} == {2_000}
