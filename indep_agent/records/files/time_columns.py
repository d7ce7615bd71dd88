"""What a whole column can settle about its dates, and one value cannot: is 01/02/2024 in January?"""

import logging
from collections.abc import Callable, Iterator
from time import time as clock
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Ints
from indep_agent.errors import InputError, printable
from indep_agent.records.dates import DateOrder, parse_date, possible_orders
from indep_agent.records.files.options import FileOptions
from indep_agent.records.numbers import is_present, to_numbers
from indep_agent.records.rejections import quoted
from indep_agent.records.times import LATEST, NO_TIME, to_times
from indep_agent.topology.source import TimeField
from indep_agent.units import DAY, SECOND

log = logging.getLogger(__name__)

PieceT = TypeVar("PieceT")

_MAX_HELD_ROWS = 1_000_000
_NUMERIC_DATE = r"^\s*(?P<date>\d\d?[-/. ]\d\d?[-/. ]\d\d(?:\d\d)?)(?:\D|$)"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first"}
# A spreadsheet's day numbers for 1954 to 2119. As epoch seconds, they are all on 1 January 1970.
_SERIAL_DAYS = (20_000, 80_000)
# The unit of such a number as an epoch time, the least such number, and the dates that it could be instead.
_DOUBTFUL_DIGITS = (
    ("s", 10**9, ("%y%m%d%H%M", "%d%m%Y%H")),
    ("ms", 10**11, ("%y%m%d%H%M%S", "%d%m%Y%H%M", "%m%d%Y%H%M")),
)


def _read_order(array: pa.Array) -> tuple[dict[DateOrder, str], str | None]:
    """For each order, a date that only it can read; and a date that the two orders read differently."""
    proofs: dict[DateOrder, str] = {}
    doubtful = None
    if array.type == pa.string():
        for date in (
            pc.struct_field(pc.extract_regex(array, _NUMERIC_DATE), 0).drop_null().unique().to_pylist()
        ):
            day_first, month_first = parse_date(date, "dmy"), parse_date(date, "mdy")
            if (day_first is None) != (month_first is None):
                proofs.setdefault("dmy" if day_first else "mdy", date)
            elif doubtful is None and possible_orders(date):
                doubtful = date
    return proofs, doubtful


class TimeSettler:
    """Completes a topology's `time` from the flags, and from the file itself."""

    def __init__(self, time: TimeField, file: str, options: FileOptions) -> None:
        said = {"format": options.time_format or time.format, "zone": options.time_zone or time.zone}
        self.time = time.model_copy(update=said)
        self._subject = printable(f"{file}: the column {time.field!r}")

    def hold_until_settled(
        self, pieces: Iterator[PieceT], times_of: Callable[[PieceT], pa.Array]
    ) -> Iterator[PieceT]:
        """The same pieces, each given only once `time` is right for it."""
        held: list[PieceT] = []
        rows, doubtful = 0, None
        for number, piece in enumerate(pieces):
            held.append(piece)
            if self.time.format is None:
                array = times_of(piece)
                if number == 0:
                    self._refuse_serial_days(array)
                    self._learn_epoch(array)
                doubtful = self._learn_order(array) or doubtful
                rows = rows + len(array) if doubtful else 0
            if self.time.format is not None or doubtful is None:
                yield from held
                held = []
            elif rows > _MAX_HELD_ROWS:
                break
        if held:
            raise InputError(
                f"{self._subject} has dates such as {quoted(doubtful)}, which may be day first or "
                "month first. Give --time-format dmy or --time-format mdy."
            )

    def _learn_order(self, array: pa.Array) -> str | None:
        proofs, doubtful = _read_order(array)
        if len(proofs) > 1:
            raise InputError(
                f"{self._subject} has both {quoted(proofs['dmy'])} and {quoted(proofs['mdy'])}. Give "
                "--time-format dmy or --time-format mdy; the dates that do not fit it are then rejected."
            )
        for order, proof in proofs.items():
            self.time = self.time.model_copy(update={"format": order})
            log.warning("%s is read %s, since it has %s.", self._subject, _ORDER_NAMES[order], quoted(proof))
        return doubtful

    def _learn_epoch(self, array: pa.Array) -> None:
        """Settle whether numbers of 10 or 12 digits are epoch times, or dates in figures."""
        numbers, _ = to_numbers(array[:1000])
        next_year = clock() + 366 * DAY / SECOND
        for unit, least, patterns in _DOUBTFUL_DIGITS:
            doubtful = numbers[(numbers >= (next_year if unit == "s" else least)) & (numbers < 10 * least)]
            if not len(doubtful):
                continue
            values = pa.array(doubtful)
            is_epoch = to_times(values, unit) == to_times(values)
            if is_epoch.mean() <= 0.5:
                odd = doubtful[is_epoch]
            else:
                is_a_date = any((to_times(values, pattern) != NO_TIME).all() for pattern in patterns)
                odd = doubtful[: int(is_a_date)]
                if not is_epoch.all():
                    self.time = self.time.model_copy(update={"format": unit})
            if len(odd):
                raise InputError(
                    f"{self._subject} has numbers such as {odd[0]:.0f}, which may be a date in figures or an "
                    f"epoch time. Give --time-format {unit}, or a pattern such as {patterns[0]}."
                )

    def _refuse_serial_days(self, array: pa.Array) -> None:
        numbers, _ = to_numbers(array[:1000])
        numbers = numbers[~np.isnan(numbers)]
        if len(numbers) and _SERIAL_DAYS[0] <= numbers.min() and numbers.max() <= _SERIAL_DAYS[1]:
            raise InputError(
                f"{self._subject} has numbers such as {numbers[0]:g}, which may be a spreadsheet's dates. "
                "Give --time-format excel if so, or the unit since 1970: days, s or ms."
            )


class DateRewriter:
    """For a file on its way to a topic: writes in ISO 8601 the dates that a worker could not read alike."""

    def __init__(self, file: str, options: FileOptions) -> None:
        self._file = printable(file)
        self._options = options
        # The format of each column that has shown a value, or False if it is left as it is.
        self._formats: dict[str, str | bool | None] = {}

    def rewrite(self, name: str, array: pa.Array) -> pa.Array:
        """The column, in ISO 8601 if it holds such dates."""
        if array.type != pa.string():
            return array
        if name not in self._formats and (present := is_present(array)).any():
            self._formats[name] = self._choose(name, array.filter(present))
        format = self._formats.get(name, False)
        if isinstance(format, bool):
            return array
        times = to_times(array, format, self._options.time_zone)
        # A time that names its offset does not move with the zone. The others stay on the local clock.
        fixed = times == to_times(array, format, self._options.time_zone or "Etc/GMT-1")
        return pc.coalesce(pc.if_else(fixed, to_iso(times, utc=True), to_iso(times, utc=False)), array)

    def _choose(self, name: str, array: pa.StringArray) -> str | bool | None:
        format, sample = self._options.time_format, array[:200]
        if format is None and any(_read_order(sample)):
            proofs, doubtful = _read_order(array)
            if len(proofs) == 1:
                (format,) = proofs
            elif doubtful:
                log.warning(
                    "%s: dates in %r, such as %s, are sent as they are. "
                    "Give --time-format dmy or mdy to settle them.",
                    *(self._file, name, quoted(doubtful)),
                )
        if format is None and self._options.time_zone is None:
            return False
        is_text = to_numbers(sample)[1] | ("%" in (format or ""))
        return format if np.mean(is_text & (to_times(sample, format) != NO_TIME)) > 0.9 else False


def to_iso(times: Ints, *, utc: bool) -> pa.StringArray:
    """Times as ISO 8601, and null where there is none."""
    distinct, codes = np.unique(np.where(times < LATEST, times, NO_TIME), return_inverse=True)
    texts = np.datetime_as_string(distinct.view("M8[ms]"), timezone="UTC" if utc else "naive")
    return pc.replace_substring(pa.array(texts, pa.string(), mask=distinct == NO_TIME), ".000", "").take(
        codes
    )
