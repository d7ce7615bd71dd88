"""Parquet, ORC and Arrow files as a schema and record batches."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.units import MIB

BATCH_ROWS = 32_768
BATCH_BYTES = 16 * MIB
# A delta encoding stores a repeated label in a few bits, so the size of its pages says nothing.
_DELTA_ROWS = 1024


class ArrowSource(NamedTuple):
    """A table that pyarrow reads."""

    schema: pa.Schema
    # Given the names of some top-level columns, it gives the rows with at least those.
    batches: Callable[[list[str]], Iterable[pa.RecordBatch]]
    # None where the format does not say.
    rows: int | None = None


class Parquet:
    """Reads only the wanted columns. Labels stay in their dictionaries, where a repeat takes no room."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        reader = self._reader()
        self._metadata = reader.metadata
        self._current, self._coded = reader, set[str]()
        self._most_rows = BATCH_ROWS
        self.schema = reader.schema_arrow
        self.rows: int | None = reader.metadata.num_rows

    def batches(self, columns: list[str]) -> Iterator[pa.RecordBatch]:
        """As for an `ArrowSource`."""
        # Only the schema is asked: pyarrow aborts the process when it looks at a damaged column's metadata.
        leaves = map(self._metadata.schema.column, range(self._metadata.num_columns))
        coded = {leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"}
        for number in range(self._metadata.num_row_groups):
            yield from self._row_group(number, columns, coded)

    def _row_group(self, number: int, columns: list[str], coded: set[str]) -> Iterator[pa.RecordBatch]:
        """The group's rows. A column leaves `coded` once it proves not to suit a dictionary."""
        group, given = self._metadata.row_group(number), 0
        rows = min(max(BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1), 1), self._most_rows)
        while given < group.num_rows:
            if coded != self._coded:
                self._coded = set(coded)
                self._current = self._reader(metadata=self._metadata, read_dictionary=list(coded))
            read = 0
            try:
                for batch in self._current.iter_batches(rows, [number], columns, use_threads=False):
                    read += len(batch)
                    if read > given:
                        yield batch[len(batch) - (read - given) :]
                        given = read
                    if unique := coded.intersection(_of_short_unique_labels(batch)):
                        coded -= unique
                        break
                else:
                    return
            except (OSError, pa.ArrowException):
                # Text in a delta encoding cannot be read into a dictionary. Damage will show again.
                if not coded:
                    raise
                coded.clear()
                rows = self._most_rows = min(rows, _DELTA_ROWS)

    def _reader(self, **options: Any) -> Any:
        import pyarrow.parquet

        # As nanoseconds, Spark's and Hive's 9999-12-31 would wrap round to 1816.
        return pyarrow.parquet.ParquetFile(
            self._file, buffer_size=MIB, pre_buffer=False, coerce_int96_timestamp_unit="us", **options
        )


def _of_short_unique_labels(batch: pa.RecordBatch) -> Iterator[str]:
    """The columns, such as ids, whose dictionary would only grow with every batch."""
    for name, array in zip(batch.schema.names, batch.columns, strict=True):
        is_large = pa.types.is_dictionary(array.type) and len(array.dictionary) > BATCH_ROWS // 2
        if is_large and pc.max(pc.binary_length(array.dictionary)).as_py() < BATCH_BYTES // BATCH_ROWS:
            yield name


def _orc(file: IO[bytes]) -> ArrowSource:
    import pyarrow.orc

    reader = pyarrow.orc.ORCFile(file)

    def stripes(columns: list[str]) -> Iterator[pa.RecordBatch]:
        # By place, as ORC would take the dot in a name for a step into a struct.
        places = [reader.schema.names.index(name) for name in columns] or [0]
        return (reader.read_stripe(number, places) for number in range(reader.nstripes))

    return ArrowSource(reader.schema, stripes, reader.nrows)


def _arrow_file(file: IO[bytes]) -> ArrowSource:
    """Arrow's file format, which is also Feather's."""
    reader = pa.ipc.open_file(file)
    return ArrowSource(reader.schema, lambda _: map(reader.get_batch, range(reader.num_record_batches)))


def _arrow_stream(file: IO[bytes]) -> ArrowSource:
    """Arrow's streaming format, which can be read from a pipe."""
    reader = pa.ipc.open_stream(file)
    return ArrowSource(reader.schema, lambda _: reader)


FORMATS: dict[str, Callable[[Any], ArrowSource | Parquet]] = {
    "Parquet": Parquet,
    "ORC": _orc,
    "Arrow": _arrow_file,
    "an Arrow stream": _arrow_stream,
    "a table": lambda table: ArrowSource(table.schema, lambda _: table.to_batches(), table.num_rows),
}
