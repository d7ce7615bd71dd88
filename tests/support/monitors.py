"""Small builders for tests of monitors, and the definition of the distance as their oracle."""

from collections import Counter
from itertools import product
from math import prod

import numpy as np

from indep_agent.data.columns import Column
from indep_agent.data.rows import Rows
from indep_agent.schema import validate
from indep_agent.topology import Monitor


def monitor(k=2, **settings):
    return validate(Monitor, {"columns": list("abcdefgh"[:k]), **settings}, "monitor")


def rows_of(records):
    """From (seconds, a, b) or (seconds, a, b, segment) tuples. Floats in `b` make a column of numbers."""
    seconds, a, b, *segment = zip(*records, strict=True)
    second = np.array(b, float) if isinstance(b[0], float) else Column.of_labels(b)
    return Rows(
        (Column.of_labels(a), second),
        Column.of_labels(segment[0]) if segment else None,
        np.array(seconds, np.int64) * 1000,
    )


def brute_force_distance(tuples):
    joint, total = Counter(tuples), len(tuples)
    marginals = [Counter(column) for column in zip(*tuples, strict=True)]
    return 0.5 * sum(
        abs(
            joint[cell] / total
            - prod(counts[value] / total for counts, value in zip(marginals, cell, strict=True))
        )
        for cell in product(*marginals)
    )
