"""Cauchy and truncated Cauchy variables, recomputed from a value's hash whenever they are needed.

They are fixed-point integers. A sum of floats would depend on the order of the stream, and one huge variable
that was added and then deleted would take the small ones' digits with it.
"""

from dataclasses import dataclass

import numpy as np

from indep_agent.data.columns import Floats, Hashes, Ints
from indep_agent.sketches.paper.hashing import random_words

# The paper truncates at about the number of values in a column, which a stream does not announce.
TRUNCATION = 2**24


@dataclass(frozen=True)
class CauchyVariables:
    """An endless row of independent variables for each key, in units of 2^-fraction_bits."""

    seed: int
    fraction_bits: int
    truncation: int | None = None

    def __call__(self, keys: Hashes, positions: range) -> Ints:
        """A row for each key and a column for each position."""
        words = random_words(self.seed, keys, range(positions.start // 2, (positions.stop + 1) // 2))
        halves = words.astype("<u8", copy=False).view("<i4")[:, positions.start % 2 :][:, : len(positions)]
        uniform = halves + 0.5
        uniform *= 2.0**-31
        variables = _quarter_turn_tangent(uniform)
        if self.truncation is not None:
            np.clip(variables, -self.truncation, self.truncation, out=variables)
        # Round to an odd number of units: symmetric, and never a zero that would wipe out a product.
        variables *= 2.0 ** (self.fraction_bits - 1)
        units = np.floor(variables, out=variables).astype(np.int64)
        units *= 2
        units += 1
        return units


def _quarter_turn_tangent(x: Floats) -> Floats:
    """tan(pi x / 2) on (-1, 1), within 0.02%.

    Only the four operations that IEEE 754 rounds exactly: the last digit of `np.tan` varies by platform.
    """
    square = x * x
    result = square * -0.01911
    result -= 0.27845
    result *= square
    result += 1.5708
    result *= x
    result /= np.subtract(1.0, square, out=square)
    return result
