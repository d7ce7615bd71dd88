"""Pieces of the messages that people read. Text from the data is quoted, and cut short."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from indep_agent.monitoring.record import Label, Rate
from indep_agent.topology import Monitor
from indep_agent.units import DAY

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MAX_LABEL = 60
_MOST_LISTED = 5


def percent(share: float) -> str:
    """A share. It is never 0% or 100% for what is a little more or less."""
    return f"{share:.1%}" if 0.0005 <= min(share, 1 - share) < 0.01 else f"{share:.0%}"


def rounded(number: float, digits: int = 2) -> str:
    """A number to so many leading digits, as in "2,100" or "0.035"."""
    return f"{float(f'{number:.{digits}g}'):,.12g}"


def share_of_records(share: float) -> str:
    """As in "all records", "36% of the records" or "no record"."""
    text = percent(share)
    return {"100%": "all records", "0%": "no record"}.get(text, f"{text} of the records")


def since(start: int, monitor: Monitor) -> str:
    """As in "since 10:00 UTC", by the monitor's clock. With windows of a day or more it has the date."""
    moment = _EPOCH + timedelta(milliseconds=start)
    local = moment.astimezone(ZoneInfo(monitor.clock_zone))
    clock = f"{local:%H:%M:%S}".removesuffix(":00")
    day = f" on {local:%Y-%m-%d}" if (monitor.window or 0) >= DAY else ""
    return f"since {clock} {local:%Z}{day}"


def quoted(label: Label) -> str:
    """A value from the data, with whatever is not printable escaped."""
    if label is None:
        return "(missing)"
    short = label if len(label) <= _MAX_LABEL else label[:_MAX_LABEL] + "…"
    return json.dumps(short, ensure_ascii=not short.isprintable())


def plain(name: str) -> str:
    """The name of a field, quoted only if it is long or not printable."""
    return name if name.isprintable() and len(name) <= 2 * _MAX_LABEL else quoted(name)


def listed(words: Sequence[str], joint: str = "and", most: int = _MOST_LISTED) -> str:
    """Some words as in "a, b and c", or "a, b and 7 more"."""
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return f"{', '.join(words[:-1])} {joint} {words[-1]}" if len(words) > 1 else words[0]


def in_segment(monitor: Monitor, segment: str | None) -> str:
    """As in ' where shop="Bern"', or nothing for a monitor without `by`."""
    return f" where {plain(monitor.by.name)}={quoted(segment)}" if monitor.by else ""


def columns_of(monitor: Monitor, segment: str | None) -> str:
    """As in 'country and currency where shop="Bern"'."""
    names = list(map(plain, monitor.column_names))
    given = f" given {plain(monitor.given.name)}" if monitor.given else ""
    return listed(names, most=len(names)) + given + in_segment(monitor, segment)


def describe_rate(rate: Rate, given: str) -> str:
    """As in 'where label="1", passed is "1" for 49% of the 310 records with group="b", against 80% ...'."""
    among = " and ".join(f"{plain(name)}={quoted(value)}" for name, value in rate.among.items())
    return (
        f"where {plain(given)}={quoted(rate.stratum)}, {plain(rate.column)} is {quoted(rate.value)} for "
        f"{percent(rate.rate)} of the {rate.count:,} records with {among}, "
        f"against {percent(rate.other_rate)} of the rest"
    )
