"""The worker's core, run over the batches of a file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from indep_agent.errors import InputError
from indep_agent.monitoring.drift.coverage import Coverage
from indep_agent.monitoring.panes import empty_sketch
from indep_agent.monitoring.record import EstimateRecord, Output
from indep_agent.monitoring.spill import Spill, SpillingStore
from indep_agent.monitoring.state import MonitorState
from indep_agent.records import Batch, Rejection
from indep_agent.topology import Topology
from indep_agent.units import MIB

_RESIDENT_BYTES = 32 * MIB
_EXAMPLES = 5


def check_sizes(topology: Topology) -> None:
    """Refuse a sketch that cannot be run, before any record is read."""
    for name, monitor in topology.monitors.items():
        try:
            empty_sketch(monitor)
        except InputError as error:
            raise InputError(f"monitors.{name}: {error}") from None


@dataclass
class Account:
    """What became of the rows that one monitor was offered."""

    counted: int = 0
    filtered: int = 0
    lost: int = 0


class Scan:
    """Runs a topology's monitors over batches, and gives their records at the end.

    No window closes before then, so the batches can be in any order and no row is late.
    """

    def __init__(self, topology: Topology) -> None:
        check_sizes(topology)
        self.records = 0
        self.rejected: Counter[str] = Counter()
        self.first_rejections: list[Rejection] = []
        self.accounts = {name: Account() for name in topology.monitors}
        self._coverage = {name: Coverage(monitor) for name, monitor in topology.monitors.items()}
        self._spill = Spill(_RESIDENT_BYTES)
        self._states = [
            MonitorState(
                name, monitor, identity=topology.identity(name), store=SpillingStore(self._spill, name)
            )
            for name, monitor in topology.monitors.items()
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._spill.close()

    def add(self, batch: Batch) -> None:
        """Count a batch in every monitor."""
        self.records += batch.records
        self.rejected.update(rejection.reason for rejection in batch.rejected)
        self.first_rejections += batch.rejected[: _EXAMPLES - len(self.first_rejections)]
        for state in self._states:
            rows, _ = batch.select(state.monitor)
            state.fold(rows)
            left_out, account = batch.left_out(state.monitor), self.accounts[state.name]
            account.counted += len(rows)
            account.filtered += len(left_out.filtered)
            account.lost += len(left_out.lost)
            if state.tally.overflow:
                raise InputError(f"The file is too much for the monitor {state.name!r}.")

    def finish(self) -> Iterator[Output]:
        """Records and alert events, by monitor, then segment, then window."""
        for state in self._states:
            for output in state.finish():
                if isinstance(output, EstimateRecord):
                    self._coverage[state.name].note(output)
                yield output

    def blind_spots(self) -> Iterator[str]:
        """After `finish`: the monitors whose silence says nothing of the data, and why."""
        for state in self._states:
            name, monitor = state.name, state.monitor
            account = self.accounts[name]
            if account.counted:
                yield from (f"{name}: {spot}" for spot in self._coverage[name].blind_spots())
            elif account.filtered:
                filters = {
                    "'each'": monitor.each is not None,
                    "'where'": monitor.where is not None,
                    "'missing: drop'": monitor.missing == "drop",
                }
                yield f"{name}: {' and '.join(key for key in filters if filters[key])} left out every record."
            elif account.lost:
                yield f"{name}: it could use no record."
