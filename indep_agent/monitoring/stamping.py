"""What a monitor adds to its segments' records: whose they are, what they lack, and the alerts' ids."""

import msgspec
import xxhash
from msgspec.structs import replace

from indep_agent.monitoring.losses import Losses
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.monitoring.segments.roster import OTHER
from indep_agent.topology import Identity, Monitor
from indep_agent.units import format_instant, parse_instant


class Stamper:
    """Finishes one monitor's records and events, and knows which of its alerts are firing."""

    def __init__(self, monitor: Monitor, identity: Identity, since: int | None) -> None:
        self._monitor, self.identity, self.since = monitor, identity, since
        # The event that began each, by id.
        self.firing: dict[str, AlertEvent] = {}

    def published_id(self, own_id: str) -> str:
        """The id under which an alert is published, given the one that its segment knows it by."""
        # A whole-stream incident is numbered from the monitor's start, so that start is part of its id.
        since = None if self._monitor.window else self.since
        return xxhash.xxh3_128_hexdigest(msgspec.json.encode([*self.identity, since, own_id]))

    def event(self, event: AlertEvent) -> AlertEvent:
        """The event as it is published."""
        labels = dict(self._monitor.labels)
        event = replace(event, topology=self.identity.topology, id=self.published_id(event.id), labels=labels)
        if event.status == "firing":
            self.firing[event.id] = event
        else:
            self.firing.pop(event.id, None)
        return event

    def with_losses(self, record: EstimateRecord, losses: Losses) -> EstimateRecord:
        """The record with its `lost_share` and any warning of losses."""
        grid = self._monitor.grid
        end = 1 if grid is None else grid.pane_of(parse_instant(record.window_end) - 1) + 1
        share, warnings = losses.of_window(range(end - self._monitor.span, end))
        return replace(record, lost_share=share, warnings=record.warnings + warnings)

    def record(self, record: EstimateRecord) -> EstimateRecord:
        """The record as it is published."""
        warnings = record.warnings
        if record.segment == OTHER:
            warnings += (
                f"'by' has more than {self._monitor.max_segments} values, and the rest are pooled as "
                f"{OTHER}. Raise 'max_segments' to see them apart.",
            )
        since = None if self.since is None else format_instant(self.since)
        return replace(record, topology=self.identity.topology, since=since, warnings=warnings)
