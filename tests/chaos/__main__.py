"""`python -m tests.chaos`: seeded episodes of mixed faults, and then the time that a failover takes."""

import argparse
import random
import shutil
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.report import table
from tests.chaos import faults
from tests.chaos.episode import Episode
from tests.chaos.failover import measure_failover
from tests.chaos.network import proxied_kafka
from tests.chaos.report import publish
from tests.support.kafka import Kafka

FAULTS_PER_EPISODE = 12
LEADER_LOSSES = 4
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


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("--faults", type=int, default=300, help="how many, beside upgrades and lost leaders")
    parser.add_argument("--seed", type=int, default=1, help="fixes the data and the order of the faults")
    parser.add_argument("--only", default="", metavar="TEXT", help="just the faults with this in their name")
    parser.add_argument("--episode", type=int, metavar="N", help="just this episode, as when it has failed")
    arguments = parser.parse_args()

    directory = Path(tempfile.mkdtemp(prefix="indep-chaos-"))
    print(f"Logs are in {directory}, and stay there if a check fails.")
    injected, tally, began = Counter(), Counter(), time.monotonic()

    def report(name):
        injected[name] += 1
        print(f"{time.monotonic() - began:5.0f} s  {injected.total():3}  {name}", flush=True)

    for number, (brokers, chosen) in enumerate(episodes(arguments.faults, arguments.seed, arguments.only)):
        if arguments.episode not in (None, number):
            continue
        store = ("memory", "rocksdb")[number % 2]
        print(f"Episode {number}, with the {store} store", flush=True)
        home, seed = directory / f"kafka-{number}", 1000 * arguments.seed + number
        with proxied_kafka(home) if brokers == 1 else Kafka(home, brokers=brokers) as cluster:
            from_release = chosen[0][0] in faults.UPGRADES
            episode = Episode(cluster, directory / str(number), seed, store, from_release=from_release)
            checked = faults.inject(episode, chosen, report)
        print("Checked:", ", ".join(f"{count:,} {what}" for what, count in checked.items()), flush=True)
        tally += checked

    body = (
        f"{injected.total()} faults with seed {arguments.seed}, with the two stores in turn. "
        f"All {tally['records']:,} records were counted once. All {tally['windows']:,} exact windows, "
        f"{tally['sampled windows']:,} windows of sampled monitors and {tally['alerts']:,} alert events were "
        f"published as expected, and so were the {tally['repeats']:,} repeats.\n\n"
        + table(["Fault", "Times"], sorted(injected.items()))
    )
    is_full_run = not arguments.only and arguments.episode is None and arguments.faults >= 300
    if is_full_run:
        body += "\n\n## Failover\n\n" + measure_failover(directory / "failover")
    publish("chaos", "tests.chaos", "Fault harness", body, keep=is_full_run)
    shutil.rmtree(directory)


if __name__ == "__main__":
    main()
