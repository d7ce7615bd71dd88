"""The running estimates of a shard's open windows, and the status of each of its monitors."""

import logging
import time
from collections import OrderedDict
from collections.abc import Iterator

from msgspec.structs import replace

from indep_agent.monitoring.read_ahead import read_ahead
from indep_agent.monitoring.record import EstimateRecord
from indep_agent.monitoring.state import MonitorState
from indep_agent.status import MonitorStatus, by_monitor
from indep_agent.streaming.fold.monitors import Monitors
from indep_agent.streaming.throttle import Throttle
from indep_agent.units import format_instant

log = logging.getLogger(__name__)


class Reporter:
    """Estimates one shard's monitors a segment at a time and in turns, so that the work can be spread out.

    A round takes a monitor through its segments once. A slow monitor's round may span several publishes,
    in which the others have a round each.
    """

    def __init__(self, monitors: Monitors, throttle: Throttle) -> None:
        self._monitors = monitors
        self._throttle = throttle
        self._rounds: OrderedDict[str, tuple[MonitorState, Iterator[list[EstimateRecord]]]] = OrderedDict()
        # Those that were still in a round when the next was due. What came meanwhile needs another.
        self._postponed: set[str] = set()
        self._pending_records: list[EstimateRecord] = []
        self._statuses: dict[str, MonitorStatus] = {}

    @property
    def statuses(self) -> dict[str, MonitorStatus]:
        """Each monitor's status, by its name."""
        return by_monitor(
            (self._monitors.routes[monitor].name, own) for monitor, own in self._statuses.items()
        )

    @property
    def is_busy(self) -> bool:
        """Whether any round is unfinished."""
        return bool(self._rounds)

    def begin_rounds(self) -> None:
        """Begin a round for each monitor that has changed and is not in one.

        A monitor that is reading its history gets none, as its open windows may lack any of their records.
        """
        monitors = self._monitors
        self._postponed = monitors.unreported & self._rounds.keys()
        for monitor in sorted(monitors.unreported - self._postponed):
            state = monitors.states.get(monitor)
            if state is not None and not monitors.head.accounts[monitor].is_backfilling:
                self._rounds[monitor] = state, state.refreshing(monitors.times.present(monitor))

    def estimate(self, deadline: float) -> list[EstimateRecord]:
        """Go on with the rounds for a step, and then until the monotonic clock reaches `deadline`."""
        monitors = self._monitors
        records, self._pending_records = self._pending_records, []
        for monitor in self._turns():
            state, steps = self._rounds.pop(monitor)
            if monitors.states.get(monitor) is not state:
                continue
            monitors.unreported.add(monitor)
            with monitors.guarding(monitor):
                if (step := next(steps, None)) is not None:
                    records += (self._annotated(monitor, record) for record in step)
                    self._rounds[monitor] = state, steps
                if state.changed:
                    monitors.mark_changed(monitor)
            if time.monotonic() >= deadline:
                break
        return records

    def update_statuses(self) -> None:
        """Take the status of each monitor that has changed, and log what is amiss."""
        monitors = self._monitors
        for monitor in sorted(monitors.unreported):
            name = monitors.routes[monitor].name
            before, self._statuses[monitor] = self._statuses.get(monitor), self._status(monitor)
            self._warn(name, self._statuses[monitor], before or self._statuses[monitor])
            if monitor in monitors.aside:
                self._pending_records += self._statuses[monitor].records
            elif monitor in monitors.newly_cautioned:
                self._pending_records += (
                    record for record in self._statuses[monitor].records if not record.final
                )
        monitors.newly_cautioned.clear()
        if len(self._statuses) > len(monitors.head.accounts):
            self._statuses = {monitor: self._statuses[monitor] for monitor in monitors.head.accounts}
        monitors.unreported &= (self._postponed | self._rounds.keys()) & monitors.head.accounts.keys()

    def _turns(self) -> Iterator[str]:
        """The monitors that are in a round, over and over, the longest waiting first."""
        monitors = self._monitors
        presents = {
            id(state): monitors.times.present(monitor) for monitor, (state, _) in self._rounds.items()
        }
        while self._rounds:
            yield from read_ahead(
                list(self._rounds),
                monitors.states,
                lambda state: state.to_be_refreshed(presents.get(id(state))),
            )

    def _status(self, monitor: str) -> MonitorStatus:
        monitors, account = self._monitors, self._monitors.head.accounts[monitor]
        state, aside = monitors.states.get(monitor), monitors.aside.get(monitor)
        if state is not None:
            tally, state_bytes = state.tally, state.state_bytes
            # The gauges would show a window of the history, and its alerts, as the present.
            latest = [] if account.is_backfilling else state.latest()
            records = tuple(self._annotated(monitor, record) for record in latest)
        else:
            assert aside is not None
            tally, state_bytes = aside.tally, aside.state_bytes
            records = (self._set_aside_record(monitor, aside.reason, tally.counted),)
        return MonitorStatus(
            records=records,
            watermark=state.watermark if state else None,
            state_bytes=state_bytes,
            counted=tally.counted + tally.handed_on,
            late=tally.late,
            filtered=monitors.head.filtered[monitor],
            overflow=tally.overflow,
            unusable=tally.rejected,
            missed=tally.missed + account.offered - tally.total,
            waited=account.waited,
            input_at=account.input_at,
            lagging_partition=monitors.times.lagging_partition(monitor),
            set_aside=aside.reason if aside else None,
            is_backfilling=account.is_backfilling,
            parts={monitors.routes[monitor].part: tally.counted} if account.link else {},
        )

    def _annotated(self, monitor: str, record: EstimateRecord) -> EstimateRecord:
        """A record with its monitor's cautions. An open window's names any partition that keeps it open."""
        record = self._monitors.cautioned(monitor, record)
        if record.final or (lagging := self._monitors.times.lagging_partition(monitor)) is None:
            return record
        return replace(record, held_back_by=lagging.place, warnings=(*record.warnings, lagging.describe()))

    def _set_aside_record(self, monitor: str, reason: str, counted: int) -> EstimateRecord:
        """The record without figures that stands in for a monitor that is set aside."""
        topology, name = self._monitors.topology, self._monitors.routes[monitor].name
        spec, start, end = topology.monitors[name], None, None
        # Without part 0, the others get no records either.
        part = self._monitors.routes[monitor].part
        subject = f"Part {part} of this monitor" if part else "This monitor"
        if spec.grid is not None:
            present = self._monitors.times.present(monitor)
            pane = spec.grid.pane_of(int(time.time() * 1000) if present is None else present)
            start, end = (format_instant(spec.grid.start_of(at)) for at in (pane + 1 - spec.span, pane + 1))
        return EstimateRecord(
            topology=topology.name,
            monitor=name,
            columns=spec.column_names,
            segment=None,
            window_start=start,
            window_end=end,
            final=False,
            count=0 if spec.window else counted,
            estimator=spec.estimator,
            metric="l2" if spec.estimator == "l2" else "tv",
            distance=None,
            lower=None,
            upper=None,
            exact=False,
            state_bytes=0,
            set_aside=True,
            set_aside_part=part if spec.spread > 1 else None,
            warnings=(f"{subject} is set aside and counts nothing: {reason}",),
        )

    def _warn(self, name: str, status: MonitorStatus, before: MonitorStatus) -> None:
        if status.late > before.late and self._throttle.allows(name):
            log.warning(
                "Records came after their window had closed, and were left out: %d so far for %r. "
                "A longer 'grace' would count them.",
                status.late,
                name,
            )
        if status.lagging_partition and self._throttle.allows(("lagging", status.lagging_partition.place)):
            log.warning("%s", status.lagging_partition.describe())
