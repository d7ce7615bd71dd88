"""Warnings about columns that have too many values to be read as categories."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from indep_agent.monitoring.record import Label
from indep_agent.monitoring.signals.table.profile import Axis
from indep_agent.sketches.table import Table
from indep_agent.topology import ColumnSpec

MIN_RECORDS = 100
UNIQUE_SHARE = 0.8
MAX_FRACTIONS = 50
MAX_WHOLE_NUMBERS = 100

_LABELS_READ = 200
_MAX_WORDS = 0.1
_HARMFUL_FLOOR = 0.1
_VAST = 10**6
_NAMES_A_CODE = re.compile(r"(^|[^a-z])(?i:id|key|code|no|num|number)$|[a-z](Id|ID|Key|Code|No|Number)$")
_NAMES_AN_AMOUNT = re.compile(
    r"amount|price|cost|cents|total|size|bytes|length|weight|distance|duration|delay|latency|time|_ms$", re.I
)


def shape_warnings(
    columns: Sequence[ColumnSpec], table: Table, axes: Sequence[Axis], noise_floor: float | None
) -> Iterator[str]:
    """A warning, with the cure, for each column that looks like a measurement or like an identifier."""
    if table.count < MIN_RECORDS:
        return
    for column, marginal, axis in zip(columns, table.marginals, axes, strict=True):
        distinct = len(axis) if table.exact else round(float((1 / marginal.inclusion).sum()))
        if column.bins is not None or distinct <= MAX_FRACTIONS:
            continue
        numbers = _numbers(axis.labels[:: len(axis) // _LABELS_READ + 1])
        values = f"{'' if table.exact else 'about '}{distinct:,} values in {table.count:,} records"
        is_unique = distinct >= UNIQUE_SHARE * table.count
        if _is_measured(column.field, numbers, distinct, is_harmful=(noise_floor or 0) > _HARMFUL_FLOOR):
            yield (
                f"{column.name!r} looks continuous ({values}), and each number counts as a category of its "
                f"own. If it is a measurement, give it bins: "
                f"{{field: {column.field}, bins: {{quantiles: 10}}}}."
            )
        elif is_unique:
            yield (
                f"{column.name!r} looks unique ({values}), so noise hides any dependence. "
                f"Leave it out, watch a coarser field, or use {{field: {column.field}, as: present}}."
            )


def _is_measured(name: str, numbers: list[float], distinct: int, *, is_harmful: bool) -> bool:
    """Whether the numbers are amounts. Bins would wreck a column of identifiers, so any doubt says no."""
    if any(number % 1 for number in numbers):
        return True
    if not numbers or distinct <= MAX_WHOLE_NUMBERS or _NAMES_A_CODE.search(name):
        return False
    # A hash can be negative too, and so can a code for "unknown".
    is_signed = sum(-_VAST < number < 0 for number in numbers) > 0.05 * len(numbers)
    return is_signed or (is_harmful and bool(_NAMES_AN_AMOUNT.search(name)))


def _numbers(labels: list[Label]) -> list[float]:
    """The labels as numbers if nearly all of them are, or else none."""
    # "#" starts the stand-in for a label that did not fit the sketch's budget.
    texts = [label for label in labels if label is not None and label[:1] != "#"]
    numbers = []
    for read, text in enumerate(texts, 1):
        with suppress(ValueError):
            if math.isfinite(number := float(text)):
                numbers.append(number)
        if read - len(numbers) > _MAX_WORDS * len(texts):
            return []
    return numbers
