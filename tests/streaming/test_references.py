"""Reference files on Apache Kafka: one worker with the file is enough, and a changed file is noticed."""

import json

from tests.support import everyday
from tests.support.command import run_command
from tests.support.everyday import FAULTS, HOUR, START
from tests.support.workers import Deployment

AGAINST = {"window": "1h", "alerts": {"reference": {"file": "train.parquet"}}}
MONITORS = {
    "record": {"fields": "all", **AGAINST},
    "pair": {"columns": ["currency", "acquirer"], "by": "source", "spread": 2, **AGAINST},
}
TOPOLOGY = {"time": "t", "monitors": MONITORS}


def test_a_worker_without_the_file_alerts_as_scan_does_and_follows_a_change(kafka, tmp_path):
    rows = everyday.payments(days=1, per_hour=1500)
    train, live = (
        rows[rows.t < START + 12 * HOUR],
        FAULTS["bad_join"].change(rows[rows.t >= START + 12 * HOUR]),
    )

    def send(run, first, last):
        run.send(everyday.json_lines(live[live.t.between(START + first * HOUR, START + last * HOUR, "left")]))

    with Deployment(kafka.address, tmp_path, TOPOLOGY, partitions=1) as run:
        lone = run.start(connect_timeout="2s")
        assert lone.wait() == 2 and "train.parquet is not here" in lone.log

        train.to_parquet(file := tmp_path / "train.parquet")
        run.start().wait_until_ready().stop()
        send(run, 12, 13.5)
        scan = ["scan", "--topic", run.topic, "--broker", run.address, "--topology", run.topology_file]
        assert run_command(*scan, "--alerts", tmp_path / "alerts", "--fail-on-alert").returncode == 1
        expected = [json.loads(line) for line in (tmp_path / "alerts").read_text().splitlines()]
        expected = {each["id"]: each for each in expected if each["window_start"].endswith("12:00:00Z")}
        assert {each["monitor"] for each in expected.values()} == {"record", "pair"}

        file.unlink()
        worker = run.start()
        run.wait_for(lambda: {each["id"]: each for each in run.alerts()} == expected, run.alerts)

        # A damaged file changes nothing. The file of a model that was trained again ends the alerts.
        file.write_bytes(b"PAR1\0")
        run.wait_for(lambda: "The references stay as they are" in worker.log, "the warning")
        FAULTS["bad_join"].change(train).to_parquet(file)
        run.wait_for(lambda: worker.log.count("is compared with train.parquet") == 4, "the new summaries")
        send(run, 13.5, 14.5)
        run.wait_for(lambda: len(run.alerts()) >= 2 * len(expected), run.alerts)
        assert {each["id"]: each["outcome"] for each in run.alerts()} == dict.fromkeys(expected, "removed")
