"""Takes a path or a data frame for a table to read. Neither pandas nor polars is imported."""

import os
from numbers import Integral
from typing import Any, Protocol

import pyarrow as pa

from indep_agent.data.values import to_array
from indep_agent.errors import InputError
from indep_agent.scanning import FileTable, MemoryTable


class DataFrame(Protocol):
    """A pandas, polars or Arrow table, or any other that offers Arrow's stream interface."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


TableLike = str | os.PathLike[str] | DataFrame


def table_of(table: Any, name: str) -> FileTable:
    """The table behind an argument. Messages call a data frame by `name`."""
    if isinstance(table, str | os.PathLike):
        return FileTable([os.fspath(table)])
    if getattr(table, "ndim", None) == 2 and hasattr(table, "iloc"):
        return MemoryTable(_from_pandas(table), name)
    if hasattr(table, "get_columns"):
        columns = table.get_columns()
        return MemoryTable(pa.table(list(map(_from_polars, columns)), [each.name for each in columns]), name)
    if hasattr(table, "__arrow_c_stream__") and not hasattr(table, "dtype"):
        return MemoryTable(pa.table(table), name)
    advice = " Call its collect() first." if hasattr(table, "collect") else ""
    raise InputError(
        f"A table is a path, or a pandas, polars or Arrow table, not {type(table).__name__}.{advice}"
    )


def column_name(label: object) -> str:
    """The name of a data frame's column. Bare numbers would be taken for the keys of a map."""
    return f"column_{label}" if isinstance(label, Integral) else str(label)


def _from_pandas(frame: Any) -> pa.Table:
    """An index counts as columns only if it has names, as after `set_index`."""
    levels = [
        (n, frame.index.get_level_values(n)) for n in frame.index.names if n is not None and n not in frame
    ]
    named = [*levels, *frame.items()]
    return pa.table([_from_series(column) for _, column in named], [column_name(name) for name, _ in named])


def _from_series(column: Any) -> pa.Array:
    try:
        array = pa.array(column, from_pandas=True)
        kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
        # Intervals and periods are labels to people, but Arrow holds them as their bounds and numbers.
        if not isinstance(kind, pa.ExtensionType):
            return array
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass  # Its values are of several types, or of one that Arrow lacks.
    return to_array(list(column))


def _from_polars(column: Any) -> pa.Array:
    # Arrow has neither Python objects nor 128-bit integers.
    return to_array(column) if str(column.dtype) in ("Object", "Int128", "UInt128") else column.to_arrow()
