"""Values with their types, for a monitor that watches whole records.

A typed array is an Arrow struct with each value's type, number and text, so that Arrow can join and pick the
rows of a batch. `to_field_values` then applies the rule for labels to the whole of it, once.
"""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from indep_agent.data.columns import Column, Floats, Mask, mask_of
from indep_agent.data.record_fields import FieldValues, RecordFields, ValueType
from indep_agent.data.values import SPACES, label_of, to_column, to_text

TYPED = pa.struct([("type", pa.uint8()), ("number", pa.float64()), ("text", pa.string())])
MAX_LABEL_LENGTH = 200

# As in the rule for labels, a leading zero or plus marks a code, and so does a bare exponent as in 12E45.
_WHOLE = "(?:0|[1-9][0-9]*)"
_NUMBER = (
    rf"^-?(?:{_WHOLE}(?:[eE][-+][0-9]{{1,9}})?|(?:{_WHOLE}\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{{1,9}})?)$"
)
_BOOLEANS = pa.array(["true", "True", "TRUE", "false", "False", "FALSE"])


def typed_as(kind: ValueType, present: Mask, numbers: Floats | None = None) -> pa.StructArray:
    """Lists, with their lengths as `numbers`, or objects."""
    return _typed(present * np.uint8(kind), numbers)


def typed_labels(kind: ValueType, texts: pa.StringArray) -> pa.StructArray:
    """Texts, or the spellings of booleans."""
    return _typed(mask_of(texts.is_valid()) * np.uint8(kind), texts=shortened(texts))


def typed_numbers(array: pa.Array) -> pa.StructArray:
    """Numbers, as `to_array` gave them. One that a float cannot hold exactly is most likely an id: text."""
    if array.type == pa.string():
        return typed_by_look(array)
    numbers = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    types = ~np.isnan(numbers) * np.uint8(ValueType.NUMBER)
    if not (is_huge := np.abs(numbers) >= 2**53).any():
        return _typed(types, numbers)
    types[is_huge] = ValueType.TEXT
    return _typed(types, numbers, shortened(to_text(pc.if_else(is_huge, array, None))))


def typed_by_look(texts: pa.StringArray) -> pa.StructArray:
    """Text from a format without types, such as CSV. Each value is of the type that it looks like."""
    encoded = texts.dictionary_encode()
    distinct = pc.utf8_trim(encoded.dictionary, SPACES)
    numerals = pc.if_else(pc.match_substring_regex(distinct, _NUMBER), distinct, None)
    numbers = numerals.cast(pa.float64()).to_numpy(zero_copy_only=False)
    is_number = np.abs(numbers) < 2**53
    types = np.where(is_number, ValueType.NUMBER, ValueType.TEXT).astype(np.uint8)
    types[mask_of(pc.is_in(distinct, _BOOLEANS))] = ValueType.BOOLEAN
    return _typed(types, numbers, shortened(pc.if_else(is_number, None, distinct))).take(encoded.indices)


def _typed(types: np.ndarray, numbers: Floats | None = None, texts: pa.Array | None = None) -> pa.StructArray:
    parts = [
        pa.array(types),
        pa.nulls(len(types), pa.float64()) if numbers is None else pa.array(numbers),
        pa.nulls(len(types), pa.string()) if texts is None else texts,
    ]
    return pa.StructArray.from_arrays(parts, fields=list(TYPED))


def shortened(texts: pa.StringArray, verbatim: bool = False) -> pa.StringArray:
    """The texts, with the label of each long one cut short. A hash at its end keeps it apart from others."""
    sizes = pc.binary_length(texts)
    if (pc.max(sizes).as_py() or 0) <= MAX_LABEL_LENGTH:
        return texts
    is_long = pc.greater(sizes, MAX_LABEL_LENGTH).fill_null(False)
    long = texts.filter(is_long).dictionary_encode()
    labels = pa.array((_cut(label_of(text, verbatim)) for text in long.dictionary.to_pylist()), pa.string())
    return pc.replace_with_mask(texts, is_long, labels.take(long.indices))


def _cut(label: str | None) -> str | None:
    if label is None or len(label) <= MAX_LABEL_LENGTH:
        return label
    ending = "..." + xxhash.xxh3_64_hexdigest(label.encode())
    return label[: MAX_LABEL_LENGTH - len(ending)] + ending


def to_field_values(typed: pa.StructArray, null_values: Collection[str] = ()) -> FieldValues:
    """A typed array as a monitor gets it. What has no label, or is among `null_values`, becomes missing."""
    type_array, number_array, texts = typed.flatten()
    types = type_array.fill_null(0).to_numpy().copy()
    numbers = labels = None
    if texts.null_count < len(texts):
        labels = to_column(texts, null_values=null_values)
        has_label = _has_label(labels)
        types[~has_label & ((types == ValueType.TEXT) | (types == ValueType.BOOLEAN))] = ValueType.MISSING
        labels = labels if has_label.any() else None
    if number_array.null_count < len(number_array):
        numbers = number_array.to_numpy(zero_copy_only=False)
        if nulls := [float(text) for text in null_values if re.match(_NUMBER, text)]:
            types[(types == ValueType.NUMBER) & np.isin(numbers, nulls)] = ValueType.MISSING
        has_number = (types == ValueType.NUMBER) | (types == ValueType.LIST)
        # Adding zero turns -0.0 into 0.0.
        numbers = np.where(has_number, numbers + 0.0, np.nan) if has_number.any() else None
    return FieldValues(types, numbers, labels)


def without_types(fields: RecordFields) -> RecordFields:
    """The fields as they would be read back from CSV, where the text "7" is a number and "true" a boolean."""
    return replace(fields, values={name: _by_look(values) for name, values in fields.values.items()})


def _by_look(values: FieldValues) -> FieldValues:
    if values.labels is None:
        return values
    looks = to_field_values(typed_by_look(values.labels.dictionary.labels))
    if not np.isin(looks.types, (ValueType.NUMBER, ValueType.BOOLEAN)).any():
        return values
    is_text, read = values.types == ValueType.TEXT, looks[values.labels.codes]
    numbers = values.numbers
    if read.numbers is not None:
        numbers = np.where(is_text, read.numbers, np.nan if numbers is None else numbers)
    return FieldValues(np.where(is_text, read.types, values.types), numbers, read.labels)


def labels_as_field_values(labels: Column) -> FieldValues:
    """A column of categories, such as bins, as a field of text."""
    has_label = _has_label(labels)
    return FieldValues(has_label * np.uint8(ValueType.TEXT), None, labels if has_label.any() else None)


def _has_label(column: Column) -> Mask:
    return mask_of(column.dictionary.labels.is_valid())[column.codes]
