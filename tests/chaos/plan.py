"""Which faults go into which episode of a long run, and the running of one."""

import random
import time

from tests.chaos import faults
from tests.chaos.episode import Episode
from tests.chaos.network import proxied_kafka
from tests.support.kafka import Kafka

FAULTS_PER_EPISODE = 25
LEADER_LOSSES = 4
# Closing windows is most of the work, and the faults take their time anyway, so the stream is slowed.
ROUND_SECONDS = 0.3
EPISODES_PER_UPGRADE = 3


def episodes(count, seed, only):
    """Lists of faults, with the number of brokers that each needs. Every fault comes about equally often."""
    chance = random.Random(seed)
    kinds = [
        fault for fault in (faults.OF_WORKERS_AND_TOPICS | faults.BROKER_RESTART).items() if only in fault[0]
    ]
    chosen = []
    while kinds and len(chosen) < count:
        chosen += chance.sample(kinds, len(kinds))
    upgrades = [fault for fault in faults.UPGRADES.items() if only in fault[0]]
    for number, first in enumerate(range(0, min(count, len(chosen)), FAULTS_PER_EPISODE)):
        turn, rest = divmod(number, EPISODES_PER_UPGRADE)
        opening = [upgrades[turn % len(upgrades)]] if upgrades and not rest else []
        yield 1, opening + chosen[first : min(first + FAULTS_PER_EPISODE, count)]
    if not kinds:
        yield from ((1, [upgrade]) for upgrade in upgrades)
    if losses := [fault for fault in faults.LEADER_LOSS.items() if only in fault[0]]:
        yield 3, losses * LEADER_LOSSES


def run_episode(directory, began, seed, number, brokers, chosen):
    """On a cluster of its own. Returns how many of each thing were checked."""

    def report(text):
        print(f"{time.time() - began:5.0f} s  episode {number:2}  {text}", flush=True)

    home, store = directory / f"kafka-{number}", ("memory", "rocksdb")[number % 2]
    with proxied_kafka(home) if brokers == 1 else Kafka(home, brokers=brokers) as cluster:
        from_release = chosen[0][0] in faults.UPGRADES
        episode = Episode(
            cluster,
            directory / str(number),
            1000 * seed + number,
            store,
            from_release=from_release,
            round_seconds=ROUND_SECONDS,
        )
        checked = faults.inject(episode, chosen, report)
    report("Checked: " + ", ".join(f"{count:,} {what}" for what, count in checked.items()))
    return checked
