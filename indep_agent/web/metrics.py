"""The worker's metrics. They are read from its status at each scrape, so none outlives its shard."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from indep_agent import __version__
from indep_agent.incidents.record import IncidentEvent
from indep_agent.records import REASONS
from indep_agent.status import MonitorStatus, WorkerStatus
from indep_agent.topology import Monitor, Topology
from indep_agent.units import HOUR, SECOND
from indep_agent.web.estimate_metrics import alert_kinds, estimate_metrics, safe_label

# Gauges and not counters: they move between workers with the state, and step back to a checkpoint.
_TALLIES = {
    "counted": "Records that the monitor has counted since it began.",
    "late": "Records that came after their window had closed, since the monitor began.",
    "filtered": "Records that 'where' or 'missing: drop' left out, since the monitor began.",
    "overflow": "Records left out because the monitor held too many panes, since it began.",
    "unusable": "Records that were rejected for this monitor, since it began.",
    "missed": "Records that came while the monitor was set aside, since it began.",
}
# A later part of a spread monitor can lose records that part 0 has counted.
_OF_ANY_PART = ("overflow", "missed")
# A monitor that has had no record for this long, and one slide, is idle and waits for no window.
_IDLE_AFTER = HOUR
# How many of the firing incidents have series of their own, and how many suspects each one names.
MAX_INCIDENTS = 50
_MAX_SUSPECTS = 3


def create_registry(topology: Topology, status: WorkerStatus) -> CollectorRegistry:
    """A registry of everything that /metrics serves."""
    registry = CollectorRegistry()
    registry.register(_WorkerCollector(topology, status))
    ProcessCollector(registry=registry)
    return registry


class _WorkerCollector(Collector):
    """Turns the worker's status into metrics."""

    def __init__(self, topology: Topology, status: WorkerStatus) -> None:
        self._topology = topology
        self._status = status
        self._kinds = {name: alert_kinds(monitor) for name, monitor in topology.monitors.items()}

    def collect(self) -> Iterator[Metric]:
        owned = self._status.monitors.values()
        yield from estimate_metrics((record for monitor in owned for record in monitor.records), self._kinds)
        for group in (
            self._worker,
            self._incidents,
            self._input,
            self._shards,
            self._monitors,
            self._windows,
        ):
            yield from (family for family in group() if family.samples)

    def _worker(self) -> Iterator[Metric]:
        status = self._status
        yield _gauge(
            "worker_info",
            "The topology and release that this worker runs.",
            {(self._topology.name, __version__): 1},
            "topology",
            "version",
        )
        yield _gauge("healthy", "1 unless a part of the worker has stopped.", {(): not status.problems()})
        yield _gauge("ready", "1 once the worker has recovered its shards.", {(): status.ready})
        yield _gauge(
            "memory_limit_bytes", "The memory that the worker keeps within.", {(): status.memory_limit}
        )
        yield _gauge(
            "page_info",
            "Where people reach the page: the setting public_url.",
            {(status.public_url.rstrip("/"),): 1} if status.public_url else {},
            "url",
        )
        yield _gauge(
            "published_timestamp_seconds",
            "When the worker last finished publishing, even if nothing had changed.",
            {(): status.published_at},
        )
        yield _gauge(
            "publish_interval_seconds",
            "The topology's publish_every.",
            {(): self._topology.publish_every / SECOND},
        )

    def _incidents(self) -> Iterator[Metric]:
        status = self._status
        yield _gauge(
            "undelivered_notifications",
            "Notifications that a target has yet to take.",
            {(): status.undelivered},
        )
        yield _gauge(
            "incident_troubles",
            "Things that keep this worker from publishing incidents or from notifying.",
            {(): len(status.incident_troubles)},
        )
        if (incidents := status.incidents) is None:
            return
        # The time of a sample is the present, which is not when an incident of the history happened.
        live = [incident for incident in incidents if not incident.history]
        shown = live[-MAX_INCIDENTS:]
        yield _gauge("incidents_firing", "How many incidents are firing.", {(): len(live)})
        yield _gauge(
            "incident",
            "1 while an incident is firing.",
            {(each.id, _suspect(each), str(each.certain).lower()): 1 for each in shown},
            "incident",
            "suspect",
            "certain",
        )
        yield _gauge(
            "incident_affected_records",
            "About how many records a firing incident has touched so far.",
            {(each.id,): each.affected for each in shown},
            "incident",
        )

    def _input(self) -> Iterator[Metric]:
        status = self._status
        for name, text, count in (
            ("consumed_records", "Records read from the source topics.", status.consumed),
            ("skipped_records", "Tombstones passed over.", status.skipped),
            ("resent_records", "Change events that came again, and were dropped.", status.resent),
            ("duplicate_records", "Records that a shard was sent again, and dropped.", status.duplicates),
            ("lost_offsets", "Offsets that Kafka deleted before they were read.", status.gaps),
            (
                "registry_errors",
                "Schema Registry calls that failed and were retried.",
                status.registry_errors,
            ),
        ):
            yield CounterMetricFamily(f"indep_{name}", text, count)
        rejected = CounterMetricFamily(
            "indep_rejected_records", "Records sent to the rejected topic.", labels=["reason"]
        )
        # Each starts at zero, or rate() would miss its first increase.
        for reason in sorted({*REASONS, *status.rejected}):
            rejected.add_metric([reason], status.rejected.get(reason, 0))
        yield rejected
        yield _gauge(
            "source_lag_records",
            "Records of a source partition that are not yet read.",
            {(topic, str(partition)): lag for (topic, partition), lag in status.lag.items()},
            "topic",
            "partition",
        )
        yield _gauge(
            "unseen_field",
            "1 for a field of the topology that no record read by this worker has had.",
            {(field,): 1 for field in status.unseen_fields},
            "field",
        )

    def _shards(self) -> Iterator[Metric]:
        shards = {(str(number),): shard for number, shard in self._status.shards.items()}
        now = time.time()
        yield _gauge("shards", "How many shards the topology has.", {(): self._status.shard_count})
        yield _gauge(
            "shard_owned", "1 for each shard that this worker owns.", dict.fromkeys(shards, 1), "shard"
        )
        yield _gauge(
            "shard_lag_blocks",
            "Blocks sent to a shard and not yet folded.",
            {key: shard.lag for key, shard in shards.items()},
            "shard",
        )
        yield _gauge(
            "checkpoint_age_seconds",
            "Time since the changelog last held all of a shard's state.",
            {key: max(now - shard.checkpointed_at, 0) for key, shard in shards.items()},
            "shard",
        )

    def _monitors(self) -> Iterator[Metric]:
        owned = {(name,): monitor for name, monitor in self._status.monitors.items()}
        for tally, text in _TALLIES.items():
            counts = {
                key: getattr(monitor, tally)
                for key, monitor in owned.items()
                if monitor.is_offered_all or (tally in _OF_ANY_PART and getattr(monitor, tally))
            }
            yield _gauge(f"{tally}_records", text, counts, "monitor")
        yield _gauge(
            "part_records",
            "Records that one part of a spread monitor has counted since it began.",
            {
                (*key, str(part)): count
                for key, monitor in owned.items()
                for part, count in monitor.parts.items()
            },
            "monitor",
            "part",
        )
        yield _gauge(
            "watermark_timestamp_seconds",
            "The event time up to which the monitor has heard from every active partition.",
            {key: monitor.watermark and monitor.watermark / SECOND for key, monitor in owned.items()},
            "monitor",
        )
        yield _gauge(
            "monitor_state_bytes",
            "Size of all that the monitor keeps, over every segment and window.",
            {key: monitor.state_bytes for key, monitor in owned.items()},
            "monitor",
        )
        yield _gauge(
            "backfill",
            "1 while the monitor, which was added or edited, reads the history of its topics.",
            {key: monitor.is_backfilling for key, monitor in owned.items()},
            "monitor",
        )
        yield _gauge(
            "set_aside",
            "1 if the monitor has been stopped, for an error or for its size.",
            {key: monitor.set_aside is not None for key, monitor in owned.items()},
            "monitor",
        )

    def _windows(self) -> Iterator[Metric]:
        specs = {name: spec for name, spec in self._topology.monitors.items() if spec.window}
        timed = {name: monitor for name, monitor in self._status.monitors.items() if name in specs}
        yield _gauge(
            "slide_seconds",
            "How often the monitor closes a window, in event time.",
            {(name,): (specs[name].pane_length or 0) / SECOND for name in timed},
            "monitor",
        )
        yield _gauge(
            "window_wait_seconds",
            "For how long records have been coming without closing a window.",
            {(name,): _wait(specs[name], monitor) / SECOND for name, monitor in timed.items()},
            "monitor",
        )
        yield _gauge(
            "held_back_seconds",
            "How far behind the others a partition is that has nothing to read, and keeps windows open.",
            {
                (name, lagging.topic, str(lagging.partition)): lagging.behind / SECOND
                for name, monitor in timed.items()
                if (lagging := monitor.lagging_partition)
            },
            "monitor",
            "topic",
            "partition",
        )


def _suspect(incident: IncidentEvent) -> str:
    """The column to suspect, or the likeliest few if the evidence does not single one out."""
    return safe_label(" | ".join(incident.columns[: 1 if incident.certain else _MAX_SUSPECTS]))


def _wait(spec: Monitor, status: MonitorStatus) -> int:
    """Milliseconds for which a monitor has waited for a window, or 0 if its records have stopped."""
    if (
        status.input_at is None
        or time.time() * SECOND > status.input_at + (spec.pane_length or 0) + _IDLE_AFTER
    ):
        return 0
    # Once windows close, they do so with every slide, whatever the grace.
    grace = 0 if any(record.final for record in status.records) else spec.grace_period
    return max(status.waited - grace, 0)


def _gauge(name: str, text: str, values: Mapping[Any, float | None], *labels: str) -> Metric:
    """`values` is keyed by a tuple of label values. None gives no sample."""
    family = GaugeMetricFamily(f"indep_{name}", text, labels=labels)
    for label_values, value in values.items():
        if value is not None:
            family.add_metric(label_values, float(value))
    return family
