"""What a monitor's alerts can and cannot see, in words for `check` and `scan`."""

import math
from collections.abc import Iterator

from indep_agent.monitoring.drift.tuning import TUNING
from indep_agent.monitoring.record import AlertKind, EstimateRecord, FieldFigures
from indep_agent.monitoring.signals import signals_of
from indep_agent.sketches.base import Estimate
from indep_agent.topology import Monitor
from indep_agent.units import format_duration, format_instant

# What independent records give as `detectable`, times the root of their number.
_STEADY_RESOLUTION = 2.7


def comparing_alerts(monitor: Monitor) -> list[AlertKind]:
    """The kinds of alert that the monitor can raise by comparing a window with its reference."""
    has_reference = monitor.window is not None or monitor.alerts.reference.file is not None
    if not has_reference or monitor.estimator not in ("sketch", "exact"):
        return []
    signals = [each for each in signals_of(monitor, None, TUNING) if monitor.window or each.follows_reference]
    return [kind for signal in signals for kind, rule in signal.rules.items() if rule.min_effect]


def describe_reference(monitor: Monitor) -> str:
    """What the monitor's windows are compared with."""
    reference = monitor.alerts.reference
    if reference.auto:
        return "a baseline learned from calm windows"
    if reference.file:
        return f"the file {reference.file}"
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


def compared_fields(record: EstimateRecord) -> list[FieldFigures]:
    """The fields that were compared with the reference, from the highest score down."""
    return sorted(
        (each for each in record.fields or () if each.score is not None), key=lambda f: -(f.score or 0)
    )


def describe_comparison(record: EstimateRecord, incidents: int) -> str:
    """The headline of a comparison of two tables, which says so if it could have found little."""
    columns = len(compared_fields(record))
    scope = f"{record.count:,} records and {columns:,} column{'s' * (columns != 1)}"
    if incidents:
        return f"{incidents:,} incident{'s' * (incidents > 1)} in {scope}:"
    if record.detectable is None:
        return f"No incidents in {scope}, but only a change in most of the records would have shown."
    return f"No incidents in {scope}."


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
        alerts = self._monitor.alerts
        if (file := alerts.reference.summary) is None:
            self._compared |= record.reference_start is not None
        else:
            self._compared |= record.count >= alerts.min_count and (record.segment or "") in file.models

    def blind_spots(self) -> Iterator[str]:
        """Why a change could have gone unseen, with the cure."""
        monitor = self._monitor
        if comparing_alerts(monitor) and not self._compared:
            yield (
                "no window had a reference, so no change could raise an alert. Each is compared with "
                f"{describe_reference(monitor)}, which needs {monitor.alerts.min_count:,} records. "
                "Scan a longer stretch of time."
            )
