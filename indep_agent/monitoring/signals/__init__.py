"""What monitors measure in each window. Each signal is judged by `monitoring.drift`, which has the protocol.

`table` is the signal of a `columns` monitor. A `fields` monitor has `fields`, `volume` and `repeats`. Both
have `counted`, which is of the whole monitor and not of a segment. A new
kind of alert is a new signal here, a line in `signals_of`, and its name in `record.AlertKind`; for a
`fields` monitor also in `record.WHOLE_RECORD_KINDS`. Its constants go in `Tuning`, and any key that switches
it in `topology.alerts`.
"""

from typing import Any

from indep_agent.monitoring.drift.signal import Signal
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.signals.fields.signal import FieldsSignal
from indep_agent.monitoring.signals.repeats import RepeatsSignal
from indep_agent.monitoring.signals.table.adjusted import AdjustedSignal
from indep_agent.monitoring.signals.table.signal import TableSignal
from indep_agent.monitoring.signals.volume import VolumeSignal
from indep_agent.topology import Monitor


def signals_of(monitor: Monitor, segment: str | None, tuning: Tuning) -> list[Signal[Any]]:
    """The signals of one segment of a monitor. The first gives its records their reference and `learning`."""
    if monitor.given or monitor.unit:
        return [AdjustedSignal(monitor, segment, tuning)]
    if not monitor.watches_fields:
        return [TableSignal(monitor, segment, tuning)]
    signals: list[Signal[Any]] = [
        FieldsSignal(monitor, segment, tuning),
        VolumeSignal(monitor, segment, tuning),
    ]
    return [*signals, RepeatsSignal(monitor, segment, tuning)] if monitor.unique else signals
