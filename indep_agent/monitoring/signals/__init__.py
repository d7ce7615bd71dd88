"""What monitors measure in each window. Each signal is judged by `monitoring.drift`, which has the protocol.

`table` is the signal of a `columns` monitor. A new kind of alert is a new signal here, a line in
`signals_of`, and its name in `record.AlertKind`.
"""

from typing import Any

from indep_agent.monitoring.drift.signal import Signal
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.signals.table.signal import TableSignal
from indep_agent.topology import Monitor


def signals_of(monitor: Monitor, segment: str | None, tuning: Tuning) -> list[Signal[Any]]:
    """The signals of one segment of a monitor. The first gives its records their reference and `learning`."""
    return [TableSignal(monitor, segment, tuning)]
