"""Parquet, a few thousand rows at a time and only the columns that are wanted."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from indep_agent.data.values import to_array
from indep_agent.errors import InputError
from indep_agent.records.fields import Fields
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import Origin, Piece, Request, TableSource
from indep_agent.records.paths import Tree, splits, top_keys
from indep_agent.topology.source import Envelope
from indep_agent.units import MIB

_PIECE_ROWS = 32_768
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class Part(NamedTuple):
    file: IO[bytes] | Path
    name: str
    # The columns that its folders stand for, as in country=DE/.
    partition: dict[str, str | None]


def parts_in(directory: Path) -> list[Part]:
    """The files of a table as Spark writes it, which marks all else with a leading _ or dot."""
    if (directory / "_delta_log").exists() or any(directory.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{directory} is a Delta or Iceberg table, whose files may hold deleted rows. "
            "Export it as plain Parquet."
        )
    parts = []
    for path in sorted(directory.rglob("*.parquet")):
        steps = path.relative_to(directory).parts
        if path.is_file() and not any(step.startswith(("_", ".")) and "=" not in step for step in steps):
            pairs = (map(unquote, step.split("=", 1)) for step in steps[:-1] if "=" in step)
            partition = {key: None if value == _NULL_PARTITION else value for key, value in pairs}
            parts.append(Part(path, str(path), partition))
    if not parts:
        raise InputError(f"{directory} is a directory with no .parquet files. Name a file, or pipe some in.")
    return parts


class ParquetTable(TableSource):
    """One file, or the parts of one table. A column that a part lacks is missing in its rows."""

    _place = "row"

    def __init__(self, parts: Sequence[Part], origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._parts = parts
        self._rows = self._rows_read = 0
        self._types: dict[str, pa.DataType] = {}
        self._top_names: list[str] = []
        self.names = []
        for part in parts:
            with _reading(part) as file:
                self._rows += file.metadata.num_rows
                fields = list(file.schema_arrow)
                fields += [pa.field(key, pa.string()) for key in _folder_columns(part, file)]
            new = [(name, kind) for name, kind in _types_by_name(fields) if name not in self._types]
            self._top_names += [field.name for field in fields if field.name not in self._types]
            self.names += [name for name, kind in new if not pa.types.is_struct(kind)]
            self._types.update(new)

    @property
    def progress(self) -> float | None:
        return self._rows_read / max(self._rows, 1)

    def _match(self, wanted: Iterable[str], envelope: Envelope | None) -> dict[str, str]:
        """A whole struct can be named too, and so can a key of a map."""
        wanted = list(wanted)
        inside = {
            name: name
            for name in wanted
            if pa.types.is_struct(self._types.get(name, pa.null()))
            or any(pa.types.is_map(self._types.get(key, pa.null())) for key, _ in splits(name))
        }
        return super()._match([name for name in wanted if name not in inside], envelope) | inside

    def _whole_rows(self) -> dict[str, str]:
        return self._match(self._top_names, None)

    def _nested_names(self) -> Collection[str]:
        return {name for name, kind in self._types.items() if pa.types.is_nested(kind)}

    def _pieces(self, request: Request) -> Iterator[Piece]:
        wanted = top_keys(request.columns.values())
        for batch in (batch for part in self._parts for batch in _batches(part, wanted)):
            with _faults_of(self._origin.name):
                rows = batch.to_struct_array()
                arrays = {name: to_array(_inside(rows, own)) for name, own in request.columns.items()}
            first, self._rows_read = self._rows_read + 1, self._rows_read + len(batch)
            yield Piece(Fields(len(batch), np.arange(len(batch)), arrays), range(first, first + len(batch)))


def _batches(part: Part, wanted: set[str]) -> Iterator[pa.RecordBatch]:
    with _reading(part) as file:
        columns = sorted(wanted.intersection(file.schema_arrow.names))
        constants = _folder_columns(part, file)
        for batch in file.iter_batches(_PIECE_ROWS, columns=columns, use_threads=False):
            batch.validate(full=True)
            for key, value in constants.items():
                batch = batch.append_column(key, pa.repeat(pa.scalar(value, pa.string()), len(batch)))
            yield batch


def _folder_columns(part: Part, file: pyarrow.parquet.ParquetFile) -> dict[str, str | None]:
    return {key: value for key, value in part.partition.items() if key not in file.schema_arrow.names}


@contextmanager
def _reading(part: Part) -> Iterator[pyarrow.parquet.ParquetFile]:
    with (
        _faults_of(part.name),
        pyarrow.parquet.ParquetFile(part.file, buffer_size=MIB, pre_buffer=False) as file,
    ):
        yield file


@contextmanager
def _faults_of(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise InputError(f"Cannot read {name} as Parquet: {cause!r}.") from None


def _types_by_name(fields: Iterable[pa.Field]) -> Iterator[tuple[str, pa.DataType]]:
    for field in fields:
        yield field.name, field.type
        if pa.types.is_struct(field.type):
            yield from ((f"{field.name}.{name}", kind) for name, kind in _types_by_name(field.type))


def _inside(parents: pa.Array, name: str) -> pa.Array | list[object]:
    if pa.types.is_struct(parents.type):
        keys = [field.name for field in parents.type]
        if name in keys:
            return pc.struct_field(parents, keys.index(name))
        ways = [(key, rest) for key, rest in splits(name) if key in keys]
        if len(ways) == 1:
            return _inside(pc.struct_field(parents, keys.index(ways[0][0])), ways[0][1])
    return Tree(parents.to_pylist(maps_as_pydicts="lossy")).values(name)
