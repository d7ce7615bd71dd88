"""The faults. Each starts from running workers that keep up with the stream, and leaves some running."""

import shutil
import signal
import time
from contextlib import contextmanager
from functools import partial

from confluent_kafka import Producer, TopicPartition

from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.wire.blocks import routes_by_shard
from indep_agent.topology import parse_topology
from tests.chaos import stream, traps
from tests.chaos.episode import SHARDS, seconds_of
from tests.support import kafka

SESSION_SECONDS = 3


def kill_at_random(episode):
    episode.scale_to(episode.chance.randint(1, 3))
    episode.pause()
    episode.any_worker().kill()
    episode.start()


def kill_at(step, episode):
    _catch(episode, step, signal.SIGKILL).wait()
    episode.start()


def kill_during_recovery(episode):
    episode.kill_all()
    worker = episode.start()
    episode.run.wait_for(lambda: worker.metric("indep_shard_owned") or "Owning" in worker.log, "the takeover")
    worker.kill()
    episode.start()


def terminate(episode):
    episode.scale_to(2)
    episode.pause()
    episode.any_worker().stop()


def restart_in_turn(episode):
    episode.scale_to(2)
    _roll(episode)


def scale_up_and_down(episode):
    for workers in (1, 3, 1):
        episode.scale_to(workers)
        episode.pause()


def freeze_at(step, episode):
    """The zombie wakes after its successor has written. Then the state is read from the changelog."""
    episode.scale_to(2)
    if step is None:
        episode.pause()
        (zombie := episode.any_worker()).signal(signal.SIGSTOP)
    else:
        zombie = _catch(episode, step, signal.SIGSTOP)
    (successor,) = set(episode.run.running) - {zombie}
    episode.run.wait_for(
        lambda: successor.metric("indep_shard_owned") == SHARDS, "the successor to take over"
    )
    episode.wait_until_caught_up()
    # Killed, the successor cannot mend anything that the zombie now breaks.
    successor.kill()
    zombie.signal(signal.SIGCONT)
    time.sleep(0.5)
    if episode.chance.random() < 0.5:
        zombie.kill()
    _wipe_state_of_the_dead(episode)
    episode.start()


def freeze_and_share_again(episode):
    episode.scale_to(2)
    episode.pause()
    (zombie := episode.any_worker()).signal(signal.SIGSTOP)
    (successor,) = set(episode.run.running) - {zombie}
    episode.run.wait_for(
        lambda: successor.metric("indep_shard_owned") == SHARDS, "the successor to take over"
    )
    episode.wait_until_caught_up()
    zombie.signal(signal.SIGCONT)
    episode.run.wait_until_shared()


def freeze_while_an_idle_partition_wakes(episode):
    """The zombie's last blocks say that the partition is quiet, when by then it is awake and far behind."""
    feeder = episode.feeder
    episode.scale_to(2)
    feeder.idle = episode.chance.randrange(feeder.partitions)
    time.sleep(2 * episode.feeder.round_seconds)
    episode.wait_until_caught_up()
    zombie = _catch(episode, "between the shards' blocks", signal.SIGSTOP)
    with feeder.paused():
        feeder.behind, feeder.idle, since = feeder.idle, None, feeder.second
    (successor,) = set(episode.run.running) - {zombie}
    episode.run.wait_for(
        lambda: successor.metric("indep_shard_owned") == SHARDS and episode.has_outlasted_idleness(since),
        "the takeover",
    )
    zombie.signal(signal.SIGCONT)
    episode.run.wait_until_shared()
    with feeder.paused():
        feeder.behind = None


def lose_the_state_directory(episode):
    episode.pause()
    episode.kill_all()
    _wipe_state_of_the_dead(episode)
    episode.start()


def recover_from_a_compacted_changelog(episode):
    address, topic = episode.cluster.address, f"{episode.run.name}-indep-changelog"
    eager = {"segment.ms": 500, "min.cleanable.dirty.ratio": 0, "delete.retention.ms": 500}
    usual = {key: kafka.topic_config(address, topic)[key] for key in eager}
    kafka.configure_topic(address, topic, eager)

    def is_compacted():
        time.sleep(0.5)
        messages = [message for message in kafka.read(address, topic) if message.partition() == 0]
        return len(messages) < (messages[-1].offset() + 1) / 2

    episode.run.wait_for(is_compacted, "Kafka to compact the changelog")
    lose_the_state_directory(episode)
    episode.wait_until_caught_up()
    kafka.configure_topic(address, topic, usual)


def add_partitions(episode):
    feeder = episode.feeder
    with feeder.paused():
        feeder.partitions = kafka.add_partitions(
            episode.cluster.address, episode.run.topic, feeder.partitions + 1
        )
        feeder.reconnect()


def leave_a_partition_idle(episode):
    episode.feeder.idle = episode.chance.randrange(episode.feeder.partitions)
    time.sleep(2 * episode.feeder.round_seconds)
    episode.wait_until_caught_up()
    episode.feeder.idle = None


def leave_a_partition_far_behind(episode):
    feeder = episode.feeder
    feeder.behind, since = episode.chance.randrange(feeder.partitions), feeder.second
    episode.run.wait_for(lambda: episode.has_outlasted_idleness(since), "the others to run ahead")
    assert episode.closed_through() <= since + 3, "a window closed without the slow partition"
    episode.any_worker().kill()
    episode.start()
    with feeder.paused():
        feeder.behind = None


def create_the_source_topic_again(episode):
    address, feeder = episode.cluster.address, episode.feeder
    while_stopped = episode.chance.random() < 0.3
    with feeder.paused():
        episode.wait_until_counted()
        if while_stopped:
            episode.scale_to(0)
        kafka.delete_topic(address, episode.run.topic)
        kafka.create_topic(address, episode.run.topic, 3)
        feeder.partitions = 3
        feeder.logs.clear()
        feeder.reconnect()
    if while_stopped:
        episode.start()


def let_retention_pass_the_committed_offset(episode):
    feeder = episode.feeder
    with feeder.paused():
        episode.wait_until_counted()
        episode.scale_to(0)
        read = len(feeder.logs[0])
    episode.run.wait_for(lambda: len(feeder.logs[0]) > read + 200, "more records")
    lost = episode.chance.randint(1, 150)
    client = kafka.admin(episode.cluster.address)
    for answer in client.delete_records([TopicPartition(episode.run.topic, 0, read + lost)]).values():
        answer.result(60)
    episode.deleted.update(feeder.logs[0][read : read + lost])
    worker = episode.start()
    episode.wait_until_caught_up()
    assert worker.metric("indep_lost_offsets_total") == lost
    assert f"offsets {read} to {read + lost - 1} were deleted" in worker.log


def edit_the_topology(episode):
    """With all workers stopped, or a worker at a time. The new monitors get all that the topic holds."""
    run = episode.run
    episode.edits += 1
    added = f"added-{episode.edits}"
    run.edit(stream.topology(episode.edits, episode.reference, whole_records=episode.whole_records))
    if episode.chance.random() < 0.5:
        _roll(episode)
    else:
        episode.scale_to(0)
        episode.start()
    episode.wait_until_caught_up()
    settled = episode.feeder.second

    def windows():
        return [record for record in run.estimates(added) if record["final"]]

    run.wait_for(
        lambda: any(seconds_of(record["window_start"]) >= settled for record in windows()),
        "a new window of the new monitor",
        # The stream keeps the workers busy, and the history has only what time is left.
        seconds=300,
    )
    with episode.feeder.paused():
        episode.wait_until_counted()
        held, published = episode.held(), windows()
        scanned = {
            record["window_start"]: record
            for record in episode.expected(held)[0]
            if record["monitor"] == added and record["window_start"] <= published[-1]["window_start"]
        }
        assert {record["window_start"] for record in published} == scanned.keys()
        for record in published:
            assert [record[name] for name in ("count", "distance")] == [
                scanned[record["window_start"]][name] for name in ("count", "distance")
            ]
        assert all(record["since"] for record in run.estimates(added))
        columns = run.topology["monitors"]["changed"]["columns"]

        def has_counted_all():
            changed = run.estimates("changed")[-1]
            return (changed["columns"], changed["count"]) == (columns, len(held)) and changed["since"]

        run.wait_for(has_counted_all, lambda: f"{len(held)} records in {run.estimates('changed')[-1]}")
        routes = routes_by_shard(parse_topology(run.topology), SHARDS)
        current = {route.id for shard in routes for route in shard}
        run.wait_for(lambda: episode.stored_monitors() == current, "the removed monitors' state to go")


def spoil_a_stored_value(damage, episode):
    address, topic = episode.cluster.address, f"{episode.run.name}-indep-changelog"
    episode.scale_to(0)
    copies = episode.stored()
    shard = episode.chance.choice([number for number, copy in enumerate(copies) if Changelog(copy, 0).read()])
    keys = copies[shard].stored_keys()
    of_manifests = episode.chance.random() < 0.5
    newest = max(int(key.partition(b".")[0]) for key in keys)
    key = max(
        key for key in keys if key.startswith(b"%d." % newest) and key.endswith(b"manifest") == of_manifests
    )
    intact = copies[shard].get(key)
    spoilt, refusal = {
        "corrupt": (intact[:-1] + bytes([intact[-1] ^ 1]), "is damaged"),
        "newer": (intact[:4] + b"\2" + intact[5:], "from a newer release"),
    }[damage]

    def write(value):
        producer = Producer({"bootstrap.servers": address, **kafka.QUIET})
        producer.produce(topic, value, key, partition=shard)
        assert producer.flush(60) == 0

    write(spoilt)
    worker = episode.start()
    assert worker.wait() == 2
    assert refusal in worker.log.partition("error: ")[2]
    ends = [copy.offset + (number == shard) for number, copy in enumerate(copies)]
    assert [copy.offset for copy in episode.stored()] == ends, "the worker wrote to the changelog"
    write(intact)
    episode.start()


def restart_the_brokers(episode):
    nodes = range(len(episode.cluster.ports))
    episode.pause()
    for node in nodes:
        # Kafka itself can lose acknowledged records when it is killed with no replica left.
        episode.cluster.stop(node)
    for node in nodes:
        episode.cluster.start(node)
    episode.cluster.wait_until_up()


def lose_a_leader(episode):
    episode.scale_to(2)
    topic = episode.run.name + episode.chance.choice([".source", "-indep-updates", "-indep-changelog"])
    leader = kafka.partitions_of(episode.cluster.address, topic)[0].leader
    episode.pause()
    episode.cluster.stop(leader, kill=True)
    episode.wait_until_caught_up()
    episode.cluster.start(leader)
    episode.cluster.wait_until_up()
    episode.run.wait_for(lambda: kafka.is_in_sync(episode.cluster.address), "the broker to catch up")


def date_records_far_ahead_and_pause(episode):
    feeder = episode.feeder
    with feeder.paused():
        wrong = {"t": stream.START + feeder.second + 29 * 3600, "a": 0, "b": 0, "x": 0, "region": "north"}
        feeder.send_now(episode.chance.randrange(feeder.partitions), [wrong] * episode.chance.randint(1, 4))
        if episode.chance.random() < 0.5:
            episode.any_worker().kill()
            episode.start()
        episode.wait_until_counted()
        time.sleep(stream.IDLE_SECONDS + 1.5)
        assert episode.closed_through() <= feeder.second, "a wrong time closed windows"


def stop_a_partitions_clock(episode):
    feeder = episode.feeder
    with feeder.paused():
        feeder.stuck = partition, since = episode.chance.randrange(feeder.partitions), feeder.second
    episode.run.wait_for(
        lambda: episode.run.metric("indep_held_back_seconds", monitor="tumbling", partition=str(partition)),
        "the partition to be named",
    )
    assert episode.closed_through() <= since, "a window closed without the stuck partition"
    if episode.chance.random() < 0.5:
        episode.any_worker().kill()
        episode.start()
    feeder.stuck = None


def jump_in_time(episode):
    with episode.feeder.paused():
        episode.feeder.second += episode.chance.choice([600, 4 * 3600])
    episode.pause()
    episode.any_worker().kill()
    episode.start()


def cut_the_network(episode):
    with _troubled(episode, is_cut=True):
        time.sleep(episode.chance.uniform(0.5, 2 * SESSION_SECONDS))


def black_hole_the_network(forget, episode):
    """What was sent meanwhile arrives at the end, however stale, unless the connections are forgotten."""
    with _troubled(episode, is_holding=True) as proxies:
        time.sleep(episode.chance.uniform(1, 2.5 * SESSION_SECONDS))
        for proxy in proxies if forget else ():
            proxy.forgotten_before = time.monotonic()


def delay_the_network(episode):
    with _troubled(episode, delay=episode.chance.choice([0.05, 0.3, 1])):
        time.sleep(2 * SESSION_SECONDS)


def upgrade(how, episode):
    """From the first release, whose workers exit with status 2 if they inherit state in a newer format."""
    run = episode.run
    episode.scale_to(2)
    episode.wait_until_caught_up()
    episode.source, old = None, run.running
    for worker in old:
        if how == "rolling":
            episode.start().wait_until_ready()
            now = episode.feeder.second
            run.wait_for(lambda now=now: episode.closed_through() > now, "windows from both releases' blocks")
        episode.pause()
        worker.signal(signal.SIGKILL if how == "kill" else signal.SIGTERM)
        assert worker.wait() in (0, -signal.SIGKILL) or "from a newer release" in worker.log, worker.log
    episode.scale_to(2)
    with episode.feeder.paused():
        episode.upgraded_at, episode.feeder.flawed = episode.feeder.second, True
        episode.feeder.changes_from = episode.upgraded_at


@contextmanager
def _troubled(episode, **trouble):
    """Trouble the way to the broker of one of two workers, or of both."""
    episode.scale_to(2)
    episode.pause()
    victim = episode.any_worker()
    is_total = episode.chance.random() < 0.4
    proxies = [proxy for proxy in episode.cluster.proxies if is_total or proxy.address == victim.address]
    before = len(episode.run.running)
    for proxy in proxies:
        vars(proxy).update(trouble)
    yield proxies
    for proxy in proxies:
        vars(proxy).update(dict.fromkeys(trouble, False))
    episode.run.wait_until_shared()
    assert len(episode.run.running) == before, f"a worker died of its own accord:\n{episode.run.logs()}"


def _catch(episode, step, number):
    traps.set_trap(episode.directory, step, number)
    pid = episode.run.wait_for(lambda: traps.sprung_by(episode.directory), f"a worker to get to: {step}")
    return next(worker for worker in episode.run.workers if worker.pid == pid)


def _roll(episode):
    for worker in episode.run.running:
        episode.start().wait_until_ready()
        episode.pause()
        worker.stop()


def _wipe_state_of_the_dead(episode):
    if not episode.run.running:
        shutil.rmtree(episode.run.settings["state_dir"], ignore_errors=True)


KILLS = {
    "kill -9 at a random moment": kill_at_random,
    "kill -9 just after a takeover": kill_during_recovery,
} | {f"kill -9 {step}": partial(kill_at, step) for step in traps.STEPS}
FREEZES = {
    "SIGSTOP at a random moment, then sharing again": freeze_and_share_again,
    "SIGSTOP while an idle partition wakes": freeze_while_an_idle_partition_wakes,
    "SIGSTOP at a random moment": partial(freeze_at, None),
} | {
    f"SIGSTOP {step}": partial(freeze_at, step)
    for step in (
        "between the shards' blocks",
        "between the pieces of a large value",
        "before the manifest",
        "before the tombstones",
        "before a closed window is published",
    )
}
MOVES = {
    "SIGTERM": terminate,
    "rolling restart": restart_in_turn,
    "scaling from 1 to 3 workers and back": scale_up_and_down,
    "topology edited": edit_the_topology,
}
STORAGE = {
    "state directory lost": lose_the_state_directory,
    "recovery from a compacted changelog": recover_from_a_compacted_changelog,
    "corrupt stored value": partial(spoil_a_stored_value, "corrupt"),
    "stored value of a newer version": partial(spoil_a_stored_value, "newer"),
}
SOURCES = {
    "source partition added": add_partitions,
    "one idle partition": leave_a_partition_idle,
    "one partition far behind, and kill -9": leave_a_partition_far_behind,
    "source topic deleted and created again": create_the_source_topic_again,
    "retention passes the committed offset": let_retention_pass_the_committed_offset,
}
CLOCKS = {
    "records dated 29 hours ahead, then a pause": date_records_far_ahead_and_pause,
    "one partition's clock stuck": stop_a_partitions_clock,
    "a real jump in time, and kill -9": jump_in_time,
}
# These need a cluster from `network.proxied_kafka`.
NETWORK = {
    "network cut": cut_the_network,
    "network black hole, then late delivery": partial(black_hole_the_network, False),
    "network black hole, connections never heard of again": partial(black_hole_the_network, True),
    "network delay": delay_the_network,
}
# One of these comes first in an episode that is `from_release`.
UPGRADES = {
    "upgrade from the first release, a worker at a time": partial(upgrade, "rolling"),
    "upgrade from the first release, all workers stopped": partial(upgrade, "stop"),
    "upgrade from the first release, all workers killed": partial(upgrade, "kill"),
}
OF_WORKERS_AND_TOPICS = KILLS | FREEZES | MOVES | STORAGE | SOURCES | CLOCKS | NETWORK
BROKER_RESTART = {"broker restart": restart_the_brokers}
LEADER_LOSS = {"leader killed in a three-broker cluster": lose_a_leader}


def inject(episode, faults, report=lambda name: None):
    """Run the faults in turn, then compare all that was published with what should have been."""
    with episode:
        episode.scale_to(episode.chance.randint(1, 2))
        for name, fault in faults:
            episode.wait_until_caught_up()
            report(name)
            fault(episode)
        episode.verify()
    return episode.tally
