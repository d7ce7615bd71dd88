"""Tells whether a column that nobody has named as the `unit` is one, and matters to a tie."""

import re
from collections.abc import Sequence

import numpy as np

from indep_agent import sketches
from indep_agent.data.columns import Column, Ints
from indep_agent.data.unit_groups import unit_groups
from indep_agent.monitoring.phrases import plain, rounded
from indep_agent.sketches.adjusted.reading import adjust

_NAMES_A_UNIT = re.compile(
    r"(^|[^a-z])(id|uid|uuid|guid|user|username|userid|customer|client|visitor|account|household|session"
    r"|device|patient|member|subject|student|person|player|unit)$"
)
_MOST_CANDIDATES = 12
# That takes about 30 units.
_FEWEST_GROUPS = 24
# Independent records stay under this burst, plus so many times the share of the largest group.
_CHANCE_BURST, _CHANCE_OF_THE_LARGEST = 2, 25
# A tie that keeps such a p-value with the unit is there either way, and is no cause for a warning.
_SIGNIFICANT, _BEYOND_DOUBT = 1e-3, 1e-6


def likely_units(names: Sequence[str]) -> list[str]:
    """The columns of a table that are worth a trial: all of a narrow one, and otherwise those named like a
    unit.
    """
    named = [name for name in names if _names_a_unit(name)]
    others = [name for name in names if name not in named] if len(names) <= _MOST_CANDIDATES else []
    return [*named, *others][:_MOST_CANDIDATES]


def _names_a_unit(name: str) -> bool:
    """Whether the name is one such as `user`, `householdId` or `order_id`."""
    return bool(_NAMES_A_UNIT.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


class UnitTrial:
    """Measures a tie with one candidate as its unit, to see whether it would be judged otherwise.

    A column that explains a tie, as a town does for its country and its currency, also makes its records
    alike. So a candidate without a telling name must fix one of the columns, and must leave no significant
    tie.
    """

    def __init__(self, name: str, columns: int, *, has_given: bool) -> None:
        self._name, self._has_given = name, has_given
        self._sketch = sketches.create("exact", columns + has_given + 1)
        # For each column, whether the rows of each unit have so far had one value in it.
        self._is_fixed = np.ones(columns, bool)

    def add(self, columns: Sequence[Column], candidate: Column, weights: Ints | None = None) -> None:
        """Count some rows. With `has_given`, the last of the columns is that."""
        for at, column in enumerate(columns[: len(self._is_fixed)]):
            of_each = np.zeros(len(candidate.dictionary), column.codes.dtype)
            of_each[candidate.codes] = column.codes
            self._is_fixed[at] &= (of_each[candidate.codes] == column.codes).all()
        if self._is_plausible:
            self._sketch.update([*columns, unit_groups(candidate)], weights)

    def warning(self) -> str | None:
        """A sentence that asks for `unit`, if it is needed."""
        table = self._sketch.table() if self._is_plausible else None
        if table is None or len(sizes := table.marginals[-1].counts) < _FEWEST_GROUPS:
            return None
        adjusted = adjust(self._sketch.estimate(), table, has_given=self._has_given, has_unit=True)
        if adjusted.burst <= _CHANCE_BURST + _CHANCE_OF_THE_LARGEST * sizes.max() / sizes.sum():
            return None
        if (adjusted.estimate.p_value or 0) < (_BEYOND_DOUBT if _names_a_unit(self._name) else _SIGNIFICANT):
            return None
        return (
            f"Records with the same {plain(self._name)} are alike: about {rounded(adjusted.burst)} "
            "or more are worth one independent record, so the noise floor and the p-value are too low. "
            f"Set 'unit', as in --unit {plain(self._name)}."
        )

    @property
    def _is_plausible(self) -> bool:
        return _names_a_unit(self._name) or bool(self._is_fixed.any())
