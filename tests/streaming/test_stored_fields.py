"""Every field that a worker stores, outside sketches and alert state, is held by a fixture and survives.

The `every-field` fixtures were written by the code of release eb4e8f4, with a made-up value in each field.
They are never written again. A new stored field needs a new fixture, opened in `open_every_fixture`.
"""

from pathlib import Path

import msgspec

from indep_agent.monitoring.head import Tally
from indep_agent.monitoring.record import Symptom, ValueTest
from indep_agent.monitoring.removal import unpack_owed
from indep_agent.monitoring.state import MonitorState
from indep_agent.streaming.fold.head import Backfill, MonitorAccount, ShardHead, SpreadLink
from indep_agent.streaming.fold.manifest import Layer, Manifest
from indep_agent.streaming.fold.progress import PartitionProgress, Progress
from indep_agent.streaming.incidents import stored
from indep_agent.streaming.incidents.silences import Silence
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.streaming.wire.blocks import Block, SnapshotStatus, TopicView, Unpacker
from indep_agent.streaming.wire.framing import unseal
from indep_agent.streaming.wire.relay import BackfillStatus, Relay, Standing, packed
from tests.support.kafka_blocks import topology_of
from tests.support.stored_fields import fields_not_held

FIXTURES = Path(__file__).parents[1] / "fixtures" / "streaming"
ALERT_STATE = ("indep_agent.monitoring.drift.", "indep_agent.monitoring.signals.")
STANDING = Standing(
    watermark=21, present=22, lagging_partition=("source", 1, 23), cautions={"truncate": (24, 25)}
)
BY_SHOP = {"by": "shop", "window": "10s"}
LEARNED = [{"field": f, "bins": {"quantiles": 2, "warmup": n}} for f, n in [("x", 100), ("user", 5000)]]
TOPOLOGY = topology_of(
    {
        "spread": BY_SHOP | {"columns": ["user", "x"], "grace": "0s", "memory": "4KiB", "spread": 2},
        "learning": BY_SHOP | {"columns": ["shop", *LEARNED]},
    },
    weight="w",
)


def fixture(kind, suffix="bin"):
    return (FIXTURES / f"{kind}-v1-every-field.{suffix}").read_bytes()


def restored(name):
    parts, monitor = msgspec.msgpack.decode(fixture("monitors", "msgpack"))[name], TOPOLOGY.monitors[name]
    return MonitorState.restore(name, monitor, parts, parts=monitor.spread)


def whole_records():
    return unpack_owed({"outbox": (FIXTURES / "outbox-v1-whole-records.bin").read_bytes()})[0]


def labelled_alert():
    return unpack_owed({"outbox": (FIXTURES / "outbox-v1-labels.bin").read_bytes()})[0][0]


def alert_with_symptoms():
    return unpack_owed({"firing": (FIXTURES / "firing-v1-symptoms.bin").read_bytes()})[1][0]


def silence(kind):
    return (FIXTURES / f"{kind}-v1-silence.bin").read_bytes()


def restored_silence():
    monitor = topology_of({"m": {"fields": "all", "by": "$topic", "alerts": {"stale": "15m"}}}).monitors["m"]
    return MonitorState.restore("m", monitor, msgspec.msgpack.decode(silence("monitor")))


def backfill(kind):
    return (FIXTURES / f"{kind}-v1-backfill.bin").read_bytes()


def counting(kind):
    return (FIXTURES / f"{kind}-v1-counting.bin").read_bytes()


def restored_counting():
    plan = topology_of({"m": {"columns": ["a", "b"], "window": "10s", "missing": "drop"}})
    parts = msgspec.msgpack.decode(counting("monitor"))
    return MonitorState.restore("m", plan.monitors["m"], parts, identity=plan.identity("m"))


def open_every_fixture():
    unseal("block", (FIXTURES / "block-v1-gap.bin").read_bytes(), Block)
    Manifest.from_bytes(backfill("manifest"))
    Block.in_backfill_value(backfill("block"))
    Relay.in_value(backfill("relay"))
    unpack_owed({"outbox": backfill("outbox")})
    stored.load(fixture("incidents"))
    Manifest.from_bytes(fixture("manifest"))
    unseal("block", fixture("block"), Block)
    Relay.in_value(fixture("relay")).closing.unpacked()
    whole = unseal("block", (FIXTURES / "block-v2.bin").read_bytes(), Block)
    Unpacker(whole).rows(whole.selections[0])
    Relay.in_value((FIXTURES / "relay-v2.bin").read_bytes())
    Acceptance.in_value((FIXTURES / "acceptance-v1.bin").read_bytes())
    for name in TOPOLOGY.monitors:
        restored(name)
    whole_records()
    stored.load((FIXTURES / "incidents-v1-tallies.bin").read_bytes())
    Silence.from_bytes((FIXTURES / "silence-v1.bin").read_bytes())
    labelled_alert()
    alert_with_symptoms()
    Acceptance.in_value((FIXTURES / "acceptance-v2.bin").read_bytes())
    Manifest.from_bytes(silence("manifest"))
    unseal("block", silence("block"), Block)
    Relay.in_value(silence("relay"))
    restored_silence()
    unseal("block", counting("block"), Block)
    restored_counting()
    given = topology_of({"m": {"columns": ["a", "b"], "given": "s", "unit": "u", "window": "10s"}}).monitors[
        "m"
    ]
    MonitorState.restore(
        "m", given, msgspec.msgpack.decode((FIXTURES / "monitor-v1-given-and-unit.msgpack").read_bytes())
    )


def test_every_stored_field_is_held_by_a_fixture():
    missing = [
        name
        for name in fields_not_held(open_every_fixture)
        # Alert state has fixtures and a test of its own, and a record's `schema` has only ever been 1.
        if not name.startswith(ALERT_STATE) and not name.endswith(".schema")
    ]
    assert missing == []


def test_a_field_that_is_absent_empty_or_at_its_default_is_not_held():
    class Inner(msgspec.Struct):
        never_reached: int

    class Outer(msgspec.Struct):
        empty: list[Inner]
        held: int = 0
        default: int = 1
        absent: str | None = None

    data = msgspec.msgpack.encode({"empty": [], "held": 1, "default": 1})
    missing = fields_not_held(lambda: msgspec.msgpack.decode(data, type=Outer))
    assert {name.rpartition(".")[2] for name in missing} == {"never_reached", "empty", "default", "absent"}


def test_an_open_incident_and_a_waiting_notification():
    state = stored.load(fixture("incidents"))
    (incident,), (notice,) = state.gathered.incidents, state.undelivered
    assert (state.changelog_id, state.alerts_id, state.offsets) == ("changelog-id", "alerts-id", {0: 7, 1: 9})
    assert (state.history, state.targets) == ([("orders", 2, 100)], ["target-key", "other-key"])
    assert (state.gathered.horizon, state.gathered.ended) == (1_000, ["alert-0"])
    assert [each.id for each in (*incident.alerts, *state.gathered.held)] == ["alert-1", "alert-2"]
    assert (incident.latest.id, incident.latest.revision, incident.firing) == ("incident-1", 2, ["alert-1"])
    assert (notice.target, notice.event.id, notice.queued_at) == ("target-key", "incident-1", 1_700_000_000)
    assert [each.revision for each in state.unpublished] == [1]
    assert stored.load(stored.dump(state)) == state
    assert incident.told == ([] if incident.latest.history else [{}])


def test_an_incident_that_flaps_with_who_was_told_and_a_silence():
    state = stored.load((FIXTURES / "incidents-v1-tallies.bin").read_bytes())
    (incident,), gathered = state.gathered.incidents, state.gathered
    assert (gathered.horizons, gathered.resets, incident.told) == ({"orders": 1_000}, 2, [{"team": "pay"}])
    assert (incident.affected, incident.tallies["first-1"].ended_at, incident.calm_needed) == (12, 14, 15)
    assert (incident.ending.outcome, incident.latest.labels) == ("recovered", {"team": "pay"})
    assert stored.load(stored.dump(state)) == state
    assert Silence.from_bytes((FIXTURES / "silence-v1.bin").read_bytes()) == Silence(
        "first", 1_700_000_000_000
    )


def test_a_manifest_with_the_account_of_a_spread_monitor():
    snapshot = SnapshotStatus(holds=True, running_at=35, ended_at=36)
    partitions = {
        1: PartitionProgress(
            offset=31,
            time=32,
            barren=True,
            tentative=True,
            ahead=33,
            excused={"source": 34},
            snapshot=snapshot,
        ),
        2: PartitionProgress(offset=37, drained=True, tentative=True),
        3: PartitionProgress(offset=38, just_drained=True),
    }
    link = SpreadLink(life=16, since=17, block=18, rows=19, closed=20, standing=STANDING)
    account = MonitorAccount(
        offered=11, waited=12, input_at=13, cautions={"1970": (14, 15)}, knows_types=True, link=link
    )
    head = ShardHead(
        shard_count=5,
        clock="clock",
        next_block=6,
        progress=Progress(topics={"source": {"id": partitions}}, absent_since={"gone": 39}),
        watermarks={"source": 7},
        filtered={"m": 8},
        accounts={"m": account},
        presents={"source": 9},
        rewound=10,
    )
    manifest = Manifest(head, [Layer(number=41, pieces=42, size=43)])
    assert Manifest.from_bytes(fixture("manifest")) == manifest
    assert Manifest.from_bytes(manifest.to_bytes()) == manifest


def test_the_record_and_the_alert_of_a_fields_monitor():
    record, alert = whole_records()
    assert (record.fields[0].score, record.pairs[0].excess, record.left_out) == (1.5, 0.4, {"tags": "a map"})
    assert (alert.kind, alert.values, alert.affected) == ("field", ("x", None), 4)


def test_an_alerts_outcome_and_labels_and_a_request_to_accept_it_alone():
    alert = labelled_alert()
    assert (alert.share, alert.outcome, alert.labels) == (0.25, "expired", {"team": "pay"})
    named = Acceptance(("first",), None, frozenset({"alert-1"}))
    assert Acceptance.in_value((FIXTURES / "acceptance-v2.bin").read_bytes()) == named
    assert Acceptance(("first", "second"), "DE").to_bytes() == (FIXTURES / "acceptance-v1.bin").read_bytes()


def test_an_alerts_symptoms():
    tests = ValueTest("a", "text", "x", ("y",)), ValueTest("b", at_least=1.5, below=2.5)
    assert alert_with_symptoms().symptoms == (Symptom(tests, 0.75),)


def test_a_relay_and_a_block():
    relay = Relay.in_value(fixture("relay"))
    assert (relay.life, relay.since, relay.block, relay.first_row, relay.sent) == (61, 62, 63, 64, 65)
    assert (relay.standing, relay.rows.unpacked().weights.tolist()) == (STANDING, [3, -1])
    closing = relay.closing.unpacked()
    (fates,) = closing.losses.panes.values()
    assert (closing.through, fates.counted, fates.late, fates.rejected) == (67, 51, 52, 53)
    assert next(packed(closing, 1_000)).unpacked() == closing
    assert relay.to_bytes() == fixture("relay")
    again = unseal("block", fixture("block"), Block).to_bytes()
    written, old = (unseal("block", value, list) for value in (again, fixture("block")))
    # A view, a span, a selection and its unused rows end in one more field, which older readers pass over.
    assert [view.pop() for view in written[3].values()] == [None]
    assert {span.pop() for span in written[5]} == {None}
    assert written[8][0][6].pop() is None
    assert (again[:6], written[8][0].pop(), written) == (fixture("block")[:6], None, old)


def test_a_silence_and_the_evidence_for_it():
    assert Manifest.from_bytes(silence("manifest")).head.progress.of("source", "id")[0].read_at == 71
    assert unseal("block", silence("block"), Block).views["source"].unchanged == (72, 73)
    relay = Relay.in_value(silence("relay"))
    assert (relay.standing.activities, relay.closing.settled) == ({"source": (74, 75, 76, 77)}, 78)
    state = restored_silence()
    assert "silence" not in state.changes()
    (begun,) = state.farewell()
    state.accept()
    assert [(event.id, event.segment) for event in state.outbox] == [(begun.id, "source")]


def test_part_0_of_a_spread_monitor_and_a_monitor_that_is_learning_its_bins():
    state = restored("spread")
    assert state.tally == Tally(counted=1, late=2, overflow=3, rejected=4, missed=5, handed_on=6)
    assert (state.losses.lost, set(state.losses.holes)) == (52 + 53, {"overflow", "not relayed"})
    assert (state.outbox[0].count, state.outbox[1].id, len(state.dispatch.outbox)) == (90, "alert-1", 1)
    assert state.open_panes and all(record.final for record in state.latest())
    assert state.changes().keys().isdisjoint({"head", "relays", "roster"})
    assert "quantiles" not in restored("learning").changes()


def test_a_monitor_that_has_stopped_counting():
    block, state = unseal("block", counting("block"), Block), restored_counting()
    assert Unpacker(block).filtered_times(block.selections[0].left_out).tolist() == [1_700_000_035_000] * 200
    assert "counting" not in state.changes()
    (begun,) = state.farewell()
    state.accept()
    assert [(event.id, event.kind, event.outcome) for event in state.outbox] == [
        (begun.id, "stale", "accepted")
    ]


def test_a_backfill():
    head, done = Manifest.from_bytes(backfill("manifest")).head, BackfillStatus("1 source", True, 81)
    progress = Progress({"source": {"id": {0: PartitionProgress(83)}}})
    assert head.backfills == {
        "2 source": Backfill({"source": TopicView("id", [82], [])}, progress, 84, 85, True)
    }
    assert head.accounts["m"].backfill == Relay.in_value(backfill("relay")).standing.backfill == done
    assert [each.backfill for each in unpack_owed({"outbox": backfill("outbox")})[0]] == [True, True]
    block = Block.in_backfill_value(backfill("block"))
    assert Unpacker(block).rows(block.selections[0]).columns[0].dictionary.labels.to_pylist() == ["x"]


def test_a_span_that_follows_a_gap():
    (span,) = unseal("block", (FIXTURES / "block-v1-gap.bin").read_bytes(), Block).spans
    assert (span.end, span.resumes_at) == (92, 94)
