"""The share of the records on offer that a monitor counts. It falls to nothing when a field is renamed under
`missing: drop`, changes its type, or stops matching a `where`.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import msgspec

from indep_agent.monitoring.drift.per_cell import CellNoise
from indep_agent.monitoring.drift.signal import (
    Departure,
    Explanation,
    Finding,
    NeededValue,
    Rule,
    Signal,
    Statistic,
    Summary,
    Verdict,
    Window,
)
from indep_agent.monitoring.drift.stored import decode
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.phrases import listed, percent, since
from indep_agent.topology import Monitor


@dataclass(frozen=True)
class OfferedWindow(Window):
    """A window of all segments together, whose sketch is left empty."""

    # How many were counted, rejected and filtered out.
    rows: tuple[int, int, int] = (0, 0, 0)


@dataclass(frozen=True)
class Offered(Summary):
    """The rows that a monitor counted, rejected and filtered out."""

    start: int
    end: int
    counted: float
    rejected: float
    filtered: float

    @property
    def total(self) -> float:
        """All three together."""
        return self.counted + self.rejected + self.filtered

    def joined(self, newer: "Offered", *, keeping: float) -> "Offered":
        sums = (keeping * old + new for old, new in zip(astuple(self)[2:], astuple(newer)[2:], strict=True))
        return Offered(self.start, newer.end, *sums)


class StoredOffered(msgspec.Struct, array_like=True):
    """The stored form of `Offered`."""

    start: int
    end: int
    counted: float
    rejected: float
    filtered: float


@dataclass(kw_only=True)
class CountedDeparture(Departure[Offered]):
    """How far the share that is counted has fallen."""

    monitor: Monitor

    def explain(self, verdict: Verdict) -> Explanation:
        now, usual, monitor = self.window, self.reference, self.monitor
        keys = {
            "`each`": monitor.each,
            "`where`": monitor.where,
            "`missing: drop`": monitor.missing == "drop",
        }
        if now.rejected / now.total - usual.rejected / usual.total >= usual.counted / usual.total / 2:
            cause = "are rejected, as when a field changes its type"
        else:
            filters = listed([key for key in keys if keys[key]] or ["a filter"], "or")
            cause = f"are left out by {filters}, as when a field or a value is renamed"
        message = (
            f"The monitor has stopped counting {since(now.start, monitor)}. It counted {now.counted:,.0f} of "
            f"{now.total:,.0f} records, usually {percent(usual.counted / usual.total)}. The others {cause}."
        )
        return Explanation(message, {"columns": ()})

    def has_values(self, needed: Sequence[NeededValue]) -> bool:
        """A time at which the monitor never counts anything shows no recovery."""
        return self.window.counted > 0


class CountedSignal(Signal[Offered]):
    """Fires when records keep coming and the monitor counts next to none of them."""

    prefix = ""
    needs_records = follows_reference = False

    def __init__(self, monitor: Monitor, tuning: Tuning) -> None:
        self._monitor, self._least = monitor, tuning.uncounted_fall
        self.rules = {"stale": Rule(self._least, self._least, doubts_small_effects=False)}

    def summarise(self, window: Window, like: Offered | None) -> Offered | None:
        assert isinstance(window, OfferedWindow)
        offered = Offered(window.start, window.end, *map(float, window.rows))
        return offered if offered.total else None

    def compare(self, window: Offered, reference: Offered, noise: CellNoise) -> CountedDeparture:
        settings, share = self._monitor.alerts, (reference.counted + 0.5) / (reference.total + 1)
        expected = share * window.total
        variance = expected * (1 - share) * (1 + window.total / reference.total) + 0.5
        fall = max(1 - window.counted / expected, 0)
        # With a narrow filter, that is the same as for `min_count` records to be due.
        is_sure = (fall * expected) ** 2 >= settings.min_count * settings.burst * variance
        # A monitor that still has enough records is working, however many others have come beside them.
        evidence = fall if is_sure and window.counted < settings.min_count else 0
        statistic = Statistic(evidence, evidence, chance=self._least / 4, factor=1)
        finding = Finding("stale", fall, {"fall": statistic}, ("fall", 0))
        return CountedDeparture(
            window, reference, [finding], evidence, evidence >= self._least, monitor=self._monitor
        )

    def describe(self, subject: str) -> str:
        return "the share of the records that the monitor counts"

    def to_stored(self, summary: Offered) -> StoredOffered:
        return StoredOffered(*astuple(summary))

    def from_stored(self, stored: msgspec.Raw) -> Offered:
        return Offered(*msgspec.structs.astuple(decode(stored, StoredOffered)))
