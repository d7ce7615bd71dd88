"""Arrow's values as Python's own, where Arrow's conversion would fail or change a value's label."""

from datetime import timedelta
from decimal import Decimal
from typing import Any

import pyarrow as pa

_CLASSES = {
    bool: [pa.types.is_boolean],
    int: [pa.types.is_integer],
    float: [pa.types.is_floating],
    Decimal: [pa.types.is_decimal],
    str: [pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view],
    bytes: [pa.types.is_binary, pa.types.is_large_binary, pa.types.is_binary_view],
}


def to_python(array: pa.Array) -> list[Any]:
    """The values of an array, with maps as dicts. It gives the same with pandas installed and without."""
    kind = array.type
    if kind == pa.duration("ns"):
        return [None if count is None else _duration(count) for count in array.view(pa.int64()).to_pylist()]
    # Through text, so that the float32 nearest to 0.1 reads 0.1.
    if (as_text := _plain_type(kind, pa.string())) != kind:
        array = array.cast(as_text, safe=False).cast(_plain_type(kind, pa.float64()))
    return array.to_pylist(maps_as_pydicts="lossy")


def python_class(kind: pa.DataType) -> type:
    """The class of what `to_python` gives for a type. It is `object` for dates, times and their like."""
    if pa.types.is_dictionary(kind):
        return python_class(kind.value_type)
    if isinstance(kind, pa.BaseExtensionType):
        return python_class(kind.storage_type)
    if pa.types.is_nested(kind) and not pa.types.is_union(kind):
        return dict if pa.types.is_struct(kind) or pa.types.is_map(kind) else list
    return next((python for python, tests in _CLASSES.items() if any(test(kind) for test in tests)), object)


def _duration(nanoseconds: int) -> str:
    """As Python spells a timedelta, with three more digits if need be."""
    microseconds, rest = divmod(nanoseconds, 1000)
    text = str(timedelta(microseconds=microseconds))
    return f"{text}{'' if '.' in text else '.000000'}{rest:03}" if rest else text


def _plain_type(kind: pa.DataType, float32: pa.DataType) -> pa.DataType:
    """The type with `float32` for 32-bit floats, and microseconds for nanoseconds, which Python lacks."""

    def plain(field: pa.Field) -> pa.Field:
        return field.with_type(_plain_type(field.type, float32))

    if kind == pa.float32():
        return float32
    if getattr(kind, "unit", None) == "ns":
        if pa.types.is_timestamp(kind):
            return pa.timestamp("us", kind.tz)
        return pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us")
    if pa.types.is_struct(kind):
        return pa.struct(map(plain, kind))
    if pa.types.is_map(kind):
        return pa.map_(plain(kind.key_field), plain(kind.item_field), kind.keys_sorted)
    if pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(plain(kind.value_field), getattr(kind, "list_size", -1))
    return pa.large_list(plain(kind.value_field)) if pa.types.is_large_list(kind) else kind
