"""Chooses the field that holds the event time, and the window and the grace that suit the records."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Column, Ints
from indep_agent.discovery import clues
from indep_agent.discovery.sample import PARTITION, STAMP, labels_of
from indep_agent.records.dates import possible_orders
from indep_agent.records.files import FileOptions
from indep_agent.records.files.time_columns import TimeSettler
from indep_agent.records.numbers import is_present, to_numbers
from indep_agent.records.times import NO_TIME, to_times
from indep_agent.topology.source import TimeField
from indep_agent.units import DAY, HOUR, SECOND, parse_duration, parse_instant

# Each window, and the records that three in four of them must hold. A day has no rhythm within it to
# learn, so it does with fewer.
WINDOWS = {"1m": 2_000, "5m": 2_000, "15m": 2_000, "1h": 2_000, "1d": 500, "7d": 500, "28d": 0}

_NEARLY_ALL = 0.99
_PLAUSIBLE = (parse_instant("1990-01-01"), parse_instant("2100-01-01"))
_FIRST_LOOK = 200
# Neighbouring rows of a shuffled column are as far apart as any two. In arrival order they are far nearer.
_IN_ORDER = 0.2
_LIFETIME = 15 * 365 * DAY
_GRACES = ("10s", "1m", "5m", "15m", "1h", "3h", "6h", "12h", "1d", "2d", "7d")


@dataclass(frozen=True)
class Clock:
    """Where the rows' times come from: a field, or with None their Kafka timestamps."""

    field: TimeField | None

    def read(self, rows: pa.Table) -> Ints:
        """Each row's time, or NO_TIME."""
        if self.field is None:
            stamps = rows[STAMP].to_numpy()
            return np.where(stamps < 0, NO_TIME, stamps)
        column = labels_of(rows, self.field.field)
        return to_times(column.dictionary.labels, self.field.format, self.field.zone)[column.codes]


class Candidate(NamedTuple):
    """A column of times."""

    field: TimeField
    times: Ints


def as_times(name: str, column: Column, options: FileOptions, *, insist: bool = False) -> Candidate | None:
    """The column as `scan` would read it, or None if it holds no times.

    Raises InputError for dates that may be day first or month first.
    """
    labels = column.dictionary.labels
    present = is_present(labels)
    first = labels.filter(present)[:_FIRST_LOOK]
    is_numeric = not to_numbers(first)[1].any()
    if not len(first) or (
        is_numeric and not insist and not clues.suggests_a_time(name) and not _are_epochs(first)
    ):
        return None
    readable = to_times(first, options.time_format, options.time_zone) != NO_TIME
    if np.mean(readable | [bool(possible_orders(text)) for text in first.to_pylist()]) < 0.9:
        return None
    settler = TimeSettler(TimeField(field=name), "The sample", options)
    if insist or not is_numeric:
        list(settler.hold_until_settled(iter([labels]), lambda piece: piece))
    times = to_times(labels, settler.time.format, settler.time.zone)
    fits = (
        (times > _PLAUSIBLE[0]) & (times < _PLAUSIBLE[1]) if is_numeric and not insist else times != NO_TIME
    )
    if fits[column.codes].sum() < _NEARLY_ALL * present[column.codes].sum() and not insist:
        return None
    return Candidate(settler.time, np.where(fits, times, NO_TIME)[column.codes])


def choose_clock(candidates: Mapping[str, Candidate], rows: pa.Table) -> Clock | None:
    """The time that the rows arrive by. A birth date or a due date is in no such order."""
    in_kafka, scores = STAMP in rows.column_names, {}
    for name, candidate in candidates.items():
        known = candidate.times[candidate.times != NO_TIME]
        # A record without a time would be rejected.
        if len(known) < _NEARLY_ALL * len(rows):
            continue
        # So would one that is far ahead, as a date of delivery is.
        if np.mean(known > time.time() * SECOND + HOUR) > 1 - _NEARLY_ALL:
            continue
        likeness, distinct = clues.event_likeness(name), np.unique(known)
        in_order = _is_in_order(candidate.times, rows)
        if likeness < 0 or not (in_order or (not in_kafka and np.ptp(known) < _LIFETIME)):
            continue
        tick = np.median(np.diff(distinct)) if len(distinct) > 1 else np.inf
        blur = tick + np.mean(lateness(candidate.times, rows)) if in_order else tick
        # Of times that are about as sharp, the name decides.
        scores[name] = (
            not in_order,
            not _is_when_sent(candidate.times, rows),
            np.log10(max(blur, SECOND)) - likeness,
        )
    if scores:
        return Clock(candidates[min(scores, key=scores.__getitem__)].field)
    return Clock(None) if in_kafka else None


def choose_window(times: Ints, scale: float) -> str:
    """The shortest that holds enough records, and is no finer than the times. Each row stands for `scale`."""
    known = times[times != NO_TIME]
    distinct = np.unique(known)
    tick, span = (np.diff(distinct).min(), np.ptp(distinct)) if len(distinct) > 1 else (0, 0)
    for window, enough in WINDOWS.items():
        length = parse_duration(window)
        counts = np.unique(known // length, return_counts=True)[1]
        # The first and the last are cut short by the sample.
        typical = np.quantile(counts[1:-1], 0.25) if len(counts) > 2 else counts.max(initial=0)
        if 0 < span < length <= HOUR:
            # A stream that has only just begun is judged by its rate.
            typical = len(known) * length / span
        if length >= tick and typical * scale >= enough:
            break
    return window


def choose_grace(times: Ints, rows: pa.Table, window: int, default: int) -> tuple[str | None, float]:
    """A grace longer than the default if records need one, and the share that would still be late."""
    known = times != NO_TIME
    if PARTITION not in rows.column_names or not known.any():
        return None, 0
    # How long after its window's end each record's partition had got.
    overdue = lateness(times, rows) - (window - times[known] % window)
    graces = [grace for grace in _GRACES if default < parse_duration(grace) <= max(2 * window, 900 * SECOND)]
    shares = {
        grace: float(np.mean(overdue >= (parse_duration(grace) if grace else default)))
        for grace in [None, *graces]
    }
    best = next(grace for grace, share in shares.items() if share <= min(shares.values()) + 0.001)
    return best, shares[best]


def lateness(times: Ints, rows: pa.Table) -> Ints:
    """For each row with a time, how far it is behind the latest one before it in its partition."""
    late = np.zeros(len(times), np.int64)
    for members in _by_partition(times, rows):
        late[members] = np.maximum.accumulate(times[members]) - times[members]
    return late[times != NO_TIME]


def _by_partition(times: Ints, rows: pa.Table) -> list[Ints]:
    known = np.flatnonzero(times != NO_TIME)
    if PARTITION not in rows.column_names:
        return [known]
    partitions = rows[PARTITION].to_numpy()[known]
    order = np.argsort(partitions, kind="stable")
    return np.split(known[order], np.flatnonzero(np.diff(partitions[order])) + 1)


def _is_in_order(times: Ints, rows: pa.Table) -> bool:
    """Whether rows that are near each other have near times. They are taken some way apart, since the rows
    of one basket or session share even a birth date.
    """
    runs = [times[members][:: max(len(members) // 200, 1)] for members in _by_partition(times, rows)]
    steps, kept = np.concatenate([np.abs(np.diff(run)) for run in runs]), np.concatenate(runs)
    spread = np.abs(np.diff(np.random.default_rng(0).permutation(kept)))
    return bool(len(steps) and spread.mean() and steps.mean() <= _IN_ORDER * spread.mean())


def _is_when_sent(times: Ints, rows: pa.Table) -> bool:
    known = times != NO_TIME
    return STAMP in rows.column_names and bool(
        np.median(np.abs(times - rows[STAMP].to_numpy())[known]) < HOUR
    )


def _are_epochs(labels: pa.StringArray) -> bool:
    """Under a name that says nothing, only milliseconds or finer within a few years are taken for times."""
    numbers = to_numbers(labels)[0]
    return bool(numbers.min() > 1e12 and numbers.max() < 1.1 * numbers.min())
