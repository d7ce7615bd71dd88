"""How much of a window has all of its records, and so can be judged."""

import numpy as np

from indep_agent.data.rows import Rows
from indep_agent.monitoring.losses import Losses
from indep_agent.topology import Monitor

# A window counts as complete if the input ends with less than this share of it to go.
_NEARLY_OVER = 0.01
# Fewer rows than this, dated far ahead of the rest, do not move a worker's watermark.
_FEW_ROWS = 10


class Completeness:
    """Tells up to what time one monitor's windows have all of their records.

    A window that lacks records must not be taken for a fall in volume. It lacks them if the input ended
    inside it, or if the monitor is known to have missed some. Nothing here is stored.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._latest_times = np.empty(0, np.int64)
        self._judged_until: int | None = None

    def note_rows(self, rows: Rows) -> None:
        """Keep the times of the few latest rows. Only a monitor of whole records needs them."""
        if rows.fields is None or rows.times is None:
            return
        times = np.concatenate([self._latest_times, rows.times])
        if len(times) > _FEW_ROWS:
            times = np.partition(times, -_FEW_ROWS)[-_FEW_ROWS:].copy()
        self._latest_times = times

    @property
    def input_end(self) -> int | None:
        """The time of the latest row, leaving out a few that are dated far ahead."""
        times, pane_length = self._latest_times, self._monitor.pane_length
        if not len(times) or pane_length is None:
            return None
        return int(times[times <= times.min() + pane_length].max())

    def complete_until(self, end: int, losses: Losses, input_end: int | None = None) -> int:
        """The time up to which the window that ends before pane `end` is known to have all of its records."""
        grid, first_pane = self._monitor.grid, end - self._monitor.span
        assert grid is not None
        start, stop = grid.start_of(first_pane), grid.start_of(end)
        if any(first < end and first_pane <= last for first, last in losses.holes.values()):
            return start
        return stop if input_end is None or stop - input_end < _NEARLY_OVER * (stop - start) else input_end

    def take_complete_steps(self, pane: int, settled: int, losses: Losses) -> int | None:
        """The end of the open pane's last complete step, or None if no step is new since the last call.

        No more rows are expected before the time `settled`.
        """
        grid, length = self._monitor.grid, self._monitor.step_length
        if grid is None or not length:
            return None
        start = grid.start_of(pane)
        until = min(start + (settled - start) // length * length, self.complete_until(pane + 1, losses))
        if until <= start or (self._judged_until is not None and until <= self._judged_until):
            return None
        self._judged_until = until
        return until
