"""The event time that one source partition has reached, judged so that a few wrong clocks cannot move it.

A record's time is believed if it is in step with those before it. A jump is believed once enough records
agree with it. docs/method/event-time.md gives the reasons for each rule.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median_low

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.units import DAY, SECOND

# A jump is real when this many records in a row make it, or over half of the recent ones.
CONFIRMING_RECORDS = 10
RECENT_RECORDS = 64
# The latest record may move time this far on its own word, beyond what the wall clock has moved.
STEP = 60 * SECOND
# Any record may move it by so many of the usual gaps between records.
_USUAL_GAPS = 10
# Well-kept clocks differ by less than this.
_SKEW = 5 * SECOND


@dataclass(frozen=True)
class EventClock:
    """One partition's event time, and the evidence for it. All times are epoch milliseconds."""

    # Never ahead of the wall clock.
    time: int | None = None
    # How much later it would be, but for that.
    ahead: int = 0
    # Whether enough records have come for `time` to be more than a first guess.
    is_sure: bool = False
    _recent: tuple[int, ...] = ()
    # How many records in a row were too far behind to say anything of the present.
    _stragglers: int = 0
    _read_at: int | None = None

    @classmethod
    def resumed(cls, time: int | None, now: int) -> "EventClock":
        """The clock of a partition whose last reader had reached `time`."""
        if time is None:
            return cls()
        # A recent time is taken for a live stream's, so a sparse one need not confirm its next record.
        return cls(time, is_sure=True, _read_at=time if now - time < 2 * DAY else now)

    def after(self, times: Ints, now: int) -> "EventClock":
        """The clock once records with these times have been read, in this order, at the wall time `now`."""
        known = [self.time] if self.is_sure and self.time is not None else []
        middle = [int(np.median(times))] if len(times) > RECENT_RECORDS else []
        current = times[times >= max(known + middle) - STEP] if known or middle else times
        if not len(current):
            if (stragglers := self._stragglers + len(times)) < RECENT_RECORDS:
                return replace(self, _stragglers=stragglers)
            # It was the time reached that was wrong, or the partition has gone back for good.
            return EventClock().after(times, now)
        recent = (*self._recent, *current[-RECENT_RECORDS:].tolist())[-RECENT_RECORDS:]
        agreed = [min(recent[-CONFIRMING_RECORDS:])] if len(recent) >= CONFIRMING_RECORDS else []
        if not known or len(recent) >= 2 * CONFIRMING_RECORDS:
            agreed.append(median_low(recent))
        is_sure = self.is_sure or len(recent) >= CONFIRMING_RECORDS
        reached = self._in_step(max(known + agreed), recent, now, is_sure)
        return EventClock(min(reached, now), max(reached - now, 0), is_sure, recent, 0, now)

    def _in_step(self, reached: int, recent: tuple[int, ...], now: int, is_sure: bool) -> int:
        """The latest of the recent times that can be got to from `reached` by believable steps."""
        ranked = sorted(recent)
        believed = [time for time in ranked if time <= reached or not is_sure]
        usual_gap = median_low([later - time for time, later in pairwise(believed)] or [0])
        stride = max(_USUAL_GAPS * usual_gap, SECOND)
        leap = STEP + (0 if self._read_at is None else max(now - self._read_at, 0))
        for time in ranked:
            if time > now + _SKEW and reached <= now:
                break
            # A record that is later than the last one read has been contradicted by it.
            if 0 < time - reached <= (max(stride, leap) if time <= recent[-1] else stride):
                reached = time
        return reached
