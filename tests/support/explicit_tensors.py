"""The paper's operators on explicit tensors (its sections 1.2, 1.4 and 3).

These are the definitions. No estimator builds a tensor: `implicit.py` names one by the same operators, and
every sketch is tested against what the functions here give for it.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from indep_agent.data.columns import Floats, Ints, Mask


def independence_tensor(counts: Ints) -> Floats:
    """The joint distribution less the product of its marginals. The distance is half its norm.

    >>> norm(independence_tensor(np.array([[5, 0], [0, 5]]))) / 2
    0.5
    """
    joint = counts / counts.sum()
    axes = range(joint.ndim)
    marginals = [joint.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]
    return joint - reduce(np.multiply.outer, marginals)


def norm(tensor: Floats) -> float:
    """|M|, the sum of absolute values."""
    return float(np.abs(tensor).sum())


def hyperplane(tensor: Floats, index: int) -> Floats:
    """The entries whose first coordinate is `index`: for a matrix, a row."""
    return tensor[index]


def absolute_vector(tensor: Floats) -> Floats:
    """The norm of each hyperplane."""
    return np.array([norm(hyperplane(tensor, index)) for index in range(len(tensor))])


def suffix_sum(tensor: Floats, summed: int) -> Floats:
    """T_t(M): add up the entries that differ only in their first `summed` coordinates."""
    return tensor.sum(axis=tuple(range(summed)))


def prefix_zero(tensor: Floats, keep: Sequence[Mask]) -> Floats:
    """W(M, H_1, ..., H_t): zero each entry whose l-th coordinate is not marked in `keep[l]`."""
    for axis, marks in enumerate(keep):
        tensor = tensor * marks.reshape(-1, *[1] * (tensor.ndim - axis - 1))
    return tensor
