"""Making Faust and the Kafka clients misbehave as they are known to. Each runs inside a forked worker."""

import asyncio
import itertools
import time

from aiokafka.consumer.group_coordinator import CoordinatorGroupRebalance
from aiokafka.errors import KafkaConnectionError
from confluent_kafka import Uuid
from faust.transport.drivers.aiokafka import Consumer

from indep_agent.monitoring.assessor import Assessor
from indep_agent.monitoring.state import MonitorState
from indep_agent.streaming.fold import faust_internals
from indep_agent.streaming.fold.faust_app import FoldApp
from indep_agent.streaming.fold.owner import ShardOwner
from indep_agent.streaming.ingest import backpressure, idleness, partitions
from indep_agent.streaming.ingest.partitions import Polled
from indep_agent.streaming.ingest.source import SourceConsumer
from indep_agent.streaming.kafka import cluster


def hide_topic_ids(switch):
    """While the file exists, the cluster looks like one from before topic ids."""
    take = cluster._take_topic_id
    cluster._take_topic_id = lambda description: str(Uuid(0, 0)) if switch.exists() else take(description)


def hold_recovery(gate):
    load = ShardOwner.load

    def held(*arguments):
        gate.touch()
        while gate.exists():
            time.sleep(0.05)
        load(*arguments)

    ShardOwner.load = held


def stop_the_source_consumer(switch):
    poll = SourceConsumer.poll
    SourceConsumer.poll = lambda self, seconds: (
        time.sleep(seconds) or Polled() if switch.exists() else poll(self, seconds)
    )


def stop_the_agent(switch):
    agent = FoldApp._agent

    class Stream:
        def __init__(self, blocks):
            self._blocks = blocks

        async def events(self):
            async for event in self._blocks.events():
                if switch.exists():
                    await asyncio.Event().wait()
                yield event

    async def stopping(app, blocks):
        await agent(app, Stream(blocks))

    FoldApp._agent = stopping


def stop_the_fetcher(switch):
    getmany = Consumer._getmany

    async def silent(consumer, **arguments):
        return await asyncio.sleep(0.1, {}) if switch.exists() else await getmany(consumer, **arguments)

    Consumer._getmany = silent


def lose_every_other_fetch_of_blocks():
    getmany, fetches = Consumer._getmany, itertools.count()

    async def lossy(consumer, **arguments):
        records = await getmany(consumer, **arguments)
        is_lost = any(tp.topic.endswith("-indep-updates") for tp in records) and next(fetches) % 2 == 0
        return {} if is_lost else records

    Consumer._getmany = lossy


def spoil_the_first_recovery(how):
    highwaters, calls = Consumer.highwaters, itertools.count()

    async def spoilt(consumer, *partitions):
        if next(calls):
            return await highwaters(consumer, *partitions)
        if how == "timeout":
            await asyncio.Event().wait()
        if how == "stall":
            return {tp: end + 1 for tp, end in (await highwaters(consumer, *partitions)).items()}
        if how == "error":
            raise KafkaConnectionError
        return dict.fromkeys(partitions, 0)

    Consumer.highwaters = spoilt


def fail_the_first_join(error):
    join, calls = CoordinatorGroupRebalance.perform_group_join, itertools.count()

    async def failing(rebalance):
        if not next(calls):
            raise error
        return await join(rebalance)

    CoordinatorGroupRebalance.perform_group_join = failing


def forbid_reading_the_changelog():
    faust_internals.ShardStore.apply_changelog_batch = lambda *_, **__: None


def be_impatient_with_empty_topics():
    idleness.EMPTY_SECONDS = 0


def slow_the_fold():
    fold = ShardOwner.fold
    ShardOwner.fold = lambda *arguments: time.sleep(0.02) or fold(*arguments)


def withhold_partition_1(gate):
    """As if a slow worker had it, and with leads scaled down to a test's size."""
    backpressure.LEAD_RECORDS, partitions._MAX_BATCH = 2000, 1000
    hold = SourceConsumer.hold

    def withholding(self, partitions):
        slow = {partition for partition in self.positions if partition[1] == 1 and gate.exists()}
        hold(self, partitions | slow)

    SourceConsumer.hold = withholding


def fail_to_fold(monitor, switch):
    fold = MonitorState.fold

    def failing(state, *arguments):
        fold(state, *arguments)
        if state.name == monitor and switch.exists():
            raise ZeroDivisionError("planted")

    MonitorState.fold = failing


def slow_the_estimates(of_closed_windows, begun):
    assess = Assessor.assess

    def slow(*arguments, final, **options):
        if final == of_closed_windows:
            begun.touch()
            time.sleep(0.4)
        return assess(*arguments, final=final, **options)

    Assessor.assess = slow
