"""The oracle for sampled monitors: one shard that folds every block, and is never saved or interrupted.

A sample depends on how the records fell into batches, so `scan` cannot say what it should be.
"""

import msgspec

from indep_agent.monitoring.record import EstimateRecord
from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.shard import Shard
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.wire.blocks import routes_by_shard
from indep_agent.topology import parse_topology
from tests.support import kafka
from tests.support.estimates import refreshed


def replay(run, monitors, shard_count):
    """The estimates and the alerts that the updates topic gives for these monitors, as JSON would."""
    topology = parse_topology(
        run.topology | {"monitors": {name: run.topology["monitors"][name] for name in monitors}}
    )
    shards = [
        Shard(topology, routes, Changelog(MemoryCopy(), 0), shard_count)
        for routes in routes_by_shard(topology, shard_count)
    ]
    for message in kafka.read(run.address, f"{run.name}-indep-updates"):
        if shards[message.partition()].monitors.routes:
            shards[message.partition()].fold(message.value())
    windows, alerts = [], []
    for state in (state for shard in shards for state in shard.monitors.states.values()):
        for output in state.outbox if state.monitor.window else refreshed(state):
            found = windows if isinstance(output, EstimateRecord) else alerts
            found.append(msgspec.json.decode(msgspec.json.encode(output)))
    return windows, alerts
