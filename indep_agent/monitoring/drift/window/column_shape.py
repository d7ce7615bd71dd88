"""Warnings about columns that have too many values to be read as categories."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from indep_agent.monitoring.record import Label
from indep_agent.sketches.table import Table
from indep_agent.topology import ColumnSpec

MIN_RECORDS = 100
UNIQUE_SHARE = 0.8
MAX_FRACTIONS = 50
MAX_WHOLE_NUMBERS = 100

_LABELS_READ = 200
_HARMFUL_FLOOR = 0.1


def shape_warnings(columns: Sequence[ColumnSpec], table: Table, noise_floor: float | None) -> Iterator[str]:
    if table.count < MIN_RECORDS:
        return
    for column, marginal in zip(columns, table.marginals, strict=True):
        distinct = round(float((1 / marginal.inclusion).sum()))
        if column.bins is not None or distinct <= MAX_FRACTIONS:
            continue
        spaced = np.arange(0, len(marginal.labels), len(marginal.labels) // _LABELS_READ + 1)
        numbers = _numbers(marginal.labels.take(spaced).to_pylist())
        values = f"{'' if table.exact else 'about '}{distinct:,} values in {table.count:,} records"
        bins = f"{{field: {column.field}, bins: {{quantiles: 10}}}}"
        fractions = any(number % 1 for number in numbers)
        # Positive whole numbers are often codes, so they are left alone until they do harm.
        measured = any(number < 0 for number in numbers) or (noise_floor or 0) > _HARMFUL_FLOOR
        if not fractions and distinct >= UNIQUE_SHARE * table.count:
            fix = f"give it bins, as in {bins}" if numbers else "watch a coarser field"
            yield (
                f"{column.name!r} looks unique ({values}), so noise hides any dependence. "
                f"Leave it out, {fix}, or use {{field: {column.field}, as: present}}."
            )
        elif fractions or (numbers and measured and distinct > MAX_WHOLE_NUMBERS):
            yield (
                f"{column.name!r} looks continuous ({values}), and each number counts as a category of its "
                f"own. If it is a measurement, give it bins: {bins}."
            )


def _numbers(labels: list[Label]) -> list[float]:
    """The labels as numbers if nearly all of them are, or else none."""
    # "#" starts the stand-in for a label that did not fit the sketch's budget.
    texts = [label for label in labels if label is not None and not label.startswith("#")]
    numbers = []
    for text in texts:
        try:
            numbers.append(float(text))
        except ValueError:
            continue
    numbers = [number for number in numbers if math.isfinite(number)]
    return numbers if len(numbers) >= 0.9 * len(texts) else []
