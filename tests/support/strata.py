"""Records in strata and in units, whose truth is known, and their figures by the definition."""

from collections import defaultdict
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from indep_agent import sketches
from indep_agent.data.columns import Column, Dictionary
from indep_agent.data.unit_groups import unit_groups
from indep_agent.sketches.adjusted.reading import adjust
from tests.support.monitors import brute_force_distance

UNIT_SIZES = {
    "equal": lambda random, units: np.full(units, 10),
    "lognormal": lambda random, units: np.ceil(random.lognormal(1, 1.5, units)).astype(int),
    # With no finite mean, cut off at 5,000.
    "pareto": lambda random, units: np.minimum(np.floor(random.pareto(0.8, units)) + 1, 5000).astype(int),
    "one has half": lambda random, units: np.array([5 * units, *[5] * (units - 1)]),
}


@cache
def _numbers(size):
    return Dictionary(pa.array(map(str, range(size))))


def column_of(codes):
    return Column(codes, _numbers(1 << int(codes.max()).bit_length()))


class Records(NamedTuple):
    """Each column is whole numbers."""

    columns: list
    strata: np.ndarray | None = None
    units: np.ndarray | None = None

    def sketch(self, weights=None, **options):
        counted = list(map(column_of, self.columns + ([] if self.strata is None else [self.strata])))
        counted += [] if self.units is None else [unit_groups(column_of(self.units))]
        sketch = sketches.create("sketch", len(counted), **options)
        sketch.update(counted, weights)
        return sketch

    def adjusted(self, weights=None, **options):
        view = self.sketch(weights, **options).view()
        return adjust(*view, has_given=self.strata is not None, has_unit=self.units is not None)

    def brute_force_distance(self):
        parts = defaultdict(list)
        for stratum, *values in zip(self.strata, *self.columns, strict=True):
            parts[stratum].append(tuple(values))
        return sum(len(part) * brute_force_distance(part) for part in parts.values()) / len(self.strata)


def drawn(random, shares, strata):
    """A value for each record, by the row of `shares` of its stratum."""
    return (random.random(len(strata))[:, None] > shares.cumsum(axis=1)[strata, :-1]).sum(axis=1)


def in_strata(random, strata, records, sizes=(2, 2), *, tie=0, evenness=1, skew=0, alternating=False):
    """Columns that each depend on the stratum. In a share `tie`, the second also follows from the first.

    If `alternating`, it does so in another way in each stratum.
    """
    chances = np.arange(1, strata + 1.0) ** -skew
    own = random.choice(strata, records, p=chances / chances.sum())
    columns = [drawn(random, random.dirichlet([evenness] * size, strata), own) for size in sizes]
    follower = (columns[0] + own * alternating) % sizes[1]
    columns[1] = np.where(random.random(records) < tie, follower, columns[1])
    return Records(columns, own)


def in_units(random, units, sizing, sizes=(2, 2), *, tie=0, strata=0):
    """The same, drawn once for each unit, which then repeats its record. `sizing` is in UNIT_SIZES."""
    each = in_strata(random, max(strata, 1), units, sizes, tie=tie, evenness=3)
    rows = np.repeat(np.arange(units), UNIT_SIZES[sizing](random, units))
    names = random.permutation(2 * units)[rows]
    return Records([column[rows] for column in each.columns], each.strata[rows] if strata else None, names)


# Each makes records from a generator and a tie. The number is a tie that must nearly always be found.
CASES = {
    "400 strata of 4": (partial(in_strata, strata=400, records=1600), 0.2),
    "400 strata, tied in opposite ways": (
        partial(in_strata, strata=400, records=3200, evenness=5, alternating=True),
        0.3,
    ),
    "300 Zipf strata, 4 x 3 x 2": (
        partial(in_strata, strata=300, records=2000, sizes=(4, 3, 2), skew=1),
        0.15,
    ),
    "500 Pareto units": (partial(in_units, units=500, sizing="pareto"), 0.4),
    "300 units, one with half, 2 x 3": (
        partial(in_units, units=300, sizing="one has half", sizes=(2, 3)),
        0.4,
    ),
    "1,000 units in 200 strata": (partial(in_units, units=1000, sizing="lognormal", strata=200), 0.3),
}
