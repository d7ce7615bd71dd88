"""A measure of the tie that does not saturate on wide tables.

With thousands of values and a few records of each, chance alone puts the distance near 1, and even a perfect
tie leaves almost no excess. Pairs of records still tell. Take two that agree in the column with the most
values: `agreement` is how often they also agree in all the others, less what chance gives, over what is left.
That is the adjusted Wallace coefficient. It needs only sums of n(n - 1), whose means do not depend on the
window's size.
"""

import math
from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.sketches.table import Table

# In a wide column, two records agree less often than this. No few values then decide the measure.
_WIDE = 0.02


class Agreement(NamedTuple):
    """0 for independent columns and 1 for a perfect tie, with its standard error."""

    value: float
    error: float
    is_wide: bool


def agreement_of(table: Table, burst: int) -> Agreement | None:
    """The table's agreement. None if no two records agree in some column, or the others are constant."""
    all_pairs = float(table.count) * (table.count - 1)
    in_columns = [_pairs(marginal.counts, marginal.inclusion) for marginal in table.marginals]
    finest = in_columns.index(min(in_columns))
    given = in_columns[finest]
    if not given or not all_pairs:
        return None
    by_chance = math.prod(pairs / all_pairs for at, pairs in enumerate(in_columns) if at != finest)
    if by_chance >= 1:
        return None
    together = _pairs(table.counts, table.inclusion)
    value = (min(together / given, 1) - by_chance) / (1 - by_chance)
    marginal = table.marginals[finest]
    # Each record that has a partner is about one trial. A sample's own error comes on top.
    variance = burst / float(marginal.counts[marginal.counts > 1].sum())
    if not table.exact:
        of_given = (together / given) ** 2 * _variance(marginal.counts, marginal.inclusion)
        variance += (_variance(table.counts, table.inclusion) + of_given) / given**2
    return Agreement(value, math.sqrt(variance) / (1 - by_chance), given < _WIDE * all_pairs)


def _pairs(counts: Floats, inclusion: Floats) -> float:
    """How many ordered pairs of records share a key."""
    return float(counts @ (np.maximum(counts - 1, 0) / inclusion))


def _variance(counts: Floats, inclusion: Floats) -> float:
    """The variance of `_pairs` that comes from sampling the keys."""
    return float((1 - inclusion) @ (counts * (counts - 1) / inclusion) ** 2)
