"""The commit protocol: how a shard's state reaches the changelog, and its records their topics."""

import logging
from collections.abc import Iterable, Sequence

import msgspec
from msgspec.structs import replace

from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.streaming.fold.shard import Shard
from indep_agent.streaming.fold.store import Entry
from indep_agent.streaming.job import Job
from indep_agent.streaming.kafka.embedded import EMBEDDED_MESSAGE_BYTES
from indep_agent.streaming.kafka.sender import Sender
from indep_agent.streaming.kafka.topics import MAX_MESSAGE_BYTES
from indep_agent.streaming.wire.blocks import place_of

log = logging.getLogger(__name__)


class Committer:
    """Makes every write to Kafka on behalf of a shard. docs/method/commit.md gives the reasoning."""

    def __init__(self, job: Job) -> None:
        self._topology, self._layout = job.topology, job.layout
        self._sender = Sender(job.cluster.settings, job.abandon)
        self.max_relay_bytes = EMBEDDED_MESSAGE_BYTES if job.cluster.embedded else MAX_MESSAGE_BYTES

    def commit(self, number: int, shard: Shard, running: Sequence[EstimateRecord], *, is_due: bool) -> bool:
        """Checkpoint a shard if it is due or has something to publish, and then publish.

        Kafka acknowledges each step before the next begins. A crash between any two steps, or within one,
        neither loses a source record nor counts one twice. The `running` estimates are not checkpointed.
        Returns whether the changelog holds all that the shard has folded.
        """
        monitors, is_saved = shard.monitors, not shard.has_unsaved
        if not is_saved and (is_due or monitors.with_outputs() or shard.relays.unsent()):
            # 1. Publish the last records of dropped monitors, whose state this checkpoint deletes.
            shard.relays.prepare(self.max_relay_bytes)
            self._publish(monitors.last_outputs)
            monitors.last_outputs.clear()

            # 2. Write the changed state as pieces, under keys never used before.
            checkpoint = shard.checkpoint()
            self._write(number, shard, checkpoint.pieces)

            # 3. Write the manifest, which names the pieces and the offsets in them. This is the commit.
            self._write(number, shard, [checkpoint.manifest])
            shard.saved_block, is_saved = shard.head.next_block, True

            # 4. Delete the keys that no longer count. The manifest goes last again, because Faust's
            #    recovery never ends if compaction takes a partition's last record.
            if checkpoint.garbage:
                tombstones = [(key, None) for key in checkpoint.garbage]
                self._write(number, shard, [*tombstones, checkpoint.manifest])

        # 5. Publish the relays, closed windows and alerts. A checkpoint holds them, so a repeat is identical.
        for other_shard, relay in shard.relays.take():
            self._sender.send(self._layout.updates, other_shard, None, relay)
        publishing = monitors.with_outputs()
        self._publish([*(output for state in publishing.values() for output in state.outbox), *running])

        # 6. Note that they are published, for the next checkpoint.
        for monitor, state in publishing.items():
            state.clear_outbox(len(state.outbox))
            monitors.mark_changed(monitor)
        return is_saved

    def _write(self, number: int, shard: Shard, entries: Sequence[Entry]) -> None:
        """Write to the changelog, and once Kafka has acknowledged that, to the local copy."""
        if entries:
            for key, value in entries:
                self._sender.send(self._layout.changelog, number, key, value)
            shard.changelog.copy.apply_own_writes(entries, self._sender.wait())

    def _publish(self, outputs: Iterable[Output]) -> None:
        """All of a monitor's records go to one partition, and so stay in order."""
        for output in outputs:
            if isinstance(output, EstimateRecord):
                topic, partitions = self._topology.estimates_topic, self._layout.estimates_partitions
                key = msgspec.json.encode(
                    [output.topology, output.monitor, output.segment, output.window_start, output.window_end]
                )
            else:
                topic, partitions = self._topology.alerts_topic, self._layout.alerts_partitions
                key = msgspec.json.encode([output.id, output.status])
                _log_alert(output)
            self._sender.send(topic, place_of(output.monitor, partitions), key, _encode(output))
        self._sender.wait()


def _log_alert(event: AlertEvent) -> None:
    where = event.monitor if event.segment is None else f"{event.monitor} [{event.segment}]"
    level = logging.WARNING if event.status == "firing" else logging.INFO
    log.log(level, "%s %s on %s: %s", event.status.upper(), event.kind, where, event.message)


def _encode(output: Output) -> bytes:
    """Very long labels must not make a record that Kafka refuses, or it would block all those behind it."""
    encoded = msgspec.json.encode(output)
    if len(encoded) <= MAX_MESSAGE_BYTES:
        return encoded
    if isinstance(output, AlertEvent):
        return msgspec.json.encode(replace(output, cells=(), message=output.message[:10_000]))
    warnings = (*output.warnings, "The values are too long to list in a Kafka message.")
    return msgspec.json.encode(replace(output, top_cells=None, heatmap=None, warnings=warnings))
