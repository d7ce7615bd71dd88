"""The `threshold` alert.

It holds the excess against a range that the user wrote, so it needs no reference.
"""

import math
from collections.abc import Sequence

import numpy as np

from indep_agent.monitoring.drift.alerting import Alerting, Bounds
from indep_agent.monitoring.drift.signal import Explanation
from indep_agent.monitoring.phrases import columns_of, describe_rate, plain, quoted
from indep_agent.monitoring.record import AlertEvent, Cell, EstimateRecord, Symptom
from indep_agent.monitoring.symptoms import is_label, surest_symptoms
from indep_agent.topology import Monitor
from indep_agent.topology.alerts import Threshold

# The standard errors by which the excess must be outside, and the p-value from which there is a tie at all.
_ERRORS, _SIGNIFICANT = 2, 0.001
# A normal variable's standard deviation over its mean absolute value, which is what the noise floor is.
_ERROR_PER_FLOOR = math.sqrt(math.pi / 2)


def judge_threshold(
    record: EstimateRecord, window: Bounds | None, monitor: Monitor, alerting: Alerting
) -> list[AlertEvent]:
    """Start or end `threshold` by one record."""
    limits, excess, floor = monitor.alerts.threshold, record.excess, record.noise_floor
    if limits is None or excess is None or floor is None:
        return []
    subject, alerts = columns_of(monitor, record.segment), alerting.alerts(["threshold"])
    if "threshold" in alerting.firing:
        if _is_outside(limits, excess, excess, limits.resolve_margin):
            return []
        message = f"The tie between {subject} is back in its range (excess {excess:.3f})."
        return alerting.end(alerts, window, "recovered", message)
    if not _is_outside(limits, *_plausible_excess(record, excess, floor, monitor.alerts.burst)):
        return alerting.end(alerts, window, "recovered")
    if not (alert := alerting.note_breach("threshold", "", window)).firing:
        return []
    cells = record.top_cells or ()
    if is_too_close := limits.max is not None and excess > limits.max:
        how = f"more closely tied than allowed (excess {excess:.3f}, maximum {limits.max:g})"
        how += (
            f": {describe_rate(record.rates[0], record.given)}"
            if record.rates and record.given
            else _examples(record.columns, cells)
        )
    else:
        how = f"less closely tied than required (excess {excess:.3f}, minimum {limits.min:g})"
    details = {"symptoms": _symptoms(record.columns, cells) if is_too_close else ()}
    return [
        alerting.started(alert, window, Explanation(f"The values of {subject} are {how}.", details, cells))
    ]


def _symptoms(columns: Sequence[str], cells: Sequence[Cell]) -> tuple[Symptom, ...]:
    """The cells that make the tie: those with more records than independent columns would give."""
    observed, expected = np.array([(cell.observed, cell.expected) for cell in cells]).reshape(-1, 2).T
    return surest_symptoms(observed, expected, lambda at: list(map(is_label, columns, cells[at].values)))


def _plausible_excess(record: EstimateRecord, excess: float, floor: float, burst: int) -> tuple[float, float]:
    """The lowest and highest excess that the records allow, given the sketch's own error and chance."""
    low, high = (excess if end is None else max(end - floor, 0) for end in (record.lower, record.upper))
    draws = record.effective_count or record.count / burst
    # The first is about the most that an excess varies. In a lopsided table it varies as little as its floor.
    error = min(math.sqrt((len(record.columns) - 1) / 4 / draws), _ERROR_PER_FLOOR * floor)
    is_tied = record.p_value is None or record.p_value <= _SIGNIFICANT
    return (low - _ERRORS * error if is_tied else 0), high + _ERRORS * error


def _is_outside(threshold: Threshold, low: float, high: float, margin: float = 0) -> bool:
    """Whether an excess between `low` and `high` is surely outside the range, drawn in by `margin`."""
    above = threshold.max is not None and low > threshold.max - margin
    below = threshold.min is not None and high < threshold.min + margin
    return above or below


def _examples(columns: Sequence[str], cells: Sequence[Cell]) -> str:
    """The first cell that is too common and the first that is too rare."""
    firsts: dict[bool, Cell] = {}
    for cell in cells:
        firsts.setdefault(cell.observed > cell.expected, cell)
    examples = [
        " with ".join(
            f"{plain(name)}={quoted(label)}" for name, label in zip(columns, cell.values, strict=True)
        )
        + f" has {cell.observed:,.0f} record{'s' * (round(cell.observed) != 1)} "
        + f"against {cell.expected:,.0f} expected"
        for cell in firsts.values()
    ]
    return ": " + ", and ".join(examples) if examples else ""
