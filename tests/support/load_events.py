"""The events of the worker's benchmarks: ten text fields, each partly tied to the one before."""

import time
from itertools import islice

import msgspec
import numpy as np
from confluent_kafka import Producer

VALUES = {
    "country": 40,
    "product": 100,
    "device": 3,
    "method": 5,
    "status": 4,
    "currency": 12,
    "channel": 6,
    "region": 25,
    "plan": 4,
    "campaign": 60,
}
FIELDS = list(VALUES)
PAIR = FIELDS[:2]
PARTITIONS = 6
# How many records in a row go to one partition.
TURN = 1000
# In event time. It decides how many records a window holds.
RECORDS_A_SECOND = 10_000


def make_columns(count, **values):
    """Each field's values. A keyword changes a field's number of distinct values."""
    random = np.random.default_rng(0)
    codes, columns = np.zeros(count, np.int64), {}
    for field, distinct in (VALUES | values).items():
        codes = np.where(random.random(count) < 0.3, codes % distinct, random.integers(distinct, size=count))
        columns[field] = np.array([f"{field[0]}{code}" for code in range(distinct)], object)[codes]
    return columns


def make_rows(count, **values):
    columns = make_columns(count, **values).values()
    return [dict(zip(FIELDS, row, strict=True)) for row in zip(*columns, strict=True)]


def make_events(count, encode=msgspec.json.encode, **values):
    """Keys and values."""
    return [(row[FIELDS[0]], encode(row)) for row in make_rows(count, **values)]


def producer_for(address, compression="none"):
    return Producer(
        {
            "bootstrap.servers": address,
            "linger.ms": 50,
            "compression.type": compression,
            "enable.idempotence": True,
            "delivery.report.only.error": True,
            "queue.buffering.max.messages": 1_000_000,
        }
    )


def send_backlog(address, topic, events, count, compression="none"):
    """The first `count` of `events`, with timestamps that end about now. Partitions take turns."""
    producer, source = producer_for(address, compression), iter(events)
    start = (int(time.time()) - count // RECORDS_A_SECOND) * 1000
    for number, first in enumerate(range(0, count, TURN)):
        timestamp = start + first * 1000 // RECORDS_A_SECOND
        for key, value in islice(source, min(TURN, count - first)):
            producer.produce(topic, value, key, number % PARTITIONS, timestamp=timestamp)
        if number % 200 == 199:
            producer.flush(120)
    if producer.flush(120):
        raise RuntimeError("The broker did not take the backlog.")
