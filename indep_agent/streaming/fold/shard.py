"""A shard: the monitors routed to one partition of the updates topic.

Its state is a function of that partition's blocks alone. No clock and no other worker has a say, so whoever
folds the same blocks again closes the same windows with the same contents. The one exception is a monitor
that is set aside, which misses the blocks from its last checkpoint until the shard is next loaded.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from msgspec.structs import replace

from indep_agent.errors import InputError, StoredFormatError
from indep_agent.monitoring.read_ahead import save_ahead
from indep_agent.monitoring.record import EstimateRecord
from indep_agent.monitoring.removal import farewell
from indep_agent.monitoring.state import MonitorState, Tally
from indep_agent.records.cautions import Cautions, warnings_for
from indep_agent.status import Holdup
from indep_agent.streaming.fold.changelog import Changelog, Changes, Checkpoint
from indep_agent.streaming.fold.head import Account, Head, Link
from indep_agent.streaming.fold.intake import Folded, Intake
from indep_agent.streaming.fold.spread import Spread
from indep_agent.streaming.wire.acceptance import Acceptance
from indep_agent.streaming.wire.blocks import Block, Route, clock_of
from indep_agent.streaming.wire.framing import unseal
from indep_agent.streaming.wire.relay import Relay, Standing
from indep_agent.topology import Topology
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

# Of a silence between two blocks, no more than this or one slide counts as waiting for a window.
_LONGEST_WAIT = 60 * SECOND


class Aside(NamedTuple):
    """What is left in memory of a monitor that is set aside. Its last checkpoint stays in the changelog."""

    reason: str
    tally: Tally
    state_bytes: int


class _Dismissed(Exception):
    """Ends the work in hand on a monitor that has just been set aside."""


class Shard:
    """Holds its monitors' states and accounts, and keeps one monitor's failure from the others.

    `heed` is called between small steps of work. It may set monitors aside, or raise to end the work.
    """

    def __init__(
        self,
        topology: Topology,
        routes: list[Route],
        changelog: Changelog,
        shard_count: int,
        heed: Callable[[], None] = lambda: None,
    ) -> None:
        self.topology = topology
        self.routes = {route.id: route for route in routes}
        self._heed = heed
        self.changelog = changelog
        self.head = head = changelog.head or Head(shard_count)
        if head.shard_count != shard_count:
            raise InputError(
                f"The state was written for {head.shard_count} shards, and the topics now have "
                f"{shard_count} partitions. 'indep-agent reset' starts the topology afresh."
            )
        if head.clock != (clock := clock_of(topology)):
            head.clock, head.watermarks, head.presents = clock, {}, {}
            head.progress.forget_times()
        self.states: dict[str, MonitorState] = {}
        self.aside: dict[str, Aside] = {}
        self._at_work: str | None = None
        self._unsaved_monitors: set[str] = set()
        # The monitors whose estimates or counts may have changed since they were last asked for.
        self.touched: set[str] = set()
        # Those that have a new kind of caution, which their running estimates must show even if unchanged.
        self.newly_cautioned: set[str] = set()
        self.saved_block = head.next_block
        self.unsaved_bytes = 0
        self._intake, self.spread = Intake(self), Spread(self)
        parts = changelog.read()
        self._dropped = parts.keys() - self.routes.keys()
        # What dropped monitors still owe, to be published before the checkpoint that deletes their state.
        self.farewells = [output for monitor in sorted(self._dropped) for output in farewell(parts[monitor])]
        if self._dropped:
            log.info("Deleting the state of %d monitors that were removed or changed.", len(self._dropped))
        # One with an account and no parts was set aside before its first checkpoint.
        kept = [monitor for monitor in self.routes if monitor in parts or monitor in head.accounts]
        head.filtered = {monitor: head.filtered[monitor] for monitor in kept}
        head.accounts = {monitor: head.accounts.get(monitor) or Account() for monitor in kept}
        for monitor in kept:
            self._restore(monitor, parts.pop(monitor, {}))

    @property
    def has_unsaved(self) -> bool:
        """Whether a checkpoint would write anything new."""
        return bool(self._dropped or self._unsaved_monitors) or self.saved_block != self.head.next_block

    def fold(self, value: bytes) -> Folded:
        """Take in the block at `head.next_block`, or the request or relay that stands in its place."""
        folded = Folded(0, 0)
        if (request := Acceptance.in_value(value)) is not None:
            self._accept(request)
        elif (relay := Relay.in_value(value)) is not None:
            self.spread.obey(relay)
        else:
            folded = self._intake.fold(unseal("block", value, Block))
        self.head.next_block += 1
        self.unsaved_bytes += len(value)
        return folded

    def mark_changed(self, monitor: str) -> None:
        """Note that a monitor needs a checkpoint."""
        self.touched.add(monitor)
        self._unsaved_monitors.add(monitor)

    def checkpoint(self) -> Checkpoint:
        """The writes that store all that has changed. The shard takes them for done."""
        changes: Changes = {}
        unsaved = sorted(self._unsaved_monitors & self.states.keys())
        save_ahead(self.states[monitor] for monitor in unsaved)
        for monitor in unsaved:
            with self.guarding(monitor):
                if parts := self.states[monitor].changes():
                    changes[monitor] = parts
        checkpoint = self.changelog.checkpoint(self.head, changes, self._dropped)
        self.touched |= self._unsaved_monitors
        self._dropped, self._unsaved_monitors, self.unsaved_bytes = set(), set(), 0
        return checkpoint

    def present(self, monitor: str) -> int | None:
        """The event time of the monitor's leading partition."""
        standing = self._standing(monitor)
        return standing.present if standing else self._intake.present(monitor)

    def holdup(self, monitor: str) -> Holdup | None:
        """The partition whose clock keeps several of the monitor's windows open, if there is one."""
        standing = self._standing(monitor)
        if standing is None:
            return self._intake.holdup(monitor)
        return Holdup(*standing.lagging_partition) if standing.lagging_partition else None

    def cautioned(self, monitor: str, record: EstimateRecord) -> EstimateRecord:
        """A record with the warnings that its monitor's input has given cause for."""
        if not (cautions := self.head.accounts[monitor].cautions):
            return record
        warnings = warnings_for(cautions, record.window_start, record.window_end)
        return replace(record, warnings=(*record.warnings, *warnings))

    def set_cautions(self, monitor: str, cautions: Cautions) -> None:
        """Replace what a monitor's records are to warn of."""
        account = self.head.accounts[monitor]
        if cautions.keys() - account.cautions.keys():
            self.newly_cautioned.add(monitor)
        account.cautions = cautions

    def note_input(self, monitor: str, rows: int, now: int) -> None:
        """Enter in a monitor's account that it was offered rows, which it must then tally."""
        account = self.head.accounts[monitor]
        account.offered += rows
        if slide := self.topology.monitors[self.routes[monitor].name].pane_length:
            account.note_input(now, max(slide, _LONGEST_WAIT))
        self.mark_changed(monitor)

    def apply(self, monitor: str, change: Callable[[MonitorState], None]) -> None:
        """Change a monitor's state, unless it is set aside, and see to any window that this closes."""
        if (state := self.states.get(monitor)) is None:
            return
        with self.guarding(monitor):
            unpublished, closings = len(state.outbox), state.dispatch.closings
            change(state)
            if len(state.outbox) > unpublished or state.dispatch.closings > closings:
                self.head.accounts[monitor].waited = 0
                state.outbox[unpublished:] = [
                    self.cautioned(monitor, output) if isinstance(output, EstimateRecord) else output
                    for output in state.outbox[unpublished:]
                ]
            self.touched.add(monitor)
            if state.changed:
                self._unsaved_monitors.add(monitor)

    def begin(self, monitor: str, since: int | None, link: Link | None) -> None:
        """Give a monitor an empty state."""
        self.head.filtered[monitor], self.head.accounts[monitor] = 0, Account(knows_types=True, link=link)
        self.states[monitor] = self._empty_state(monitor, since)
        self._intake.advance(monitor)
        self.mark_changed(monitor)

    def drop(self, monitor: str) -> None:
        """Delete a monitor's state, and queue what it still owes."""
        if self.aside.pop(monitor, None) is None:
            self.farewells += self.states.pop(monitor).farewell()
        else:
            self.farewells += farewell(self.changelog.read().get(monitor, {}))
        del self.head.filtered[monitor], self.head.accounts[monitor]
        self._dropped.add(monitor)
        self.touched.discard(monitor)
        self._unsaved_monitors.discard(monitor)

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
        self.aside[monitor] = Aside(
            reason, *((state.saved_tally, state.state_bytes) if state else (Tally(), 0))
        )
        if state is not None:
            state.discard()
        self.touched.add(monitor)
        log.error(
            "The monitor %r is set aside, and the others go on: %s Its state is kept for the next start.",
            self.routes[monitor].name,
            reason if reason.endswith(".") else f"{reason}.",
            exc_info=error,
        )

    def _standing(self, monitor: str) -> Standing | None:
        """What a later part of a spread monitor last heard from part 0."""
        account = self.head.accounts.get(monitor)
        return account.link.standing if account and account.link else None

    def _between_steps(self) -> None:
        self._heed()
        if self._at_work in self.aside:
            raise _Dismissed

    def _restore(self, monitor: str, parts: dict[str, bytes]) -> None:
        name, account = self.routes[monitor].name, self.head.accounts[monitor]
        self.touched.add(monitor)
        with self.guarding(monitor):
            if parts:
                spec, identity = self.topology.monitors[name], self.topology.identity(name)
                state = MonitorState.restore(
                    name,
                    spec,
                    parts,
                    identity=identity,
                    parts=len(self.routes[monitor].followers) + 1,
                    heed=self._between_steps,
                )
            else:
                state = self._empty_state(monitor, since=account.input_at)
                self.mark_changed(monitor)
            self.states[monitor] = state
            if account.offered > state.tally.total:
                state.miss(account.offered - state.tally.total, self.present(monitor))
                self.mark_changed(monitor)
            account.offered = state.tally.total
        self._intake.advance(monitor)
        self.spread.catch_up(monitor)

    def _accept(self, request: Acceptance) -> None:
        for monitor in [each for each in self.states if self.routes[each].name in request.monitors]:
            with self.guarding(monitor):
                self.states[monitor].accept(request.segment)
                self.mark_changed(monitor)

    def _empty_state(self, monitor: str, since: int | None) -> MonitorState:
        name = self.routes[monitor].name
        spec, identity = self.topology.monitors[name], self.topology.identity(name)
        return MonitorState(
            name,
            spec,
            identity=identity,
            since=since,
            parts=len(self.routes[monitor].followers) + 1,
            heed=self._between_steps,
        )
