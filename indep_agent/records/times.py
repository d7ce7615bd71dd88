"""Values as epoch milliseconds. Each value is read by itself, so its batch never changes its meaning."""

import re
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Ints, Mask, mask_of
from indep_agent.data.values import SPACES, spell, to_text
from indep_agent.records.dates import DateOrder, parse_date, possible_orders
from indep_agent.records.numbers import NUMBER
from indep_agent.records.rejections import quoted
from indep_agent.units import DAY, SECOND

NO_TIME = np.iinfo(np.int64).min
# The years 1000 and 9000: any window around a time between them can still be written as a date.
EARLIEST = -30_610_224_000_000
LATEST = 221_845_392_000_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_QUARTER_HOUR = 900 * SECOND
_EXCEL_EPOCH = -25_569 * DAY

# Milliseconds in a unit, as a numerator and a denominator.
_UNITS = {
    "s": (SECOND, 1),
    "ms": (1, 1),
    "us": (1, 10**3),
    "ns": (1, 10**6),
    "days": (DAY, 1),
    "excel": (DAY, 1),
}
# A bare number is in seconds below the first of these, then in milliseconds, microseconds and nanoseconds.
_UNIT_BOUNDS = np.array([10**11, 10**14, 10**17])
_UNITS_BY_SIZE = np.array([_UNITS[unit] for unit in ("s", "ms", "us", "ns")])
_COMPACT_DIGITS = (8, 10, 12, 14, 17)

# What Arrow parses without fail. 29 February is left to Python, which knows the leap years.
_PLAIN_ISO = (
    r"^(?:19|20|21)\d\d-(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)"
    r"|(?:0[13578]|1[02])-31)[T ](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,9})?"
)
_OFFSET = r"(?:Z|[-+](?:[01]\d|2[0-3]):?[0-5]\d)$"
_ends_in_offset = re.compile(r":\d\d(?:\.\d+)?(?:Z|[-+]\d\d(?::?\d\d)?)$").search
_is_number = re.compile(NUMBER).fullmatch


def to_times(array: pa.Array, format: str | None = None, zone: str | None = None) -> Ints:
    """The times in what `values.to_array` gave, NO_TIME where a value is not one."""
    if format is not None and "%" in format:
        times, local = _from_pattern(array, format)
    elif array.type == pa.string():
        times, local = _from_texts(array, format)
    else:
        times, local = _from_numbers(array, format)
    times[times < EARLIEST] = NO_TIME
    if zone is not None:
        local &= (times != NO_TIME) & (times < LATEST)
        times[local] -= _offsets(times[local], ZoneInfo(zone))
    return times


def explain_time(value: object, format: str | None) -> str:
    """Why `to_times` could not read a value."""
    text = (spell(value) or "").strip()
    if not text:
        return "is missing."
    if format is None and possible_orders(text):
        return f"is {quoted(text)}, which may be day first or month first. Set the time format to dmy or mdy."
    if format is None:
        return f"is {quoted(text)}, which is not ISO 8601 or an epoch number. Set a time format to read it."
    return f"is {quoted(text)}, which does not fit the time format {format!r}."


# Each reader below gives the times, and which of them are on a local clock: those that carry no offset.


def _from_numbers(array: pa.Array, format: str | None) -> tuple[Ints, Mask]:
    numbers = (array.fill_null(0) if array.null_count else array).to_numpy()
    if array.type == pa.float64() and (np.abs(numbers) > 2**53).any():
        # Such a float stands for its shortest spelling, which is not its exact value.
        return _from_texts(to_text(array), format)
    times, local = _from_epoch(numbers, format)
    if array.null_count:
        times[mask_of(array.is_null())] = NO_TIME
    return times, local


def _from_epoch(numbers: np.ndarray, format: str | None) -> tuple[Ints, Mask]:
    sizes = np.abs(numbers)
    if format in _UNITS:
        multiplier, divisor = _UNITS[format]
    else:
        ends = _UNIT_BOUNDS.searchsorted([sizes.min(initial=10**18), sizes.max(initial=0)], side="right")
        same_unit = ends[0] == ends[1] and numbers.dtype == np.int64
        units = ends[0] if same_unit else _UNIT_BOUNDS.searchsorted(sizes, side="right")
        multiplier, divisor = _UNITS_BY_SIZE[units].T
    if numbers.dtype == np.int64:
        times = (numbers // divisor).clip(-LATEST // multiplier, 2 * LATEST // multiplier) * multiplier
    else:
        # Rounded, as the float nearest to a millisecond may lie just under it.
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = np.where(divisor == 1, np.rint(numbers * multiplier), np.floor(numbers) // divisor)
        times = np.nan_to_num(scaled, nan=-LATEST).clip(-LATEST, 2 * LATEST).astype(np.int64)
    local = np.full(len(numbers), format in ("days", "excel"))
    if format == "excel":
        times += _EXCEL_EPOCH
    if format not in _UNITS:
        _read_compact_dates(numbers, times, local)
    # Near the end of 64 bits, where text is no longer read as an integer.
    times[(numbers >= 9 * 10**18) | (numbers <= -9 * 10**18)] = NO_TIME
    return times, local


def _read_compact_dates(numbers: np.ndarray, times: Ints, local: Mask) -> None:
    """20240301 is a date, and so it is with the hour, the minute, the second or the millisecond after it.

    As epoch numbers these would fall in 1970, 2034, 1976 and 2611.
    """
    least, most = numbers.min(initial=10**18), numbers.max(initial=0)
    for digits in _COMPACT_DIGITS:
        low, high = 19 * 10 ** (digits - 2), 21 * 10 ** (digits - 2)
        if digits == 10:
            # From 2030 on, the present's own epoch seconds look like this.
            low = max(low, int(time.time()) + 366 * DAY // SECOND)
        if most < low or least >= high:
            continue
        rows = np.flatnonzero((numbers >= low) & (numbers < high))
        rows = rows[numbers[rows] % 1 == 0]
        distinct, codes = np.unique(numbers[rows].astype(np.int64), return_inverse=True)
        dates = _from_moments([_compact(str(number).ljust(17, "0")) for number in distinct.tolist()])[0][
            codes
        ]
        rows, dates = rows[dates != NO_TIME], dates[dates != NO_TIME]
        times[rows], local[rows] = dates, True


def _compact(digits: str) -> datetime | None:
    if digits[8:] == "240000000":
        # Energy and weather data count hours from 1 to 24.
        return (day := parse_date(digits[:8])) and day + timedelta(days=1)
    return parse_date(f"{digits[:8]}T{digits[8:14]}.{digits[14:]}")


def _from_texts(array: pa.StringArray, format: str | None) -> tuple[Ints, Mask]:
    first = array[0].as_py() if len(array) else None
    if not first or first[4:5] != "-":
        return _from_mixed_texts(array, format)
    is_local = not _ends_in_offset(first)
    if not array.null_count:
        with suppress(pa.ArrowInvalid):
            return _from_iso(array, local=is_local)
    # Most are written as the first is, so only the others need a closer look.
    alike = pc.match_substring_regex(array, _PLAIN_ISO + ("$" if is_local else _OFFSET)).fill_null(False)
    times, local = np.empty(len(array), np.int64), np.full(len(array), is_local)
    times[mask_of(alike)], _ = _from_iso(array.filter(alike), local=is_local)
    others = np.flatnonzero(~mask_of(alike))
    times[others], local[others] = _from_mixed_texts(array.take(others), format)
    return times, local


def _from_mixed_texts(array: pa.StringArray, format: str | None) -> tuple[Ints, Mask]:
    encoded = array.fill_null("").dictionary_encode()
    texts = pc.utf8_trim(encoded.dictionary, SPACES)
    times, local = np.empty(len(texts), np.int64), np.empty(len(texts), bool)
    unread = np.arange(len(texts))
    for pattern, read in (
        (_PLAIN_ISO + _OFFSET, lambda plain: _from_iso(plain, local=False)),
        (_PLAIN_ISO + "$", lambda plain: _from_iso(plain, local=True)),
        (r"^-?[0-8]?\d{1,18}$", lambda plain: _from_epoch(plain.cast(pa.int64()).to_numpy(), format)),
        (r"^-?\d{1,15}\.\d+$", lambda plain: _from_epoch(plain.cast(pa.float64()).to_numpy(), format)),
    ):
        fits = mask_of(pc.match_substring_regex(texts, pattern)) if len(texts) else np.zeros(0, bool)
        if fits.any():
            times[unread[fits]], local[unread[fits]] = read(texts.filter(fits))
            unread, texts = unread[~fits], texts.filter(~fits)
    times[unread], local[unread] = _from_rare_texts(texts.to_pylist(), format)
    codes = encoded.indices.to_numpy()
    return times[codes], local[codes]


def _from_iso(array: pa.StringArray, *, local: bool) -> tuple[Ints, Mask]:
    nanoseconds = array.cast(pa.timestamp("ns", None if local else "UTC")).view(pa.int64()).to_numpy()
    return nanoseconds // 10**6, np.full(len(array), local)


def _from_rare_texts(texts: list[str], format: str | None) -> tuple[Ints, Mask]:
    order: DateOrder | None = "dmy" if format == "dmy" else "mdy" if format == "mdy" else None
    times, local = _from_moments([parse_date(text, order) for text in texts])
    rows = [row for row, text in enumerate(texts) if _is_number(text)]
    if rows:
        numbers = np.array([float(texts[row]) for row in rows])
        times[rows], local[rows] = _from_epoch(numbers, format)
    return times, local


def _from_pattern(array: pa.Array, pattern: str) -> tuple[Ints, Mask]:
    def parse(text: str) -> datetime | None:
        try:
            return datetime.strptime(text, pattern)
        except ValueError:
            return parse_date(text)

    encoded = array.dictionary_encode(null_encoding="encode")
    texts = [(spell(value) or "").strip() for value in encoded.dictionary.to_pylist()]
    times, local = _from_moments([parse(text) for text in texts])
    codes = encoded.indices.to_numpy()
    return times[codes], local[codes]


def _from_moments(moments: list[datetime | None]) -> tuple[Ints, Mask]:
    times = [
        NO_TIME if moment is None else (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND
        for moment in moments
    ]
    local = [moment is not None and moment.tzinfo is None for moment in moments]
    return np.array(times, np.int64), np.array(local, bool)


def _offsets(local_times: Ints, zone: ZoneInfo) -> Ints:
    """An hour that the clock repeats or skips takes the offset from before the change."""
    quarters, codes = np.unique(local_times // _QUARTER_HOUR, return_inverse=True)
    moments = (_EPOCH + int(quarter) * _QUARTER_HOUR * _MILLISECOND for quarter in quarters)
    offsets = [
        (zone.utcoffset(moment.replace(tzinfo=None)) or timedelta()) // _MILLISECOND for moment in moments
    ]
    return np.array(offsets, np.int64)[codes]
