"""What the worker relies on inside Faust and aiokafka. A release that moves any of it must fail here."""

import asyncio
import inspect
from functools import partial

import faust
import pytest
from aiokafka.errors import GroupAuthorizationFailedError, InvalidRequestError
from faust.tables.manager import TableManager
from faust.tables.recovery import Recovery
from faust.transport.drivers import aiokafka as driver
from faust.types import TP

from indep_agent.streaming.fold import faust_internals
from tests.support import kafka as kafka_tools
from tests.support import kafka_sabotage as sabotage
from tests.support.workers import Deployment

PAIR = {"monitors": {"pair": {"columns": ["a", "b"]}}}
RECORDS = [{"a": 1, "b": 2}] * 10


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (faust_internals._ConsumerThread, driver.AIOKafkaConsumerThread),
        (faust_internals._Consumer, driver.Consumer),
        (faust_internals._Recovery, Recovery),
        (faust_internals._Tables, TableManager),
        (faust_internals.App, faust.App),
    ],
)
def test_every_override_still_overrides_something(ours, theirs):
    for name, method in vars(ours).items():
        if inspect.isfunction(method) and name != "__init__":
            assert list(inspect.signature(method).parameters) == list(
                inspect.signature(getattr(theirs, name)).parameters
            )


def test_a_fetch_takes_nothing_while_faust_would_throw_it_away():
    async def exercise():
        consumer = faust_internals.App("group", broker="kafka://127.0.0.1:1").consumer
        wanted, tp = faust_internals._Wanted(consumer), TP("changelog", 0)
        seen = [bool(wanted), tp in wanted]
        for step in (partial(consumer.resume_partitions, {tp}), consumer.stop_flow, consumer.resume_flow):
            step()
            seen.append(tp in wanted)
        return seen

    assert asyncio.run(exercise()) == [True, False, True, False, True]


def test_commit_seek_and_rejoin_act_on_the_client_and_nothing_is_written_to_disk(
    kafka, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    topic = kafka_tools.unique("blocks")
    kafka_tools.create_topic(kafka.address, topic)
    kafka_tools.send(kafka.address, topic, [b"0", b"1", b"2"])

    async def exercise():
        app = faust_internals.App(
            topic, broker=f"kafka://{kafka.address}", web_enabled=False, topic_disable_leader=True
        )
        seen = asyncio.Queue()

        @app.agent(app.topic(topic, value_serializer="raw", acks=False))
        async def collect(values):
            async for value in values:
                seen.put_nowait(value)

        async def take(count):
            return [await asyncio.wait_for(seen.get(), 60) for _ in range(count)]

        await app.start()
        try:
            assert await take(3) == [b"0", b"1", b"2"]
            assert faust_internals._client(app)._fetcher._fetch_max_wait_ms == faust_internals.FETCH_WAIT_MS
            await faust_internals.seek(app, topic, {0: 1})
            assert await take(2) == [b"1", b"2"]

            generation = faust_internals.generation(app)
            assert await faust_internals.commit(app, topic, {0: 2}, generation, 30)
            faust_internals.rejoin(app)
            assert await take(1) == [b"2"]
            assert not await faust_internals.commit(app, topic, {0: 3}, generation, 30)
        finally:
            await app.stop()

    asyncio.run(exercise())
    assert list(tmp_path.iterdir()) == []


def test_blocks_that_faust_drops_are_fetched_again(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        run.send(RECORDS)
        worker = run.start(prepare=sabotage.lose_every_other_fetch_of_blocks, shards=1)
        run.wait_for_count("pair", 10)
        for _ in range(5):
            run.send(RECORDS)
        run.wait_for_count("pair", 60)
        assert worker.metric("indep_lost_offsets_total") == 0


def test_an_error_in_the_group_is_retried_or_ends_the_worker_but_never_stalls_it(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        denied = run.start(prepare=partial(sabotage.fail_the_first_join, GroupAuthorizationFailedError()))
        assert denied.wait() == 2
        assert "GroupAuthorizationFailedError" in denied.log.splitlines()[-1]
        worker = run.start(prepare=partial(sabotage.fail_the_first_join, InvalidRequestError()))
        assert "again, after" in worker.wait_until_ready().log


def test_a_recovery_that_fails_stalls_times_out_or_ends_early_is_done_again(kafka, tmp_path):
    with Deployment(kafka.address, tmp_path, PAIR) as run:
        for count, how in enumerate(["error", "stall", "early", "timeout"], 1):
            run.send(RECORDS)
            worker = run.start(prepare=partial(sabotage.spoil_the_first_recovery, how), session_timeout="2s")
            run.wait_for_count("pair", 10 * count)
            assert worker.metric("indep_duplicate_records_total") == 0
            assert ("is read again" in worker.log) == (how == "early")
            worker.stop()
