"""The rows of a batch that one monitor could not use."""

from dataclasses import dataclass

from indep_agent.data.columns import Ints, Mask


@dataclass(frozen=True, slots=True)
class LostRows:
    """Rejected rows, each with the best guess at which window lacks it."""

    # Whether the monitor's filter would have let the row in.
    wanted: Mask
    # Epoch milliseconds. None if the monitor has no window, or nothing in the batch tells.
    times: Ints | None = None

    def __len__(self) -> int:
        return len(self.wanted)

    def __getitem__(self, rows: Mask | slice) -> "LostRows":
        return LostRows(self.wanted[rows], None if self.times is None else self.times[rows])
