"""The monitors of one shard: their states and accounts, and which of them have changed."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from operator import methodcaller
from typing import NamedTuple

from msgspec.structs import replace

from indep_agent.errors import StoredFormatError
from indep_agent.monitoring.head import Tally
from indep_agent.monitoring.read_ahead import save_ahead
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output
from indep_agent.monitoring.removal import farewell
from indep_agent.monitoring.segments.spreading import Closing, part_of
from indep_agent.monitoring.silence import Activity
from indep_agent.monitoring.state import MonitorState
from indep_agent.records.cautions import Cautions, warnings_for
from indep_agent.streaming.fold.changelog import Changes, Parts
from indep_agent.streaming.fold.head import MonitorAccount, ShardHead, SpreadLink
from indep_agent.streaming.fold.watermark import MonitorTimes
from indep_agent.streaming.wire.blocks import Route
from indep_agent.streaming.wire.relay import BackfillStatus
from indep_agent.topology import Identity, Monitor, Topology
from indep_agent.units import SECOND, parse_instant

log = logging.getLogger(__name__)

# Of a silence between two blocks, no more than this or one slide counts as waiting for a window.
_LONGEST_WAIT = 60 * SECOND


class SetAsideMonitor(NamedTuple):
    """What is left in memory of a monitor that is set aside. Its last checkpoint stays in the changelog."""

    reason: str
    tally: Tally
    state_bytes: int


class _JustSetAside(Exception):
    """Ends the work in hand on a monitor that has just been set aside."""


class Monitors:
    """Holds the states of a shard's monitors, and keeps one monitor's failure from the others.

    Monitors are named by their route's id. One that has begun has an account in `head`, and is either
    running, in `states`, or stopped, in `aside`. A monitor is set aside when it raises or takes too much
    memory. Its account goes on counting the rows that it misses.

    All work on a state is done within `guarding`, usually through `apply`, which also notes what the next
    checkpoint must store:

        monitors.apply(monitor, lambda state: state.advance(watermark))

    `read_stored` gives the parts of the last checkpoint, from which the monitors are restored at once.
    `between_steps` is called between small steps of work. It may set monitors aside, or raise to stop.
    """

    def __init__(
        self,
        topology: Topology,
        routes: list[Route],
        head: ShardHead,
        read_stored: Callable[[], Parts],
        between_steps: Callable[[], None],
    ) -> None:
        self.topology, self.head = topology, head
        self.routes = {route.id: route for route in routes}
        self.times = MonitorTimes(topology, self.routes, head)
        self.states: dict[str, MonitorState] = {}
        self.aside: dict[str, SetAsideMonitor] = {}
        # The monitors whose estimates or counts may have changed since they were last reported.
        self.unreported: set[str] = set()
        # Those that have a new kind of caution, which their running estimates must show even if unchanged.
        self.newly_cautioned: set[str] = set()
        # The unpublished records of dropped monitors, and the ends of their alerts. These must be published
        # before the checkpoint that deletes the monitors' state.
        self.last_outputs: list[Output] = []
        # What `judge_silence` was last given for each monitor, which part 0 relays to the others.
        self.activities: dict[str, Mapping[str | None, Activity]] = {}
        self._read_stored, self._between_steps = read_stored, between_steps
        self._at_work: str | None = None
        self._unsaved: set[str] = set()
        self._dropped: set[str] = set()
        self._restore_all(read_stored())

    @property
    def has_unsaved(self) -> bool:
        """Whether any monitor has changed, or been dropped, since `take_changes`."""
        return bool(self._dropped or self._unsaved)

    def spec(self, monitor: str) -> Monitor:
        """What the topology says of a monitor."""
        return self.topology.monitors[self.routes[monitor].name]

    def with_outputs(self) -> dict[str, MonitorState]:
        """The monitors that have closed windows or alerts to publish."""
        states = ((monitor, self.states.get(monitor)) for monitor in sorted(self.unreported))
        return {monitor: state for monitor, state in states if state and state.outbox}

    def begin(
        self, monitor: str, since: int | None, link: SpreadLink | None, backfill: BackfillStatus | None
    ) -> None:
        """Give a monitor an empty state."""
        self.head.filtered[monitor] = 0
        self.head.accounts[monitor] = MonitorAccount(knows_types=True, link=link, backfill=backfill)
        self.states[monitor] = self._empty_state(monitor, since)
        self.close_due_windows(monitor)
        self.mark_changed(monitor)

    def drop(self, monitor: str) -> None:
        """Delete a monitor's state, and add what it has yet to publish to `last_outputs`."""
        if self.aside.pop(monitor, None) is None:
            self.last_outputs += self.states.pop(monitor).farewell()
        else:
            self.last_outputs += farewell(self._read_stored().get(monitor, {}))
        del self.head.filtered[monitor], self.head.accounts[monitor]
        self._dropped.add(monitor)
        self.unreported.discard(monitor)
        self._unsaved.discard(monitor)

    def apply(self, monitor: str, change: Callable[[MonitorState], None]) -> None:
        """Change a monitor's state, unless it is set aside. Any window that this closes gets its cautions."""
        if (state := self.states.get(monitor)) is None:
            return
        with self.guarding(monitor):
            unpublished, closings = len(state.outbox), state.dispatch.closings
            change(state)
            has_closed = any(isinstance(output, EstimateRecord) for output in state.outbox[unpublished:])
            if has_closed or state.dispatch.closings > closings:
                self.head.accounts[monitor].waited = 0
                state.outbox[unpublished:] = [
                    self.cautioned(monitor, output) if isinstance(output, EstimateRecord) else output
                    for output in state.outbox[unpublished:]
                ]
            if (backfill := self.head.accounts[monitor].backfill) is not None:
                grace = self.spec(monitor).grace_period
                state.outbox[unpublished:] = [
                    _marked(output, backfill, grace)
                    for output in state.outbox[unpublished:]
                    if backfill.is_done or not is_stale_alert(output)
                ]
            self.unreported.add(monitor)
            if state.changed:
                self._unsaved.add(monitor)

    def close_due_windows(self, monitor: str) -> None:
        """Close what the watermark allows. Called after any change, so a restore finds nothing to close."""
        if (watermark := self.times.watermark(monitor)) is not None:
            self.apply(monitor, methodcaller("advance", watermark))

    def judge_silence(self, monitor: str, activities: Mapping[str | None, Activity]) -> None:
        """Have a monitor, or a part of one, judge the silence of the sources whose segments it holds."""
        if not activities or (state := self.states.get(monitor)) is None:
            return
        self.activities[monitor] = activities
        part, parts = self.routes[monitor].part, self.spec(monitor).spread
        own = {segment: each for segment, each in activities.items() if part_of(segment, parts) == part}
        with self.guarding(monitor):
            state.judge_silence(own, self.topology.idle_after)
            if state.changed:
                self.mark_changed(monitor)

    def accept(self, names: tuple[str, ...], segment: str | None, alerts: frozenset[str] | None) -> None:
        """Have the monitors with these names, in all their parts, take what is firing as the new normal."""
        for monitor in [each for each in self.states if self.routes[each].name in names]:
            with self.guarding(monitor):
                self.states[monitor].accept(segment, alerts)
                self.mark_changed(monitor)

    def note_input(self, monitor: str, rows: int, now: int) -> None:
        """Enter in a monitor's account that it was offered rows, which it must then tally."""
        account = self.head.accounts[monitor]
        account.offered += rows
        if slide := self.spec(monitor).pane_length:
            account.note_input(now, max(slide, _LONGEST_WAIT))
        self.mark_changed(monitor)

    def set_cautions(self, monitor: str, cautions: Cautions) -> None:
        """Replace what a monitor's records are to warn of."""
        account = self.head.accounts[monitor]
        if cautions.keys() - account.cautions.keys():
            self.newly_cautioned.add(monitor)
        account.cautions = cautions

    def cautioned(self, monitor: str, record: EstimateRecord) -> EstimateRecord:
        """A record with the warnings that its monitor's input has given cause for."""
        if not (cautions := self.head.accounts[monitor].cautions):
            return record
        warnings = warnings_for(cautions, record.window_start, record.window_end)
        return replace(record, warnings=(*record.warnings, *warnings))

    def mark_changed(self, monitor: str) -> None:
        """Note that a monitor needs a checkpoint, and a new report."""
        self.unreported.add(monitor)
        self._unsaved.add(monitor)

    def take_changes(self) -> tuple[Changes, set[str]]:
        """The parts that have changed since the last call, and the monitors that were dropped meanwhile."""
        changes: Changes = {}
        unsaved = sorted(self._unsaved & self.states.keys())
        save_ahead(self.states[monitor] for monitor in unsaved)
        for monitor in unsaved:
            with self.guarding(monitor):
                if parts := self.states[monitor].changes():
                    changes[monitor] = parts
        self.unreported |= self._unsaved
        dropped, self._dropped, self._unsaved = self._dropped, set(), set()
        return changes, dropped

    @contextmanager
    def guarding(self, monitor: str) -> Iterator[None]:
        """Work on one monitor. If that fails, its state may be half changed, and it is set aside."""
        outer, self._at_work = self._at_work, monitor
        try:
            yield
        except StoredFormatError:
            raise
        except Exception as error:
            if monitor not in self.aside:
                self.set_aside(monitor, f"it failed with {type(error).__name__}: {str(error)[:200]}", error)
        finally:
            self._at_work = outer

    def set_aside(self, monitor: str, reason: str, error: Exception | None = None) -> None:
        """Stop a monitor and free its memory. It goes on from its last checkpoint when next loaded."""
        state = self.states.pop(monitor, None)
        tally, state_bytes = (state.saved_tally, state.state_bytes) if state else (Tally(), 0)
        self.aside[monitor] = SetAsideMonitor(reason, tally, state_bytes)
        if state is not None:
            state.discard()
        self.unreported.add(monitor)
        log.error(
            "The monitor %r is set aside, and the others go on: %s Its state is kept for the next start.",
            self.routes[monitor].name,
            reason if reason.endswith(".") else f"{reason}.",
            exc_info=error,
        )

    def _after_a_step(self) -> None:
        self._between_steps()
        if self._at_work in self.aside:
            raise _JustSetAside

    def _restore_all(self, stored: Parts) -> None:
        """Restore the monitors that the topology still has, and drop the others."""
        head = self.head
        self._dropped = stored.keys() - self.routes.keys()
        for monitor in sorted(self._dropped):
            self.last_outputs += farewell(stored[monitor])
        if self._dropped:
            log.info("Deleting the state of %d monitors that were removed or changed.", len(self._dropped))
        # One with an account and no parts was set aside before its first checkpoint.
        kept = [monitor for monitor in self.routes if monitor in stored or monitor in head.accounts]
        head.filtered = {monitor: head.filtered[monitor] for monitor in kept}
        head.accounts = {monitor: head.accounts.get(monitor) or MonitorAccount() for monitor in kept}
        for monitor in kept:
            self._restore(monitor, stored.pop(monitor, {}))

    def _restore(self, monitor: str, parts: Mapping[str, bytes]) -> None:
        route, account = self.routes[monitor], self.head.accounts[monitor]
        self.unreported.add(monitor)
        with self.guarding(monitor):
            if parts:
                state = MonitorState.restore(
                    route.name,
                    self.spec(monitor),
                    parts,
                    identity=self._identity(monitor),
                    parts=len(route.followers) + 1,
                    between_steps=self._after_a_step,
                )
            else:
                state = self._empty_state(monitor, since=account.input_at)
                self.mark_changed(monitor)
            self.states[monitor] = state
            if account.offered > state.tally.total:
                state.miss(account.offered - state.tally.total, self.times.present(monitor))
            if state.changed:
                self.mark_changed(monitor)
            account.offered = state.tally.total
        # A monitor that was set aside has windows to close. A later part of a spread monitor has no
        # watermark of its own, and goes by the last order of part 0.
        self.close_due_windows(monitor)
        if account.link is not None and (through := account.link.closed) is not None:
            self.apply(monitor, lambda state: state.follow(Closing(through, state.losses)))

    def _identity(self, monitor: str) -> Identity:
        """What a monitor's alert ids are made from.

        A monitor that is removed and comes back raises the same alerts in its history again. They need new
        ids, or they would be taken for repeats of those that have ended.
        """
        identity = self.topology.identity(self.routes[monitor].name)
        backfill = self.head.accounts[monitor].backfill
        return (
            identity._replace(fingerprint=f"{identity.fingerprint} {backfill.id}") if backfill else identity
        )

    def _empty_state(self, monitor: str, since: int | None) -> MonitorState:
        route = self.routes[monitor]
        return MonitorState(
            route.name,
            self.spec(monitor),
            identity=self._identity(monitor),
            since=since,
            parts=len(route.followers) + 1,
            between_steps=self._after_a_step,
        )


def is_stale_alert(output: Output) -> bool:
    """Whether it says that a monitor counts nothing.

    No later window would show that such an alert of the history still holds, so a backfill keeps them back.
    """
    return isinstance(output, AlertEvent) and output.kind == "stale"


def _marked(output: Output, backfill: BackfillStatus, grace: int) -> Output:
    """A closed window or an alert, with `backfill` set if it comes of the history alone."""
    if output.window_end is not None and backfill.covers(parse_instant(output.window_end) + grace):
        return replace(output, backfill=True)
    return output
