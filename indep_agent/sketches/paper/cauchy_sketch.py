"""The Cauchy sketch of a Suffix-Sum over all columns but the last (the paper's Lemma 2.3, after Indyk).

Such a Suffix-Sum is a vector, so its product sketch has one variable an entry. A sum of Cauchy variables is
Cauchy, scaled by the L1 norm of the coefficients: each counter is exactly the norm times a Cauchy variable.
"""

from collections.abc import Sequence

import numpy as np

from indep_agent.data.columns import Floats, Ints
from indep_agent.sketches.paper.implicit import ImplicitTensors, Norms
from indep_agent.sketches.paper.product_sketch import ProductSketch


class CauchySketch(ProductSketch):
    """The sketch of vectors. It estimates each norm without bias, with a relative variance near 2 / width."""

    def __init__(self, tensors: ImplicitTensors, seed: int, width: int) -> None:
        assert tensors.dimensions == 1
        super().__init__(tensors, seed, width)

    def norms(self, count: int, parts: Sequence[Ints]) -> Norms:
        marginals = zip(self._marginals, parts, strict=False)
        shares = tuple(counters.read(own)[:, 0] / float(count) for counters, own in marginals)
        return Norms(cauchy_scale(self.sums(count, parts)), shares=shares)


def cauchy_scale(samples: Floats) -> Floats:
    """The scale of centred Cauchy samples, along the last axis.

    The paper takes the median size. Two scoring steps from there come close to the maximum of the
    likelihood, whose variance is a fifth less.
    """
    squares = samples * samples
    scale = np.median(np.abs(samples), axis=-1)
    for _ in range(2):
        square = np.square(scale)[..., None] + np.finfo(float).tiny
        scale = scale * np.exp(2 - 4 * np.mean(square / (squares + square), axis=-1))
    # Its logarithm is unbiased, so the scale runs high by this factor; the layered sum adds many of them.
    return scale * np.exp(-1 / samples.shape[-1])
