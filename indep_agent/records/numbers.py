"""Values as numbers, for bins, weights and comparisons."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Column, Floats, Mask, mask_of
from indep_agent.data.values import SPACES

# How R, spreadsheets and databases write that there is no number. As categories, these are text.
NO_VALUE = (
    *("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "-nan", "-NaN", "NaT"),
    *("NULL", "null", "None", "\\N"),
)
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]{1,9})?"
_NUMBER_OR_INFINITY = rf"^(?:{NUMBER}|[-+]?(?i:inf|infinity))$"


def is_present(array: pa.Array) -> Mask:
    """Whether each value is there. NA, NULL and their like are not."""
    if array.type != pa.string():
        return ~mask_of(array.is_null(nan_is_null=True))
    return ~mask_of(pc.is_in(pc.utf8_trim(array, SPACES), pa.array([*NO_VALUE, None])))


def is_missing(column: Column | Floats) -> Mask:
    """Whether each row of a column has the missing value."""
    if isinstance(column, Column):
        return mask_of(column.dictionary.labels.is_null())[column.codes]
    return np.isnan(column)


def to_numbers(array: pa.Array) -> tuple[Floats, Mask]:
    """The numbers in what `values.to_array` gave, NaN where there is none; and which values are words."""
    if array.type != pa.string():
        return _floats(array), np.zeros(len(array), bool)
    encoded = array.dictionary_encode(null_encoding="encode")
    texts = pc.utf8_trim(encoded.dictionary, SPACES)
    numbers = _floats(pc.if_else(pc.match_substring_regex(texts, _NUMBER_OR_INFINITY), texts, None))
    codes = encoded.indices.to_numpy()
    return numbers[codes], (np.isnan(numbers) & is_present(texts))[codes]


def _floats(array: pa.Array) -> Floats:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
