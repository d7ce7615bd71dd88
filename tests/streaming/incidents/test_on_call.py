"""What the person on call does and is spared, on workers as real processes."""

import json
import time

import msgspec
import pytest

from tests.support import kafka as brokers
from tests.support.command import records_of, refusal, run_command
from tests.support.estimates import alert
from tests.support.incidents import orders
from tests.support.webhook import webhook
from tests.support.workers import Deployment

HOURLY = {"window": "1h", "grace": "0s"}
MONEY = {"columns": ["country", "currency"], **HOURLY}
GOODS = {"columns": ["warehouse", "carrier"], **HOURLY}
ONE_MONITOR = {"time": "time", "monitors": {"money": MONEY}}


def command(run, name, *words):
    done = run_command(name, run.topology_file, *words, "--broker", run.address)
    assert done.returncode == 0, done.stderr
    return done.stdout


def published(run):
    return [json.loads(message.value()) for message in run.messages(".incidents")]


def heard(hook):
    return [each["outcome"] or each["status"] for each in hook.taken]


def both_broken(hours):
    pairs = zip(orders(hours, "currency"), orders(hours, "carrier"), strict=True)
    return [one | {"carrier": other["carrier"]} for one, other in pairs]


def test_two_teams_one_silenced_through_a_restart_and_one_incident_accepted(broker, tmp_path):
    monitors = {"money": MONEY | {"labels": {"team": "pay"}}, "goods": GOODS | {"labels": {"team": "ship"}}}
    with (
        webhook() as pay,
        webhook() as ship,
        Deployment(broker.address, tmp_path, {"time": "time", "monitors": monitors}, partitions=1) as run,
    ):
        entries = [{"url": pay.url, "match": {"team": "pay"}}, {"url": ship.url, "match": {"team": "ship"}}]
        settings = {"notify": json.dumps(entries), "public_url": "https://page.example.invalid"}
        worker = run.start(**settings).wait_until_ready()
        assert "goods" in command(run, "silence", "--for", "1h", "--monitor", "goods")
        run.send(orders(range(4)) + both_broken([4, 5]))
        (told,) = run.wait_for(lambda: pay.taken, "the incident of the team that is not silenced")
        assert told["url"] == f"https://page.example.invalid/#incident={told['id']}"
        # Two of four values are swapped in 2,000 records.
        assert told["labels"] == {"team": "pay"} and 700 < told["affected"] < 1_100
        assert {event["labels"]["team"] for event in run.alerts()} == {"pay", "ship"}

        worker.stop()
        run.start(**settings).wait_until_ready()
        assert "has ended" in command(run, "accept", "--incident", told["id"])
        run.wait_for(lambda: heard(pay) == ["firing", "accepted"], lambda: heard(pay))
        listed = records_of("incidents", run.topology_file, "--broker", run.address)
        assert [(each["monitors"], each["outcome"]) for each in listed] == [
            (["money"], "accepted"),
            (["goods"], None),
        ]
        assert "is firing" in refusal(
            "accept", run.topology_file, "--incident", told["id"], "--broker", run.address
        )
        # The incident is over. The fault began at offset 8,000, and swapped these two values.
        found = list(map(json.loads, command(run, "examples", told["id"], "--limit", 3).splitlines()))
        assert [each["offset"] >= 8_000 and each["value"]["currency"][-1] in "01" for each in found] == [
            True
        ] * 3
        assert ship.taken == [] and "1 firing, 1 ended.\nSilenced until" in command(run, "incidents")
        assert command(run, "silence", "--lift") == "Nothing is silenced.\n"
        run.wait_for(lambda: heard(ship) == ["firing"], "what still fires")


def test_two_incidents_of_one_monitor_have_their_own_examples_and_are_accepted_apart(kafka, tmp_path):
    topology = {"time": "time", "monitors": {"record": {"fields": "all", **HOURLY}}}
    with Deployment(kafka.address, tmp_path, topology, partitions=1) as run:
        run.start().wait_until_ready()
        records = orders(range(12)) + orders(range(12, 18), "currency")
        records = [record | {"app": f"v{at % 3}"} for at, record in enumerate(records)]
        records[30_000::2] = [record | {"app": None} for record in records[30_000::2]]
        run.send(records)

        def ids():
            return {each["columns"][0]: each["id"] for each in published(run)}

        run.wait_for(lambda: len(ids()) == 2, lambda: published(run))
        lines = command(run, "examples", ids()["app"][:8]).splitlines()
        for example in (found := list(map(json.loads, lines))):
            record = records[offset := example["offset"]]
            assert example == {"topic": run.topic, "partition": 0, "offset": offset, "value": record}
        assert [each["value"]["app"] for each in found] == [None] * 10
        assert "no incident 'xyz'" in refusal("examples", run.topology_file, "xyz", "--broker", run.address)
        command(run, "accept", "--incident", ids()["app"][:8])
        assert [e["columns"][0] for e in run.alerts() if e["status"] == "resolved"] == ["app"]


def test_faults_that_were_over_are_one_summary_after_an_outage_and_in_a_topic_that_appears(kafka, tmp_path):
    with webhook() as hook, Deployment(kafka.address, tmp_path, ONE_MONITOR, partitions=1) as run:
        added = brokers.unique("added")
        monitors = {"money": MONEY | {"topics": [run.topic]}, "added": MONEY | {"topics": [f"^{added}.*"]}}
        run.edit({"time": "time", "topics": [run.topic, f"^{added}.*"], "monitors": monitors})
        worker = run.start(notify=hook.url).wait_until_ready()
        run.wait_for(lambda: run.messages("-indep-incidents"), "the state of the incidents")
        worker.stop()

        def hours_with(broken):
            return [
                r for hour in range(40) for r in orders([hour], "currency" if hour in broken else None, 500)
            ]

        run.send(hours_with((8, 18, 28, 38, 39)))
        run.start(notify=hook.url)
        run.wait_for(lambda: len(hook.taken) >= 2, "the summary and the fault that goes on")
        brokers.create_topic(kafka.address, added, 1)
        brokers.send(kafka.address, added, map(msgspec.json.encode, hours_with((9, 19))), partitions=1)
        run.wait_for(lambda: len(hook.taken) >= 3, "the summary of the new topic")
        assert [(each["status"], each["monitors"], len(each["summarises"])) for each in hook.taken] == [
            ("firing", ["money"], 0),
            ("resolved", ["money"], 3),
            ("resolved", ["added"], 2),
        ]


def test_twelve_flaps_are_one_incident_and_a_fault_that_never_ends_is_not_called_resolved(kafka, tmp_path):
    topology = {
        "time": "time",
        "monitors": {"money": MONEY, "goods": GOODS | {"alerts": {"accept_after": "3h"}}},
    }
    with webhook() as hook, Deployment(kafka.address, tmp_path, topology, partitions=1) as run:
        run.start(notify=f"json://{hook.address}/").wait_until_ready()

        def send(hours, broken=None):
            run.send([r for hour in hours for r in orders([hour], broken and broken(hour), 400)])

        def titles():
            return [each["title"].partition(" test")[0] for each in hook.taken]

        def flapping(hour):
            return "currency" if hour % 3 == 0 and 12 <= hour < 48 else None

        # The first end is announced before the fault is back, as it is when records come in real time.
        send(range(15), flapping)
        run.wait_for(lambda: len(hook.taken) == 2, titles)
        send(range(15, 56), flapping)
        run.wait_for(
            lambda: (
                (published(run)[-1]["alert_count"], titles()[-1][0]) == (12, "R")
                and published(run)[-1]["outcome"]
            ),
            titles,
        )
        send(range(56, 64), lambda _: "carrier")
        run.wait_for(lambda: len(hook.taken) >= 6, titles)
        assert titles() == [
            *["FIRING", "RESOLVED (recovered)"] * 2,
            "FIRING",
            "ENDED (expired, not recovered)",
        ]
        assert len({each["id"] for each in published(run) if each["monitors"] == ["money"]}) == 1


def test_a_live_fault_pages_though_another_topic_is_hours_ahead_and_ends_with_its_topic(kafka, tmp_path):
    with webhook() as hook, Deployment(kafka.address, tmp_path, ONE_MONITOR, partitions=1) as run:
        ahead = f"{run.name}.ahead"
        brokers.create_topic(kafka.address, ahead, 1)
        brokers.send(
            kafka.address, ahead, [json.dumps(r).encode() for r in orders(range(6, 12))], partitions=1
        )
        monitors = {"money": MONEY | {"topics": [run.topic]}, "ahead": MONEY | {"topics": [ahead]}}
        run.edit({"time": "time", "topics": [run.topic, ahead], "monitors": monitors})
        run.send(orders(range(5)))
        run.start(notify=hook.url).wait_until_ready()
        run.send(orders([5, 6], "currency"))
        run.wait_for(lambda: hook.taken, "the live fault")
        brokers.delete_topic(kafka.address, run.topic)
        run.wait_for(lambda: heard(hook) == ["firing", "removed"], lambda: heard(hook))


def test_9000_segments_jam_nothing_and_a_standing_breach_swallows_no_later_one(kafka, tmp_path):
    """The alerts are made up, since 9,000 real ones would take a million records."""
    topology = {"time": "time", "monitors": {"m": {"columns": ["a", "b"], "by": "shop"}}}
    with webhook() as hook, Deployment(kafka.address, tmp_path, topology, partitions=1) as run:

        def breach(shops):
            events = (alert("m", None, kind="threshold", segment=shop, id=shop) for shop in shops)
            brokers.send(kafka.address, f"{run.name}.alerts", map(msgspec.json.encode, events), partitions=1)

        first = run.start().wait_until_ready()
        run.wait_for(lambda: run.messages("-indep-incidents"), "the state of the incidents")
        first.stop()
        breach(f"{number:0100}" for number in range(9_000))
        run.start(notify=hook.url)
        run.wait_for(lambda: hook.taken, "the large incident")
        breach(["another"])
        run.wait_for(lambda: len(hook.taken) == len(published(run)) == 2, lambda: len(hook.taken))
        assert [each["segment_count"] for each in published(run)] == [9_000, 1]


@pytest.mark.parametrize("first", ["rename", "accept"])
def test_a_reset_ends_its_incidents_and_the_alerts_that_fire_again_open_a_new_one(kafka, tmp_path, first):
    with webhook() as hook, Deployment(kafka.address, tmp_path, ONE_MONITOR, partitions=1) as run:
        worker = run.start(notify=hook.url).wait_until_ready()
        run.send(orders(range(4)) + orders([4, 5], "currency"))
        (told,) = run.wait_for(lambda: hook.taken, "the incident")
        if first == "accept":
            command(run, "accept", "money")
            run.wait_for(lambda: len(hook.taken) == 2, "its end")
        else:
            run.edit({"time": "time", "monitors": {"renamed": MONEY}})
        # Time to store that the message was delivered.
        time.sleep(1)
        worker.stop()
        command(run, "reset", "--yes")
        run.start(notify=hook.url).wait_until_ready()
        run.send(orders([6, 7], "currency"))
        ending = "accepted" if first == "accept" else "removed"
        run.wait_for(lambda: heard(hook) == ["firing", ending, "firing"], lambda: heard(hook))
        assert hook.taken[-1]["id"] != told["id"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["silence"], "either --for"),
        (["silence", "--for", "1h", "--lift"], "either --for"),
        (["silence", "--for", "soon"], "soon"),
        (["silence", "--for", "1h", "--monitor", "mony"], "Did you mean 'money'"),
        (["accept"], "either --incident"),
        (["accept", "money", "--incident", "0a"], "either --incident"),
    ],
)
def test_a_mistake_is_named_before_kafka_is_asked(tmp_path, words, cause):
    file = tmp_path / "t.yaml"
    file.write_text(json.dumps({"name": "t", "topics": ["t"], **ONE_MONITOR}))
    assert cause in refusal(words[0], file, *words[1:], "--broker", f"127.0.0.1:{brokers.free_port()}")
