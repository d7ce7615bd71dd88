"""The little that is remembered of each table in a partition, and what it tells of the next events.

docs/method/change-streams.md gives the reasons for each rule.
"""

from collections.abc import Callable

import msgspec
import numpy as np

from indep_agent.data.columns import Mask
from indep_agent.records.changes.events import Changes, Phase, Trait
from indep_agent.records.changes.log_positions import Order, order_of
from indep_agent.units import DAY, SECOND

# No connector starts again in less than this.
RESTART = SECOND
# Where blank rows are added, it takes this many blank old rows, and no whole one, to suspect the log.
_MANY_BLANKS = 20

# Says of one of some events whether it could have come before, though its fingerprint is not known.
MayBeForgotten = Callable[[Changes, int], bool]


class TableProgress(msgspec.Struct, array_like=True):
    """How far one table's events have come in the database's log. A worker commits it with the offset.

    A connector that restarts sends events again from further back. Those that rank at or below the last
    event that counted are then repeats. It also tracks the table's snapshots and blank old rows.
    """

    # Of the last streamed event that counted, and how many have counted at that very place.
    order: Order | None = None
    place: int = 0
    ties: int = 0
    # While events are coming again, how many of those at that place have not yet come.
    still_to_come: int = 0
    # The latest times of the streamed events, and of the sending of any.
    made: int = 0
    sent: int = 0
    # Of the last event.
    phase: int | None = None
    # When the latest snapshot row was sent, its place, and whether its snapshot reads counted rows.
    read_at: int | None = None
    snapshot: int = 0
    reads_again: bool = False
    is_incremental: bool = False
    # Which of WHOLE_BEFORE and BLANK_AFTER have been seen, and how many blank old rows.
    seen: int = 0
    blanks: int = 0

    def follow(self, events: Changes, resent: Mask, could_be_forgotten: MayBeForgotten | None) -> None:
        """Take in some of the table's events, adding to their traits.

        `resent` holds those known to have come before. If fingerprints can be forgotten, the events
        are in the order of their sending, and those that came before from further back are added to it.
        """
        edges = (np.flatnonzero(np.diff(events.phases)) + 1).tolist()
        for run in map(slice, [0, *edges], [*edges, len(events)]):
            part = events[run]
            if (phase := int(part.phases[0])) != Phase.STREAMED:
                self._read(part, phase)
            elif could_be_forgotten is not None:
                self._stream(part, resent[run], could_be_forgotten)
            self.phase, self.sent = phase, max(self.sent, int(part.sent.max()))
        self._judge_blanks(events)

    def _stream(self, events: Changes, resent: Mask, could_be_forgotten: MayBeForgotten) -> None:
        made_before = np.maximum.accumulate(np.concatenate([[self.made], events.made[:-1]]))
        follows_a_pause = np.diff(events.sent, prepend=self.sent) >= RESTART
        starts = np.flatnonzero(follows_a_pause & (events.made <= made_before)).tolist()
        for start, stop in zip([0, *starts], [*starts, len(events)], strict=True):
            goes_back = (
                start < stop and follows_a_pause[start] and self._is_behind(events, start, resent[start])
            )
            if goes_back and (resent[start] or could_be_forgotten(events, start)):
                self.still_to_come = self.ties
            while start < stop and self.still_to_come:
                if self._comes_again(events, start):
                    resent[start] = True
                    start += 1
                else:
                    self.still_to_come = 0
            self._advance(events[start:stop], resent[start:stop])

    def _is_behind(self, events: Changes, at: int, is_known: bool) -> bool:
        """Whether an event may be the first that is sent again."""
        order = order_of(events.source_of(at))
        if order is None or self.order is None:
            return False
        return order.could_begin_repeats(self.order, is_older=events.made[at] < self.made, is_known=is_known)

    def _comes_again(self, events: Changes, at: int) -> bool:
        order, reached = order_of(events.source_of(at)), self.order
        if order is None or reached is None or order.log != reached.log or events.made[at] > self.made:
            return False
        self.still_to_come -= order.is_at(reached)
        return order.continues_repeats(reached)

    def _advance(self, events: Changes, resent: Mask) -> None:
        if not len(new := np.flatnonzero(~resent)):
            return
        last, places = int(new[-1]), events.places[new]
        others = np.flatnonzero(places != places[-1])
        earlier = self.ties if not len(others) and self.place == places[-1] else 0
        self.ties = earlier + len(new) - (int(others[-1]) + 1 if len(others) else 0)
        self.order, self.place = order_of(events.source_of(last)), int(places[-1])
        # One wrong clock must not make all that follows look old.
        self.made = min(max(self.made, int(events.made[new].max())), int(events.sent[last]) + DAY)

    def _read(self, rows: Changes, phase: int) -> None:
        self.read_at = max(self.read_at or 0, int(rows.sent.max()))
        self.is_incremental = phase == Phase.INCREMENTAL
        if self.is_incremental:
            rows.traits |= Trait.READ_AGAIN
        if phase in (Phase.INCREMENTAL, Phase.UNMARKED):
            return
        # A dump may hold partitions one after another, so only the times say what came first.
        waits = rows.sent - np.maximum.accumulate(np.concatenate([[self.sent], rows.sent[:-1]]))
        moved = rows.places != np.concatenate([np.array([self.snapshot], np.uint64), rows.places[:-1]])
        begins = (waits >= RESTART) & (moved | (phase == Phase.FIRST))
        begins[0] = self.phase is not None and (begins[0] or (self.phase == Phase.STREAMED and waits[0] > 0))
        self.snapshot = int(rows.places[-1])
        if self.reads_again or begins.any():
            rows.traits[0 if self.reads_again else begins.argmax() :] |= Trait.READ_AGAIN
            self.reads_again = True

    def _judge_blanks(self, events: Changes) -> None:
        traits = events.traits & (Trait.WHOLE_BEFORE | Trait.BLANK_AFTER)
        is_blank = events.traits & Trait.BLANK_BEFORE != 0
        if is_blank.any():
            seen = np.bitwise_or.accumulate(traits) | self.seen
            is_telling = (seen & Trait.BLANK_AFTER == 0) | (self.blanks + is_blank.cumsum() >= _MANY_BLANKS)
            events.traits[is_blank & is_telling & (seen & Trait.WHOLE_BEFORE == 0)] |= Trait.PARTIAL_BEFORE
            self.blanks = min(self.blanks + int(is_blank.sum()), _MANY_BLANKS)
        self.seen |= int(np.bitwise_or.reduce(traits))
