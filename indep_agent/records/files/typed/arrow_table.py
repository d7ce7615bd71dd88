"""A table that pyarrow reads, a few thousand rows at a time."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.errors import InputError
from indep_agent.records.documents.values import ArrowValues, RowValues
from indep_agent.records.fields import FieldArrays
from indep_agent.records.files.columns import ColumnTable
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import FilePiece, Origin, TableRequest
from indep_agent.records.files.typed.arrow_formats import BATCH_BYTES, BATCH_ROWS, FORMATS


class ArrowTable(ColumnTable):
    """A file in one of `FORMATS`. Each field of a struct is a column, and so is the whole struct."""

    def __init__(self, format: str, file: IO[bytes] | pa.Table, origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._format = format
        self._rows_read = 0
        # The latest piece's arrays that stay dictionaries, since their labels are too large to write out.
        self._coded: list[pa.Array] = []
        with self._reading():
            self._file = FORMATS[format](file)
            fields = list(_fields_by_name(self._file.schema))
        # Of two with one name, the one whose own name holds the dot wins.
        self._fields = {name: (path, kind) for name, path, kind in sorted(fields, key=lambda f: -len(f[1]))}
        self.names = list(dict.fromkeys(name for name, _, kind in fields if not pa.types.is_struct(kind)))

    @property
    def progress(self) -> float | None:
        return self._rows_read / self._file.rows if self._file.rows else self._origin.progress()

    def pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        # Damage may show only when the values are converted.
        with self._reading():
            yield from super().pieces(request)

    def _top_names(self) -> Iterable[str]:
        return self._file.schema.names

    def _all_names(self) -> Iterable[str]:
        top = self._file.schema.names
        return [*top, *(name for name, (path, _) in self._fields.items() if len(path) > 1)]

    def _can_reach_into(self, column: str) -> bool:
        return not pa.types.is_struct(self._fields[column][1])

    def _values_under(self, arrays: dict[str, pa.Array], request: TableRequest, key: str) -> RowValues:
        values = ArrowValues(array := arrays[key])
        if any(array is coded for coded in self._coded):
            values.array = array
        return values

    def _column_pieces(
        self, columns: Collection[str], entered: Collection[str], request: TableRequest
    ) -> Iterator[FilePiece]:
        paths = {own: self._fields[own][0] for own in columns}
        for batch in self._file.batches(sorted({path[0] for path in paths.values()})):
            found = {own: _at(batch, path) for own, path in paths.items()}
            for array in found.values():
                array.validate(full=True)
            sizes = {own: _decoded_bytes(array) for own, array in found.items()}
            coded = {
                own
                for own, array in found.items()
                if request.takes_dictionaries and own not in entered and pa.types.is_dictionary(array.type)
                if sizes[own] > BATCH_BYTES
            }
            size = sum(sizes[own] for own in found.keys() - coded)
            step = min(max(BATCH_BYTES * len(batch) // max(size, 1), 1), BATCH_ROWS)
            for start in range(0, len(batch), step):
                rows = min(step, len(batch) - start)
                first, self._rows_read = self._rows_read + 1, self._rows_read + rows
                arrays = {own: array[start : start + step] for own, array in found.items()}
                self._coded = [arrays[own] for own in coded]
                yield FilePiece(FieldArrays(rows, np.arange(rows), arrays), range(first, first + rows), "row")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (pa.ArrowException, OSError, ValueError, OverflowError, KeyError) as error:
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            raise InputError(f"Cannot read {self._origin.name} as {self._format}: {cause!r}.") from None


def _fields_by_name(
    fields: Iterable[pa.Field], within: tuple[str, ...] = ()
) -> Iterator[tuple[str, tuple[str, ...], pa.DataType]]:
    for field in fields:
        path = (*within, field.name)
        yield ".".join(path), path, field.type
        if pa.types.is_struct(field.type):
            yield from _fields_by_name(field.type, path)


def _at(batch: pa.RecordBatch, path: tuple[str, ...]) -> pa.Array:
    array = batch.column(path[0])
    for name in path[1:]:
        array = pc.struct_field(array, array.type.get_field_index(name))
    return array


def _decoded_bytes(array: pa.Array) -> int:
    """About how large an array is with every label written out."""
    kind = array.type
    if pa.types.is_dictionary(kind) and kind.value_type in (pa.string(), pa.binary(), pa.large_string()):
        return pc.sum(pc.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    if pa.types.is_struct(kind):
        return sum(map(_decoded_bytes, array.flatten()))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_map(kind):
        return _decoded_bytes(array.values)
    return array.nbytes
