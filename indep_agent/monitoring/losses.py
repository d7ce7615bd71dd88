"""What a monitor's windows are known to lack, so that each record can say so itself."""

from typing import Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from indep_agent.data.columns import Ints
from indep_agent.topology.monitor import MAX_PANES

# A record warns from this `lost_share` on.
NOTICEABLE_SHARE = 0.01

OVERFLOW = (
    f"the monitor passed its limit of {MAX_PANES:,} panes (slides times segments), "
    "or of 2^60 on a window's weight. Use a longer slide, fewer segments or smaller weights."
)
_CAUSES = {
    "overflow": OVERFLOW,
    "set aside": "the monitor was set aside for a while.",
    "not relayed": "some never reached this segment's part of the spread monitor.",
    "deleted": "Kafka deleted some before they were read.",
}

Fate = Literal["counted", "late", "rejected"]
Cause = Literal["overflow", "set aside", "not relayed", "deleted"]


class _Fates(msgspec.Struct):
    """The rows of one pane, over all segments."""

    counted: int = 0
    late: int = 0
    rejected: int = 0


class _StoredFates(msgspec.Struct, array_like=True):
    counted: int = 0
    late: int = 0
    rejected: int = 0


class StoredLosses(msgspec.Struct):
    """The stored form of `Losses`, in a monitor's head and in a relay."""

    panes: dict[int, _StoredFates] = {}
    holes: dict[Cause, tuple[int, int]] = {}


class Losses(msgspec.Struct):
    """The fates of the rows in each pane that an open window holds."""

    panes: dict[int, _Fates] = {}
    # The lowest and highest pane that may lack an unknown number of rows, for each cause.
    holes: dict[Cause, tuple[int, int]] = {}

    def add(self, fate: Fate, pane: int, rows: int) -> None:
        """Note the fate of some rows of one pane."""
        # Rejected rows with wild times must not make this grow for ever.
        if pane in self.panes or fate == "counted" or len(self.panes) < MAX_PANES:
            fates = self.panes.get(pane) or self.panes.setdefault(pane, _Fates())
            setattr(fates, fate, getattr(fates, fate) + rows)

    def add_each(self, fate: Fate, panes: Ints) -> None:
        """Note the fate of one row for each entry of `panes`."""
        distinct, counts = np.unique(panes, return_counts=True)
        for pane, rows in zip(distinct.tolist(), counts.tolist(), strict=True):
            self.add(fate, pane, rows)

    def add_hole(self, cause: Cause, first: int, last: int) -> bool:
        """Note that these panes may lack rows. True unless an open window already had such a hole."""
        is_new = cause not in self.holes
        lowest, highest = self.holes.get(cause, (first, last))
        self.holes[cause] = min(lowest, first), max(highest, last)
        return is_new

    def expire(self, first_kept: int) -> None:
        """Forget the panes before this one."""
        self.panes = {pane: fates for pane, fates in self.panes.items() if pane >= first_kept}
        self.holes = {cause: hole for cause, hole in self.holes.items() if hole[1] >= first_kept}

    @property
    def lost(self) -> int:
        """How many late and rejected rows the open windows lack."""
        return sum(fates.late + fates.rejected for fates in self.panes.values())

    def has_rows_before(self, pane: int) -> bool:
        """Whether an open window has counted rows in a pane before this one."""
        return any(fates.counted and earlier < pane for earlier, fates in self.panes.items())

    def copy(self) -> "Losses":
        """An equal one that later changes leave alone."""
        return Losses({pane: replace(fates) for pane, fates in self.panes.items()}, dict(self.holes))

    def adopt(self, other: "Losses") -> None:
        """Take over part 0's count of the monitor's rows, and add its holes to those here."""
        self.panes = other.copy().panes
        for cause, hole in other.holes.items():
            self.add_hole(cause, *hole)

    def rows_in(self, panes: range) -> tuple[int, int, int]:
        """How many rows of these panes were counted, late and rejected."""
        held = [fates for fates in map(self.panes.get, panes) if fates is not None]
        return sum(f.counted for f in held), sum(f.late for f in held), sum(f.rejected for f in held)

    def causes_of_holes(self, panes: range) -> list[Cause]:
        """Why these panes may lack an unknown number of rows."""
        holes = sorted(self.holes.items())
        return [cause for cause, (lowest, highest) in holes if lowest < panes.stop and panes.start <= highest]

    def of_window(self, panes: range) -> tuple[float, tuple[str, ...]]:
        """The `lost_share` of the window with these panes, and any warning of losses."""
        counted, late, rejected = self.rows_in(panes)
        share = (late + rejected) / max(late + rejected + counted, 1)
        warnings = [
            f"Records may be missing from this count: {_CAUSES[cause]}"
            for cause in self.causes_of_holes(panes)
        ]
        if share >= NOTICEABLE_SHARE:
            causes = [f"{rejected:,} were rejected"] if rejected else []
            causes += [f"{late:,} came too late while this window was open"] if late else []
            warnings.append(
                f"About {share:.0%} of the monitor's records are missing: {' and '.join(causes)}."
            )
        return share, tuple(warnings)
