"""What a monitor's alerts can and cannot see, in words for `check` and `scan`."""

from collections.abc import Iterator

from indep_agent.monitoring.record import AlertKind, EstimateRecord
from indep_agent.topology import Monitor
from indep_agent.units import format_duration, format_instant


def comparing_alerts(monitor: Monitor) -> list[AlertKind]:
    """The kinds of alert that the monitor can raise by comparing a window with its reference."""
    if monitor.window is None or monitor.estimator not in ("sketch", "exact"):
        return []
    return [kind for kind in ("pattern", "strength") if monitor.alerts.min_effect(kind)]


def describe_reference(monitor: Monitor) -> str:
    """What the monitor's windows are compared with."""
    reference = monitor.alerts.reference
    if reference.period:
        return f"the window {format_duration(reference.period)} earlier"
    if reference.trailing:
        return f"the trailing {format_duration(reference.trailing)}"
    if isinstance(reference.pinned, int):
        return f"the window pinned at {format_instant(reference.pinned)}"
    return "the first window" if reference.pinned else "the previous window"


class Coverage:
    """Follows one monitor's final records, to say afterwards what its silence is worth."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._compared = False

    def note(self, record: EstimateRecord) -> None:
        """Take in the next record."""
        self._compared |= record.reference_start is not None

    def blind_spots(self) -> Iterator[str]:
        """Why a change could have gone unseen, with the cure."""
        monitor = self._monitor
        if comparing_alerts(monitor) and not self._compared:
            yield (
                "no window had a reference, so no change could raise an alert. Each is compared with "
                f"{describe_reference(monitor)}, which needs {monitor.alerts.min_count:,} records. "
                "Scan a longer stretch of time."
            )
