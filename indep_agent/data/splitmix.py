"""SplitMix64, which turns hashes into random bits. Stored sketches depend on it, so it can never change."""

import numpy as np

from indep_agent.data.columns import Hashes

# The generator's step: 2^64 over the golden ratio.
GAMMA = 0x9E3779B97F4A7C15


def mix(bits: Hashes) -> Hashes:
    """The generator's output function, applied in place."""
    bits ^= bits >> np.uint64(30)
    bits *= np.uint64(0xBF58476D1CE4E5B9)
    bits ^= bits >> np.uint64(27)
    bits *= np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return bits
