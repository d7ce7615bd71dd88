"""Converts versions 1 and 2 of the references' parts to today's. They held only the table signal.

Version 1 had kept windows, in a form of their own. Version 2 added a baseline, whose history had a fixed
order of columns, and whose rhythm had a part for each hour of the day or week that differed from the rest.
"""

from collections.abc import Callable, Iterator, Mapping

import msgspec
import numpy as np

from indep_agent.monitoring.drift import stored
from indep_agent.monitoring.drift.rhythm import CALM, MAX_REGIMES, MAX_VISITS, REGIME_CELLS, Clock
from indep_agent.monitoring.drift.signal import Departure
from indep_agent.monitoring.drift.stored import Array, StoredCells
from indep_agent.monitoring.signals.table.pool import Pool
from indep_agent.monitoring.signals.table.stored import (
    StoredAxis,
    StoredPool,
    StoredProfile,
    StoredTie,
    load_pool,
    store_pool,
)
from indep_agent.units import DAY, HOUR

_SLOT = "rhythm."
_HISTORY = (
    *("all_cells", "one_cell", "loosening", "tightening", "swap", "reroute", "missing"),
    *("running_value", "running_loosening", "running_swap", "strength", "misfit"),
    *(f"column {at}" for at in range(8)),
)


class _Axis1(msgspec.Struct):
    hashes: bytes
    labels: list[str | None]
    counts: bytes
    complete: bool


class Window1(msgspec.Struct):
    """A kept window."""

    start: int
    end: int
    count: int
    excess: float
    noise_floor: float
    sketch_error: float
    axes: list[_Axis1]
    cells: bytes
    counts: list[int]
    scale: float
    doubt: float
    agreement: float | None = None
    agreement_error: float = 0.0


class _Spreads2(msgspec.Struct):
    squares: StoredCells
    windows: StoredCells


class _Model2(msgspec.Struct):
    pool: StoredPool | None
    spreads: _Spreads2
    history: Array
    trail: StoredCells


class _Update2(msgspec.Struct):
    window: StoredPool | None
    squares: StoredCells
    history: Array


class _Visit2(msgspec.Struct):
    """The windows of the slot that the last window was in."""

    number: int
    pool: StoredPool
    disturbed_since: int | None


class Baseline2(msgspec.Struct):
    """A baseline."""

    learner: _Model2
    waiting: list[_Update2]
    understudy: _Model2 | None
    visit: _Visit2 | None
    taken_until: int | None
    accepted_at: int | None
    doubtful: int = 0
    early_alerts: int = 0
    lurches: int = 0
    is_in_a_rhythm: bool = False
    # A change that was accepted in a rhythm's hours, and that their slots had yet to learn.
    accepted: StoredPool | None = None


class _Candidate2(msgspec.Struct):
    pool: StoredPool
    credit: float
    disturbed_since: int | None
    # For each day of the week, the end of the last calm visit that it predicted well.
    confirmed: list[int | None]


class Slot2(msgspec.Struct):
    """One hour of the day or of the week."""

    trusted: _Candidate2 | None
    trial: _Candidate2 | None


# A pool, and its visits as their time, their alert or CALM, and whether they are proof.
_Seen = tuple[StoredPool, list[tuple[int, int, bool]]]


def upgraded(
    parts: Mapping[str, bytes], clock: Clock, compare: Callable[[Pool, Pool], Departure[Pool]]
) -> dict[str, bytes]:
    """The parts in today's format."""
    new = {name: part for name, part in parts.items() if not name.startswith(_SLOT)}
    for name, part in parts.items():
        if part[:1] in (b"\x01", b"\x02") and name.startswith(stored.WINDOW):
            new[name] = stored.dump(_window(stored.load(part, Window1)))
        elif part[:1] == b"\x02" and name == stored.BASELINE:
            old = stored.load(part, Baseline2)
            new[name] = stored.dump(_baseline(old))
            slots = {
                name: stored.load(parts[name], Slot2) for name in sorted(parts) if name.startswith(_SLOT)
            }
            new |= _rhythm(old, slots, clock, compare)
    return new


def _window(old: Window1) -> StoredPool:
    axes = [
        StoredAxis(
            Array("<u8", (len(a.labels),), a.hashes),
            a.labels,
            Array("<f8", (len(a.labels),), a.counts),
            a.complete,
        )
        for a in old.axes
    ]
    cells = Array.of(np.frombuffer(old.cells, "<u2").astype(np.int64).reshape(-1, len(axes)))
    profile = StoredProfile(
        old.count, axes, cells, Array.of(np.array(old.counts, float)), old.scale, old.doubt
    )
    tie = StoredTie(
        old.count, old.excess, old.noise_floor, old.sketch_error, old.agreement, old.agreement_error
    )
    return StoredPool(old.start, old.end, profile, [tie])


def _baseline(old: Baseline2) -> stored.StoredBaseline:
    def raw(pool: StoredPool | None) -> msgspec.Raw:
        return msgspec.Raw(msgspec.msgpack.encode(pool, order="deterministic"))

    def model(own: _Model2) -> stored.StoredModel:
        names = list(_HISTORY[: own.history.shape[1]])
        noise = own.spreads
        return stored.StoredModel(raw(own.pool), noise.squares, noise.windows, own.trail, own.history, names)

    def update(own: _Update2) -> stored.StoredUpdate:
        figures = list(zip(_HISTORY, own.history.numbers().tolist(), strict=False))
        return stored.StoredUpdate(raw(own.window), own.squares, figures)

    return stored.StoredBaseline(
        model=model(old.learner),
        quarantine=list(map(update, old.waiting)),
        candidate=model(old.understudy) if old.understudy else None,
        taken_until=old.taken_until,
        borderline_in_a_row=old.doubtful,
        early_alerts=old.early_alerts,
        jumps=old.lurches,
        is_in_a_rhythm=old.is_in_a_rhythm,
    )


def _rhythm(
    old: Baseline2, slots: Mapping[str, Slot2], clock: Clock, compare: Callable[[Pool, Pool], Departure[Pool]]
) -> dict[str, bytes]:
    """Slots with like pools become one regime, with visits that make it expected where they were trusted."""
    if old.taken_until is None:
        return {}
    width = HOUR if clock.step < DAY else DAY
    now = clock.reading(old.taken_until - clock.window, old.taken_until)
    pools: list[Pool] = []
    visits = []
    for stored_pool, times in _seen(old, slots, now, width):
        pool = load_pool(stored_pool).trimmed(REGIME_CELLS)
        departures = [compare(pool, each) for each in pools]
        number = min(range(len(pools)), key=lambda at: departures[at].misfit, default=None)
        if number is None or (departures[number].is_real and len(pools) < MAX_REGIMES):
            number = len(pools)
            pools.append(pool)
        visits += [[number, start, start + width, alert, is_proof] for start, alert, is_proof in times]
    table = np.array(sorted(visits, key=lambda visit: visit[1])[-MAX_VISITS:], np.int64).reshape(-1, 5)
    parts = {f"{stored.REGIME}{number}": stored.dump(store_pool(pool)) for number, pool in enumerate(pools)}
    return parts | {stored.VISITS: stored.dump(stored.StoredVisits(Array.of(table), now))}


def _seen(old: Baseline2, slots: Mapping[str, Slot2], now: int, width: int) -> Iterator[_Seen]:
    """The pools of a version 2 baseline's time slots: first those in use, then those on trial."""
    trials: list[_Seen] = []
    trusted_at = []
    for name, slot in slots.items():
        _, period, hour = name.split(".")
        length, visits = (DAY, 7) if period == "day" else (7 * DAY, 2)
        last = now - (now - int(hour) * HOUR) % length
        if slot.trusted:
            starts = [last - back * length for back in range(visits)]
            proofs = [end is not None and end > (old.accepted_at or CALM) for end in slot.trusted.confirmed]
            trusted_at += starts
            yield slot.trusted.pool, [(start, CALM, proofs[start // DAY % 7]) for start in starts]
        if slot.trial:
            # Its first visit earned no credit, and each later one at most 1.
            starts = [last - back * length for back in range(1, 1 + int(slot.trial.credit))]
            own = [(last, slot.trial.disturbed_since or CALM, False), *((at, CALM, False) for at in starts)]
            trials.append((slot.trial.pool, own))
    if old.accepted:
        yield old.accepted, [(start, CALM, False) for start in trusted_at]
    if old.visit:
        yield old.visit.pool, [(old.visit.number * width, old.visit.disturbed_since or CALM, False)]
    yield from trials
