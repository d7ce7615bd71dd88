"""`given` and `unit` in a worker on Apache Kafka."""

import json

import numpy as np

from tests.support.strata import in_units
from tests.support.workers import Deployment, scan

START, SECONDS = 1_700_000_000, 60
BOTH = {"columns": ["a", "b"], "given": "s", "unit": "user", "window": "10s", "grace": "0s"}
MONITORS = {
    "given": {**BOTH, "unit": None, "alerts": {"reference": "previous", "burst": 20}},
    "unit": {**BOTH, "given": None, "alerts": {"reference": "previous", "threshold": {"max": 0.05}}},
    "spread": {**BOTH, "columns": ["a", "b", "c"], "by": "shop", "spread": 2, "slide": "5s"},
}


def events():
    """Users who send ten like events within ten seconds. From the fourth window on, a and b are tied."""
    random, found = np.random.default_rng(0), []
    for start in range(0, SECONDS, 10):
        records = in_units(random, 400, "equal", (2, 2, 2), tie=0.8 * (start >= 30), strata=3)
        times = START + start + random.integers(0, 10, len(records.units))
        values = np.array([times, *records.columns, records.strata, records.units, records.units % 4])
        found += [dict(zip(("t", *"abcs", "user", "shop"), row, strict=True)) for row in values.T.tolist()]
    return sorted(found, key=lambda event: event["t"])


def test_a_worker_that_is_killed_within_a_window_publishes_what_scan_does(kafka, tmp_path):
    records = events()
    (file := tmp_path / "records.jsonl").write_text("\n".join(map(json.dumps, records)))
    with Deployment(kafka.address, tmp_path, {"time": "t", "monitors": MONITORS}, partitions=1) as run:
        first = run.start()
        run.send(records[: (cut := len(records) * 5 // 12)])
        windows, alerts = scan(file, run.topology_file)
        run.wait_for(lambda: any(each["final"] for each in run.estimates("unit")), "a checkpoint")
        first.kill()
        # Some later records close the last windows.
        run.send(records[cut:] + [{**records[-1], "t": START + SECONDS + 10}] * 100)
        run.start()

        def key(record):
            return record["monitor"], record["segment"], record["window_end"]

        def closed():
            return {key(each): each for each in run.estimates() if each["final"]}

        run.wait_for(lambda: closed().keys() >= set(map(key, windows)), "every window")
        published = closed()
        assert [published[key(record)] for record in windows] == windows
        run.wait_for(lambda: all(event in run.alerts() for event in alerts), "the alerts")
    fired = {(event["monitor"], event["kind"]) for event in alerts}
    assert fired >= {("given", "pattern"), ("unit", "pattern"), ("unit", "threshold")}
    assert any(
        each["rates"] and each["effective_count"] < each["count"] / 2 for each in windows if each["segment"]
    )
