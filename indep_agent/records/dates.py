"""One written date or time, in ISO 8601 or as people, spreadsheets, logs and Java spell it."""

import re
from datetime import UTC, datetime, timedelta, timezone
from typing import Any, Literal

from indep_agent.records.documents.json_text import embedded

DateOrder = Literal["dmy", "mdy"]

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_MONTHS = {name[:size]: month for month, name in enumerate(_MONTH_NAMES, 1) for size in (3, 4, 9)}

_WRITTEN = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\ )?
    (?P<first>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/.\ ])\ ?
    (?P<second>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\ ]{1,2}
    (?P<third>\d{1,4})
    (?:(?:t|,?\ (?:at\ )?|:)
        (?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<seconds>\d\d)(?:[.,](?P<fraction>\d+))?)?
        \ ?(?P<half>[ap]m)?
        \ ?(?P<utc>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?:\ utc)?
    )?""",
    re.VERBOSE | re.ASCII,
)
# Python's own parser takes any character between the date and the time.
_ISO = re.compile(r"\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)(?:[T ]\d.*)?", re.ASCII)
_ZONE_NAME = re.compile(r"(?<=[\dZ])\[[\w/+-]+\]$")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_PARTS = {"year", "month", "day", "hour", "minute", "second", "nano", "offset"}
_JACKSON_DATE = ("year", "monthValue", "dayOfMonth")


def parse_date(text: str, order: DateOrder | None = None) -> datetime | None:
    """The moment that `text` names, or None. 01/02/2024 names one only under an `order`."""
    if text.startswith(("[", "{")) and (parts := embedded(text)) is not None:
        return time_from_parts(parts)
    if text.endswith("]"):
        text = _ZONE_NAME.sub("", text)
    if _ISO.fullmatch(text):
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            pass
    match = _WRITTEN.fullmatch(" ".join(text.lower().split()))
    try:
        return _moment(match, order) if match else None
    except (KeyError, ValueError):
        return None


def possible_orders(text: str) -> set[DateOrder]:
    """The orders under which `text` is a date; none if it does not need an order."""
    orders: tuple[DateOrder, ...] = ("dmy", "mdy")
    return set() if parse_date(text) else {order for order in orders if parse_date(text, order)}


def time_from_parts(parts: Any) -> datetime | None:
    """The time in a list or an object, as Jackson and Gson write Java's types. None if it is no time."""
    try:
        return _from_parts(parts)
    except (KeyError, TypeError, ValueError, OverflowError):
        return None


def _from_parts(parts: Any) -> datetime | None:
    if type(parts) is list:
        if not 3 <= len(parts) <= 7 or any(type(part) is not int for part in parts):
            return None
        # The seventh part is in nanoseconds.
        return datetime(*parts[:6]).replace(microsecond=sum(parts[6:]) // 1000)
    for seconds, nanoseconds in (("epochSecond", "nano"), ("seconds", "nanos")):
        if parts.keys() == {seconds, nanoseconds}:
            return _EPOCH + timedelta(
                seconds=int(parts[seconds]), microseconds=int(parts[nanoseconds]) // 1000
            )
    if parts.keys() == {"date", "time"}:
        parts = {**parts["date"], **parts["time"]}
    if "monthValue" not in parts and not parts.keys() <= _PLAIN_PARTS:
        return None
    # A bare `month` next to `dayOfMonth` is a Calendar's, which counts from 0.
    date = [parts[key] for key in (_JACKSON_DATE if "monthValue" in parts else ("year", "month", "day"))]
    moment = _from_parts([*date, *(parts.get(key, 0) for key in ("hour", "minute", "second", "nano"))])
    if moment and "offset" in parts:
        return moment.replace(tzinfo=timezone(timedelta(seconds=parts["offset"]["totalSeconds"])))
    return moment


def _moment(match: re.Match[str], order: DateOrder | None) -> datetime | None:
    first, second, third = match["first"], match["second"], match["third"]
    if first.isalpha():
        month, day, year = first, second, third
    elif len(first) == 4:
        year, month, day = first, second, third
    elif second.isalpha() or order == "dmy" or (order is None and match["mark"] == "." and len(third) == 4):
        day, month, year = first, second, third
    elif order == "mdy":
        month, day, year = first, second, third
    else:
        return None
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    hour = int(match["hour"] or 0)
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    return datetime(
        century + int(year),
        _MONTHS[month] if month.isalpha() else int(month),
        int(day),
        hour,
        int(match["minute"] or 0),
        # A leap second counts as the second before it.
        59 if match["seconds"] == "60" else int(match["seconds"] or 0),
        int((match["fraction"] or "").ljust(6, "0")[:6]),
        _offset(match),
    )


def _offset(match: re.Match[str]) -> timezone | None:
    if not match["sign"]:
        return UTC if match["utc"] else None
    offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
    return timezone(-offset if match["sign"] == "-" else offset)
