"""Telling which events of a change stream have come before.

An event is known again by its fingerprint, or else by how far its table had come.
docs/method/change-streams.md gives the reasons for each rule.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Hashes, Ints, Mask
from indep_agent.records.batch import Batch
from indep_agent.records.changes.events import Changes, Phase
from indep_agent.records.changes.log_positions import combined
from indep_agent.records.changes.progress import RESTART, MayBeForgotten, TableProgress

# A worker knows the fingerprints of so many of a partition's latest records.
RECENT_RECORDS = 20_000
_MAX_TABLES = 1000


class _TiedEvents(NamedTuple):
    """A table's latest events, which share a position and were sent together."""

    moment: int
    sent: int
    contents: Hashes
    stamps: Ints


_NO_TIE = _TiedEvents(0, 0, np.empty(0, np.uint64), np.empty(0, np.int64))


class _RecentEvents(NamedTuple):
    """What a worker remembers of each of a partition's latest events."""

    fingerprints: Hashes
    offsets: Ints
    tables: Hashes
    made: Ints


class _Fingerprinter:
    """Equal events that are sent together at one position, as COPY's rows can be, are numbered apart."""

    def __init__(self) -> None:
        self._ties: dict[int, _TiedEvents] = {}

    def fingerprints(self, changes: Changes) -> Hashes:
        """One for each event, or 0 for a snapshot's row and for an event with no position."""
        found = np.zeros(len(changes), np.uint64)
        placed = np.flatnonzero((changes.phases == Phase.STREAMED) & (changes.places != 0))
        for table, members in groups_of(changes.tables[placed]):
            found[placed[members]] = self._of_table(table, changes, placed[members])
        return found

    def _of_table(self, table: int, changes: Changes, events: Ints) -> Hashes:
        moments = combined(changes.places[events], changes.made[events].view(np.uint64)) ^ np.uint64(table)
        sent, open_tie = changes.sent[events], self._ties.pop(table, _NO_TIE)
        is_tied = moments == np.concatenate([np.array([open_tie.moment], np.uint64), moments[:-1]])
        is_tied &= np.abs(np.diff(sent, prepend=open_tie.sent)) < RESTART
        contents = np.concatenate([open_tie.contents, changes.contents[events]])
        ties = np.concatenate([np.zeros(len(open_tie.contents), np.int64), (~is_tied).cumsum()])
        stamps = np.concatenate([open_tie.stamps, changes.stamps[events]])
        last = slice(max(int(ties.searchsorted(ties[-1])), len(ties) - RECENT_RECORDS), None)
        self._ties[table] = _TiedEvents(
            int(moments[-1]), int(sent[-1]), contents[last].copy(), stamps[last].copy()
        )
        if len(self._ties) > _MAX_TABLES:
            del self._ties[next(iter(self._ties))]
        if is_tied.any():
            contents = contents + _numbers(combined(ties.view(np.uint64), contents), stamps).view(np.uint64)
        return combined(moments, contents[-len(events) :]) | np.uint64(1)


class PartitionRepeatFinder:
    """Finds the repeats in one partition. Its verdicts depend on no batch's bounds, and on no reader.

    `progress` holds each table's at the offset where it begins. First `recall` the records before that.
    """

    def __init__(self, progress: dict[int, TableProgress] | None = None) -> None:
        self.progress = {} if progress is None else progress
        self._fingerprinter = _Fingerprinter()
        digests, numbers = np.empty(0, np.uint64), np.empty(0, np.int64)
        self._recent = _RecentEvents(digests, numbers, digests, numbers)

    def recall(self, changes: Changes, offsets: Ints) -> Mask:
        """Remember events, and say which equal a recent one."""
        own = self._fingerprinter.fingerprints(changes)
        known = np.flatnonzero(own)
        first = self._recent.offsets.searchsorted(offsets[:1].max(initial=0) - RECENT_RECORDS)
        new = (own, offsets, changes.tables, changes.made)
        self._recent = _RecentEvents._make(
            np.concatenate([old[first:], each[known]]) for old, each in zip(self._recent, new, strict=True)
        )
        later, earlier = _equal_pairs(self._recent.fingerprints)
        places = self._recent.offsets
        near = later[places[later] - places[earlier] <= RECENT_RECORDS] - (len(places) - len(known))
        resent = np.zeros(len(changes), bool)
        resent[known[near[near >= 0]]] = True
        return resent

    def find_repeats(self, changes: Changes, offsets: Ints) -> Mask:
        """Which of the next events have come before. Adds to their traits."""
        resent = self.recall(changes, offsets)

        def could_be_forgotten(events: Changes, at: int) -> bool:
            offset = offsets[changes.positions.searchsorted(events.positions[at])]
            recent = self._recent
            reach = slice(*recent.offsets.searchsorted([offset - RECENT_RECORDS, offset]))
            made = recent.made[reach][recent.tables[reach] == events.tables[at]]
            return bool(offset > RECENT_RECORDS and (events.made[at] <= made[:1]).all())

        _follow(self.progress, changes, resent, could_be_forgotten)
        return resent


class HistoryRepeatFinder:
    """Finds the repeats in a whole history, whose partitions may be mixed. It keeps 8 bytes an event."""

    def __init__(self) -> None:
        self._progress: dict[int, TableProgress] = {}
        self._fingerprinter = _Fingerprinter()
        # Each sorted, and over twice as long as the next.
        self._levels: list[Hashes] = []

    def find_repeats(self, changes: Changes) -> Mask:
        """Which of the next events have come before. Adds to their traits."""
        own = self._fingerprinter.fingerprints(changes)
        distinct, firsts = np.unique(own, return_index=True)
        is_new = distinct != 0
        for level in self._levels:
            is_new &= level[np.minimum(level.searchsorted(distinct), len(level) - 1)] != distinct
        resent = own != 0
        resent[firsts[is_new]] = False
        if len(level := distinct[is_new]):
            while self._levels and len(self._levels[-1]) <= 2 * len(level):
                level = np.concatenate([self._levels.pop(), level])
                level.sort(kind="stable")
            self._levels.append(level)
        _follow(self._progress, changes, resent, None)
        return resent


def without_repeats(batch: Batch, is_repeat: Mask) -> Batch:
    """The batch less each record all of whose events are repeats. `is_repeat` has an entry for each event."""
    if batch.changes is None or not is_repeat.any():
        return batch
    is_gone = np.zeros(batch.records, bool)
    is_gone[batch.changes.positions[is_repeat]] = True
    is_gone[batch.changes.positions[~is_repeat]] = False
    return batch.without(is_gone)


def groups_of(values: Hashes | Ints) -> Iterator[tuple[int, Ints]]:
    """Each distinct value, and the places that have it, in order."""
    order = values.argsort(kind="stable")
    edges = np.flatnonzero(np.diff(values[order])) + 1
    return ((int(values[members[0]]), members) for members in np.split(order, edges) if len(members))


def _follow(
    progress: dict[int, TableProgress],
    changes: Changes,
    resent: Mask,
    could_be_forgotten: MayBeForgotten | None,
) -> None:
    # Events are in order only within one log, so a table has a progress for each.
    for table, members in groups_of(changes.tables + changes.threads):
        events, own = changes[members], resent[members]
        progress.setdefault(table, TableProgress()).follow(events, own, could_be_forgotten)
        changes.traits[members], resent[members] = events.traits, own
    if len(progress) > _MAX_TABLES:
        for table in sorted(progress, key=lambda table: progress[table].sent)[:-_MAX_TABLES]:
            del progress[table]


def _equal_pairs(values: Hashes) -> tuple[Ints, Ints]:
    """The place of each value that an earlier one equals, and that of the nearest such."""
    if np.diff(np.sort(values)).all():
        return np.empty(0, np.int64), np.empty(0, np.int64)
    order = values.argsort(kind="stable")
    equal = np.flatnonzero(np.diff(values[order]) == 0)
    return order[equal + 1], order[equal]


def _numbers(values: Hashes, stamps: Ints) -> Ints:
    """For each value, how many before it are equal to it. One with the stamp of an equal one is that one."""
    identities = np.where(stamps > 0, stamps, -np.arange(len(stamps))).view(np.uint64)
    _, firsts, originals = np.unique(combined(values, identities), True, True)
    order = np.sort(firsts)
    numbers = np.zeros(len(values), np.int64)
    numbers[order] = _occurrences(values[order])
    return numbers[firsts[originals]]


def _occurrences(values: Hashes) -> Ints:
    """For each value, how many before it are equal to it."""
    counts = np.zeros(len(values), np.int64)
    if not np.diff(np.sort(values)).all():
        order = values.argsort(kind="stable")
        ranked = values[order]
        counts[order] = np.arange(len(values)) - ranked.searchsorted(ranked)
    return counts
