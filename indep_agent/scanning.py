"""The worker's core, run over the batches of a file."""

from collections import Counter
from collections.abc import Iterator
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


class Scan:
    """No window closes before the end, so the file can be in any order and no row is late."""

    def __init__(self, topology: Topology) -> None:
        check_sizes(topology)
        self.records = 0
        self.rejected: Counter[str] = Counter()
        self.first_rejections: list[Rejection] = []
        self._fed: set[str] = set()
        self._coverage = {name: Coverage(monitor) for name, monitor in topology.monitors.items()}
        self._any_rows = False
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
        self.records += batch.records
        self.rejected.update(rejection.reason for rejection in batch.rejected)
        self.first_rejections += batch.rejected[: _EXAMPLES - len(self.first_rejections)]
        self._any_rows |= len(batch.positions) > 0
        for state in self._states:
            rows, positions = batch.select(state.monitor)
            state.fold(rows)
            if len(positions):
                self._fed.add(state.name)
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
            if name in self._fed:
                yield from (f"{name}: {spot}" for spot in self._coverage[name].blind_spots())
            elif self._any_rows:
                filters = {"'where'": monitor.where is not None, "'missing: drop'": monitor.missing == "drop"}
                yield f"{name}: {' and '.join(key for key in filters if filters[key])} left out every record."
