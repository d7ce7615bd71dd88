"""What a monitor's alerts can and cannot see, in words for `check` and `scan`."""

import math
from collections.abc import Iterator

from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.monitoring.record import AlertKind, EstimateRecord
from indep_agent.monitoring.signals import signals_of
from indep_agent.sketches.base import Estimate
from indep_agent.topology import Monitor
from indep_agent.units import format_duration, format_instant

# What independent records give as `detectable`, times the root of their number.
_STEADY_RESOLUTION = 2.7


def comparing_alerts(monitor: Monitor) -> list[AlertKind]:
    """The kinds of alert that the monitor can raise by comparing a window with its reference."""
    if monitor.window is None or monitor.estimator not in ("sketch", "exact"):
        return []
    rules = (rule for signal in signals_of(monitor, None, TUNING) for rule in signal.rules.items())
    return [kind for kind, rule in rules if rule.min_effect]


def describe_reference(monitor: Monitor) -> str:
    """What the monitor's windows are compared with."""
    reference = monitor.alerts.reference
    if reference.auto:
        return "a baseline learned from calm windows"
    if reference.period:
        return f"the window {format_duration(reference.period)} earlier"
    if reference.trailing:
        return f"the trailing {format_duration(reference.trailing)}"
    if isinstance(reference.pinned, int):
        return f"the window pinned at {format_instant(reference.pinned)}"
    return "the first window" if reference.pinned else "the previous window"


def describe_learning(monitor: Monitor) -> str | None:
    """How long the monitor learns for, and about what it can see afterwards. None if it does not learn."""
    if not (comparing_alerts(monitor) and monitor.alerts.reference.auto and monitor.window):
        return None
    time = format_duration(TUNING.windows_to_learn * monitor.window)
    learns = (
        f"learns for its first {TUNING.windows_to_learn} windows ({time}), when only a gross change fires"
    )
    if monitor.watches_fields:
        return f"{learns}; then each record says what it can see"
    least = monitor.alerts.min_effect("pattern") or monitor.alerts.min_effect("strength") or 0
    sizes = [
        f"{max(_STEADY_RESOLUTION * math.sqrt(monitor.alerts.burst / count), least):.0%} of {count:,}"
        for count in (500 * monitor.alerts.burst, 50_000 * monitor.alerts.burst)
    ]
    return f"{learns}; then sees a change in about {' or '.join(sizes)} steady records"


def describe_sight(record: EstimateRecord) -> str | None:
    """What a record says of the changes that its monitor could see."""
    if record.learning:
        return "is still learning, so only a gross change fires"
    if record.detectable is None:
        return None
    return f"sees a change in about {record.detectable:.0%} of the records"


def too_few_records(monitor: Monitor) -> str:
    """The warning of a monitor whose windows keep falling short of `min_count`."""
    return (
        f"No change can raise an alert: windows keep having under {monitor.alerts.min_count:,} records. "
        "Use a longer window, or lower alerts.min_count."
    )


def too_noisy(estimate: Estimate) -> str:
    """The warning of a monitor whose limits are too wide for any change to pass."""
    cure = "Use a longer window" if estimate.exact else "Raise 'memory', use a longer window"
    return (
        "Hardly any change could raise an alert: the records vary too much from one window to the next, or "
        f"their values too seldom repeat. {cure}, or watch a column with fewer values."
    )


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
