"""Where a window falls on the local clock."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from indep_agent.units import SECOND

_MILLISECOND = timedelta(milliseconds=1)
# `datetime` ends a little outside these, and no zone has rules there.
_SECONDS = range(-(2**35), 2**37)


def local_time(zone: ZoneInfo, instant: int) -> int:
    """What the zone's clocks show at an instant, as milliseconds since they showed the epoch."""
    return instant + (_moment(zone, instant).utcoffset() or timedelta()) // _MILLISECOND


def daylight_saving(zone: ZoneInfo, instant: int) -> int:
    """The milliseconds by which the zone's clocks have been put forward."""
    return (_moment(zone, instant).dst() or timedelta()) // _MILLISECOND


def _moment(zone: ZoneInfo, instant: int) -> datetime:
    return datetime.fromtimestamp(min(max(instant // SECOND, _SECONDS.start), _SECONDS.stop), zone)
