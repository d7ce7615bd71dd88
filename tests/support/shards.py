"""All the shards of a topology with one monitor, and no broker between them."""

from indep_agent.streaming.fold.changelog import Changelog
from indep_agent.streaming.fold.reporting import Reporter
from indep_agent.streaming.fold.shard import Shard
from indep_agent.streaming.fold.store import MemoryCopy
from indep_agent.streaming.throttle import Throttle
from indep_agent.streaming.wire.blocks import routes_by_shard
from tests.support.kafka_blocks import routed_of, save, topology_of

SHARDS = 5


class Shards:
    """Every shard of a topology, each with its partition of the updates topic."""

    def __init__(self, monitor, max_bytes=900_000, **settings):
        self.topology, self._max_bytes = topology_of({"m": monitor}, **settings), max_bytes
        self.logs, self._source, self._clocks = [[] for _ in range(SHARDS)], [], {}
        self.shards = [self.loaded(number, MemoryCopy()) for number in range(SHARDS)]

    def loaded(self, number, copy):
        return Shard(
            self.topology, routes_by_shard(self.topology, SHARDS)[number], Changelog(copy, 1), SHARDS
        )

    def ingest(self, records):
        span = len(self._source), len(self._source) + len(records)
        self._source += records
        for routed in routed_of(self.topology, [self._source], {0: span}, clocks=self._clocks, shards=SHARDS):
            for number, block in routed.blocks.items():
                self.logs[number].append(block)

    def edit(self, monitor):
        """Restart with other settings for the monitor."""
        self.catch_up()
        self.topology = topology_of({"m": monitor})
        for number in range(SHARDS):
            self.crash(number)

    def requests(self):
        return [each for at, shard in enumerate(self.shards) for each in shard.backfills.requests(at)]

    def backfill(self, start, end):
        """Send these source offsets again, as history."""
        ranges, source = {0: (start, end)}, [self._source]
        for routed in routed_of(self.topology, source, ranges, shards=SHARDS, is_backfill=True):
            for number, block in routed.blocks.items():
                self.logs[number].append(block)

    def fold(self, number, at_most=None):
        shard = self.shards[number]
        for value in self.logs[number][shard.head.next_block :][:at_most]:
            shard.fold(value)
            shard.relays.prepare(self._max_bytes)

    def commit(self, number):
        shard = self.shards[number]
        shard.relays.prepare(self._max_bytes)
        save(shard)
        for other, relay in shard.relays.take():
            self.logs[other].append(relay)

    def catch_up(self):
        for number in 2 * list(range(SHARDS)):
            self.fold(number)
            self.commit(number)

    def crash(self, number):
        self.shards[number] = self.loaded(number, self.shards[number].changelog.copy)

    def holding(self, part):
        return next(
            at
            for at, shard in enumerate(self.shards)
            for route in shard.monitors.routes.values()
            if route.part == part
        )

    def published(self):
        """Each segment's closed windows and events, its latest records, and the monitor's status."""
        self.catch_up()
        outputs, status = {}, None
        for shard in self.shards:
            reporter = Reporter(shard.monitors, Throttle())
            reporter.begin_rounds()
            reporter.estimate(float("inf"))
            reporter.update_statuses()
            for own in reporter.statuses.values():
                status = status.with_part(own) if status else own
            for state in shard.monitors.states.values():
                for output in state.outbox:
                    outputs.setdefault(output.segment, []).append(output)
        return outputs, status
