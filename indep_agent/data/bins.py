"""Numbers into categories. A bin holds its lower edge and not its upper one; NaN is the missing value."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Column, Dictionary, Floats


def bin_by_edges(numbers: Floats, edges: Sequence[float]) -> Column:
    """Bins between rising edges: "< 0", "[0, 15)" and ">= 15" for 0 and 15."""
    codes = np.searchsorted(np.asarray(edges, np.float64), numbers, side="right").astype(np.int32)
    codes[np.isnan(numbers)] = len(edges) + 1
    return Column(codes, _edge_dictionary(tuple(map(float, edges))))


@lru_cache(maxsize=4096)
def _edge_dictionary(edges: tuple[float, ...]) -> Dictionary:
    names = [repr(edge + 0.0).removesuffix(".0") for edge in edges]
    between = [f"[{low}, {high})" for low, high in pairwise(names)]
    labels = [f"< {names[0]}", *between, f">= {names[-1]}"] if names else ["any number"]
    return Dictionary(pa.array([*labels, None], pa.string()))


def bin_by_width(numbers: Floats, width: float) -> Column:
    """Bins between the whole multiples of `width`."""
    with np.errstate(over="ignore"):
        steps = _floor(numbers / width)
    return _label_steps(steps, lambda step: f"[{_short(step * width)}, {_short((step + 1) * width)})")


def bin_by_log(numbers: Floats, base: float) -> Column:
    """Bins between the powers of `base`, mirrored below zero. Zero has a bin of its own."""
    # Shifts every exponent above zero, which frees the step's sign to carry the number's.
    shift = np.ceil(750 / np.log(base))
    with np.errstate(divide="ignore", invalid="ignore"):
        exponents = _floor(np.log(np.abs(numbers)) / np.log(base))
        steps = np.where(numbers == 0, 0.0, np.sign(numbers) * (exponents + shift))

    def label(step: float) -> str:
        with np.errstate(over="ignore"):
            low, high = map(_short, np.power(base, abs(step) - shift + np.arange(2)))
        return "0" if step == 0 else f"[{low}, {high})" if step > 0 else f"(-{high}, -{low}]"

    return _label_steps(steps, label)


def _floor(quotients: Floats) -> Floats:
    """Forgives rounding error: 0.3 / 0.1 is a hair under 3."""
    with np.errstate(invalid="ignore"):
        nearest = np.rint(quotients)
        return np.where(np.abs(quotients - nearest) <= 1e-15 * np.abs(nearest), nearest, np.floor(quotients))


def _short(edge: float) -> str:
    return f"{edge + 0.0:.15g}"


def _label_steps(steps: Floats, label: Callable[[float], str]) -> Column:
    encoded = pa.array(steps, from_pandas=True).dictionary_encode(null_encoding="encode")
    unbounded = {None: None, np.inf: "Infinity", -np.inf: "-Infinity"}
    labels = [
        unbounded[step] if step in unbounded else label(step) for step in encoded.dictionary.to_pylist()
    ]
    return Column.of_labels(labels)[encoded.indices.to_numpy()]
