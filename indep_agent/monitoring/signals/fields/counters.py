"""Fields whose numbers only ever rise, such as a sequence number or a time. Their values say nothing."""

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.fields.pair_table import PairTable

# Clearing this many bits leaves only a number's sign. A pool stays as coarse as any window that it has
# taken in, so this is also how it remembers that a field is a counter.
SIGN_ONLY = key.PAYLOAD_BITS - 1
# With fewer values or ranges, the numbers are codes or constants.
_MANY = 8
# Windows differ in size and wait in quarantine, so spans and gaps may differ by this factor.
_LEEWAY = 10
# A pool of this many windows spans at least so many times what one window of a counter does.
_FEW_WINDOWS, _WIDER = 4, 2


def without_counters(window: PairTable, pool: PairTable, pooled_windows: float) -> Ints:
    """The window's `number_shifts`, raised for each field whose numbers go on where the pool's end."""
    shifts, places = window.number_shifts.copy(), {name: at for at, name in enumerate(pool.names)}
    for field in np.unique(window.fields[window.kinds == key.NUMBER]).tolist():
        if (at := places.get(window.names[field])) is None:
            continue
        now, before = _numbers(window, field), _numbers(pool, at)
        is_known = pool.number_shifts[at] >= SIGN_ONLY
        if is_known or (min(len(now), len(before)) >= _MANY and _goes_on(now, before, pooled_windows)):
            shifts[field] = SIGN_ONLY
    return shifts


def _numbers(table: PairTable, field: int) -> Floats:
    """The lowest number of each of a field's ranges, in order."""
    return key.numbers_of(key.payloads_of(table.keys[(table.fields == field) & (table.kinds == key.NUMBER)]))


def _goes_on(now: Floats, before: Floats, pooled_windows: float) -> bool:
    """A change of scale or of unit also leaves the usual numbers, but keeps or widens their span."""
    low, high, earlier_low, earlier_high = (float(each) for each in (now[0], now[-1], before[0], before[-1]))
    span, earlier_span = high - low, earlier_high - earlier_low
    widest = earlier_span * _LEEWAY if pooled_windows < _FEW_WINDOWS else earlier_span / _WIDER
    return -span / _LEEWAY <= low - earlier_high <= _LEEWAY * span and span <= widest
