"""The one rule for what a value is, whatever format it came in and whichever records share its batch.

It has two steps. `spell` writes any value as text, as a CSV file would hold it. `label_of` then gives
the spellings of one value the same label. Everything else here does the same to a whole array.
"""

import json
import math
import re
import sys
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time
from decimal import Decimal
from enum import Enum
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.arrow_values import to_python
from indep_agent.data.columns import Column, Dictionary
from indep_agent.errors import InputError

# Every character that `str.strip` removes; Arrow's kernels need them listed.
SPACES = (
    "\t\n\v\f\r\x1c\x1d\x1e\x1f \x85\xa0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008"
    "\u2009\u200a\u2028\u2029\u202f\u205f\u3000"
)

_WORDS = {
    **dict.fromkeys(("", "NaN", "nan")),
    **dict.fromkeys(("True", "TRUE"), "true"),
    **dict.fromkeys(("False", "FALSE"), "false"),
    "inf": "Infinity",
    "-inf": "-Infinity",
    "-0": "0",
}
# A bare exponent, as in 12E45, is more often a code than a number: programs write a point or a sign.
_FRACTIONAL = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+(?:[eE][-+]?[0-9]+)?|[eE][-+][0-9]+)"
_is_fractional = re.compile(_FRACTIONAL).fullmatch
_MAY_CHANGE = rf"^(?:{'|'.join(_WORDS)}|{_FRACTIONAL})$|^ | $|[^ -~]"
_FEW_LABELS = 400
_FOUR_DIGIT_YEARS = np.array(["1000", "10000"], "M8[us]")


def spell(value: Any) -> str | None:
    """A value as text, or None if it is missing."""
    kind = type(value)
    if kind is str or value is None:
        return value
    if kind is int:
        return str(value)
    if kind is bool:
        return "true" if value else "false"
    if kind is float:
        return _spell_float(value)
    return _spell_other(value)


def _spell_float(number: float) -> str | None:
    if number.is_integer():
        return str(int(number if abs(number) <= 2**53 else Decimal(repr(number))))
    if math.isfinite(number):
        return repr(number)
    return None if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"


def _spell_other(value: Any) -> str | None:
    if (pandas := sys.modules.get("pandas")) and (value is pandas.NA or value is pandas.NaT):
        return None
    if isinstance(value, datetime):
        moment = value if value.tzinfo is None else value.astimezone(UTC)
        text = datetime.isoformat(moment, timespec="microseconds")[:26].rstrip("0").rstrip(".")
        return text if value.tzinfo is None else text + "Z"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes | bytearray | memoryview):
        try:
            return str(value, "utf-8")
        except UnicodeDecodeError:
            return "0x" + value.hex()
    if isinstance(value, Mapping | list | tuple | set | frozenset | np.ndarray):
        return _spell_nested(value)
    if isinstance(value, float | np.floating):
        # Through text, so that the float32 nearest to 0.1 reads 0.1.
        return _spell_float(float(str(value)))
    if isinstance(value, np.datetime64):
        return spell((value.astype("M8[us]") if value.dtype == "M8[ns]" else value).item())
    if isinstance(value, np.generic):
        return spell(value.item())
    if isinstance(value, Decimal):
        return format(value, "f")
    return spell(value.value) if isinstance(value, Enum) else str(value)


def _spell_nested(value: Any) -> str:
    """Compact JSON with sorted keys."""
    if isinstance(value, Mapping):
        members = (f"{_spell_nested(str(key))}:{_spell_nested(item)}" for key, item in value.items())
        return "{" + ",".join(sorted(members)) + "}"
    if isinstance(value, set | frozenset):
        return "[" + ",".join(sorted(map(_spell_nested, value))) + "]"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ",".join(map(_spell_nested, value)) + "]"
    text = spell(value)
    if text is None:
        return "null"
    return (
        text
        if isinstance(value, int | float | np.number | np.bool_)
        else json.dumps(text, ensure_ascii=False)
    )


def label_of(text: str | None, verbatim: bool = False) -> str | None:
    """The category that a spelling belongs to. `verbatim` keeps 1.10 apart from 1.1, and nan a word."""
    if text is None:
        return None
    text = text.strip()
    if not text.isascii():
        return unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ")
    if verbatim:
        return text or None
    if text in _WORDS:
        return _WORDS[text]
    if not _is_fractional(text):
        return text
    whole, _, fraction = text.partition(".")
    if fraction and not fraction.strip("0"):
        return "0" if whole == "-0" else whole
    number = float(text)
    return _spell_float(number) if math.isfinite(number) else text


_remembered_label = lru_cache(maxsize=2**14)(label_of)


def to_array(values: Any) -> pa.Array:
    """Values as text, 64-bit integers or 64-bit floats. Numbers stand for what `spell` makes of them."""
    if isinstance(values, list):
        return _from_list(values)
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    if isinstance(values, pa.Array):
        return _from_arrow(values)
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"A column is a list or an array of values, not {type(values).__name__}.")
    if getattr(values, "ndim", 1) != 1:
        raise InputError("A column has one dimension. Pass each column of a table by itself.")
    dtype = getattr(values, "dtype", None)
    if hasattr(values, "to_arrow"):
        # A polars series. Its own elements would be series for lists, and 64-bit floats for 32-bit ones.
        if str(dtype) != "Object":
            with suppress(pa.ArrowInvalid):  # Arrow has no 128-bit integers.
                return to_array(values.to_arrow())
        return _from_list(values.to_list())  # type: ignore[attr-defined]
    if dtype is not None and str(dtype) != "object":
        try:
            return to_array(pa.array(values))
        except (pa.ArrowException, TypeError):
            pass
    return _from_list(list(values))


def concatenate(arrays: Sequence[pa.Array]) -> pa.Array:
    """Join what `to_array` gave for parts of one column, which may differ in type."""
    if len({array.type for array in arrays}) > 1:
        arrays = [to_text(array) for array in arrays]
    return pa.concat_arrays(arrays)


def to_text(array: pa.Array) -> pa.StringArray:
    """Spell what `to_array` gave."""
    if array.type == pa.float64():
        return pa.array(map(spell, array.to_pylist()), pa.string())
    return array.cast(pa.string())


def _from_list(values: list[Any]) -> pa.Array:
    try:
        if values and type(values[0]) is str:
            return _from_texts(values)
        # Arrow would take True for 1, so the types are checked first.
        kinds = set(map(type, values)) - {type(None)}
        if kinds <= {str}:
            return pa.array(values, pa.string())
        if kinds == {bool}:
            return pa.array(values, pa.bool_()).cast(pa.string())
        if kinds <= {int, float}:
            return pa.array(values, pa.float64() if float in kinds else pa.int64())
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    texts = [value if type(value) is str or value is None else spell(value) for value in values]
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:
        return pa.array([text and text.encode(errors="backslashreplace") for text in texts], pa.string())


def _from_texts(texts: list[Any]) -> pa.StringArray:
    """Joining the texts and finding their ends in the result is quicker than Arrow's own conversion."""
    data = "".join(texts).encode()
    ends = np.flatnonzero(np.frombuffer("\0".join(["", *texts, ""]).encode(), np.uint8) == 0)
    if len(ends) != len(texts) + 1 or ends[-1] >= 2**31:
        return pa.array(texts, pa.string())
    offsets = (ends - np.arange(len(ends))).astype(np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(data))


def _from_arrow(array: pa.Array) -> pa.Array:
    kind = array.type
    if kind in (pa.string(), pa.int64(), pa.float64()):
        return array
    if pa.types.is_dictionary(kind):
        return _from_arrow(array.dictionary).take(array.indices)
    if pa.types.is_integer(kind) and kind != pa.uint64():
        return array.cast(pa.int64())
    if kind == pa.float32():
        return array.cast(pa.string()).cast(pa.float64())
    if kind in (pa.large_string(), pa.string_view(), pa.bool_(), pa.uint64(), pa.null(), pa.date32()):
        return array.cast(pa.string())
    if pa.types.is_timestamp(kind):
        return _spell_timestamps(array)
    return _from_list(to_python(array))


def _spell_timestamps(array: pa.TimestampArray) -> pa.StringArray:
    distinct = array.view(pa.int64()).dictionary_encode()
    moments = distinct.dictionary.to_numpy().view(f"M8[{array.type.unit}]").astype("M8[us]")
    if ((moments >= _FOUR_DIGIT_YEARS[0]) & (moments < _FOUR_DIGIT_YEARS[1])).all():
        # Arrow is several times quicker, but writes a space before the time, and other years in its own way.
        texts = pc.binary_replace_slice(pa.array(moments).cast(pa.string()), 10, 11, "T")
    else:
        texts = pa.array(np.datetime_as_string(moments), pa.string())
    texts = pc.ascii_rtrim(pc.ascii_rtrim(texts, "0"), ".")
    if array.type.tz:
        texts = pc.binary_join_element_wise(texts, "Z", "")
    return texts.take(distinct.indices)


def to_column(values: Any, *, null_values: Collection[str] = (), verbatim: bool = False) -> Column:
    """The categories of a list, or of a numpy, pandas or Arrow array."""
    if isinstance(values, Column):
        return values
    encoded = to_array(values).dictionary_encode(null_encoding="encode")
    codes, distinct = encoded.indices.to_numpy(), encoded.dictionary
    labels = _labels(distinct, verbatim)
    if null_values:
        nulls = pa.array([label_of(text, verbatim) for text in null_values], pa.string())
        labels = pc.if_else(pc.is_in(labels, nulls), None, labels)
    elif labels is distinct or distinct.type == pa.int64():
        return Column(codes, Dictionary(labels))
    return Column.of_labels(labels)[codes]


def _labels(distinct: pa.Array, verbatim: bool) -> pa.StringArray:
    """The label of each distinct value; the very same array if none changes."""
    if distinct.type != pa.string():
        return to_text(distinct)
    if len(distinct) <= _FEW_LABELS:
        texts = distinct.to_pylist()
        labels = [
            (_remembered_label if text and len(text) < 100 else label_of)(text, verbatim) for text in texts
        ]
        return distinct if labels == texts else pa.array(labels, pa.string())
    suspects = pc.match_substring_regex(distinct, _MAY_CHANGE).fill_null(False)
    texts = distinct.filter(suspects).to_pylist()
    labels = [label_of(text, verbatim) for text in texts]
    if labels == texts:
        return distinct
    return pc.replace_with_mask(distinct, suspects, pa.array(labels, pa.string()))
