"""Which values of `by` have a segment of their own. The rows alone decide, so one shard can do it for all."""

import re

from indep_agent.monitoring import codec
from indep_agent.monitoring.assessor import longest_retention
from indep_agent.topology import Monitor

MISSING = "(missing)"
OTHER = "(other)"
_RESERVED = re.compile(r"\(+(missing|other)\)+")


def segment_name(label: str | None) -> str:
    """A real value that reads like one of the two special segments gains a pair of brackets."""
    if label is None:
        return MISSING
    return f"({label})" if label[:1] == "(" and _RESERVED.fullmatch(label) else label


class Roster:
    """Gives places to the first `max_segments` values, and frees one when its segment has surely retired."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        # For each name, the first and the last pane that it has had rows in.
        self._places: dict[str, list[int]] = {}
        self._packed: bytes | None = None

    def admit(self, label: str | None) -> str:
        """The segment that a value of `by` counts in. Past the cap, all new values share one."""
        name = segment_name(label)
        if name not in self._places:
            if len(self._places) >= self._monitor.max_segments:
                return OTHER
            self._places[name] = []
        return name

    def note(self, name: str, first: int, last: int) -> None:
        """Note that a segment has rows from the one pane to the other."""
        if name != OTHER:
            panes = self._places.setdefault(name, [])
            if not panes or first < panes[0] or last > panes[1]:
                panes[:], self._packed = [min([first, *panes]), max([last, *panes])], None

    def expire(self, through: int) -> None:
        """Free the places of those that have long been silent, now that panes before `through` are closed."""
        monitor, grid = self._monitor, self._monitor.grid
        assert grid is not None
        span, least = monitor.span, longest_retention(monitor, 0) // grid.length
        for name, (first, last) in list(self._places.items()):
            if (silence := through - last - span) >= max(least, 1):
                age = grid.start_of(last + span) - grid.start_of(first)
                if silence * grid.length >= longest_retention(monitor, age):
                    del self._places[name]
                    self._packed = None

    def to_bytes(self) -> bytes | None:
        """The places; None if there are none."""
        if self._places and self._packed is None:
            self._packed = codec.pack(dict(sorted(self._places.items())))
        return self._packed

    def restore(self, data: bytes) -> None:
        """Take up what `to_bytes` gave."""
        self._places = codec.unpack(data, dict[str, list[int]], "list of segments")
