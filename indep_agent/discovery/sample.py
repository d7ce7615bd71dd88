"""A sample of a source's rows, as labels, in bounded memory."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Column, Floats, Ints, mask_of
from indep_agent.errors import InputError
from indep_agent.records.documents.paths import is_within
from indep_agent.records.files import FileOptions
from indep_agent.records.rejections import MAX_LABEL_BYTES
from indep_agent.topology.source import Format

MAX_ROWS = 500_000
MAX_BYTES = 128 * 2**20
# A column is still of use if a monitor would reject no more than this share of its values.
RARE = 0.01

# Where a topic's rows came from. A field's name cannot be blank, so these clash with none.
STAMP, PARTITION = " ", "  "

Piece = Mapping[str, Column | Ints]


@dataclass(frozen=True)
class Sample:
    """Some rows of a table, in the order of their source, with a column of labels for each field."""

    # How many rows were offered.
    total: int
    # A uniform sample of them.
    rows: pa.Table
    # The last of them, with none left out.
    last: pa.Table
    # The fields that are left out, since their values are too long for any monitor.
    too_long: tuple[str, ...] = ()
    # The fields that hold lists, which are not among the rows' columns.
    lists: tuple[str, ...] = ()
    # The list whose elements are the rows, if each record is a batch of events.
    each: str | None = None
    # The objects whose many keys are known to be fields, as `fixed_marks` gives them.
    marks: dict[str, str] = field(default_factory=dict)
    # How the records were read, and sentences for the user on what was not.
    format: Format = field(default_factory=Format)
    options: FileOptions = field(default_factory=FileOptions)
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The fields, in the order in which they first appeared."""
        return [name for name in self.rows.column_names if name not in (STAMP, PARTITION, *self.too_long)]

    def without_wide_objects(self) -> "Sample":
        """The sample less each object of very many fixed fields, such as an embedding, with a note."""
        if not (wide := sorted(filter(None, (mark.removesuffix(".*") for mark in self.marks)))):
            return self
        dropped = [name for name in self.names if is_within(name, *wide)]
        note = f"Left out as too wide, unless --columns names their fields: {', '.join(wide)}."
        return replace(self, rows=self.rows.drop_columns(dropped), notes=[*self.notes, note])


def labels_of(rows: pa.Table, name: str) -> Column:
    """One field of some rows. A field that they lack is missing throughout."""
    labels = rows[name].combine_chunks() if name in rows.column_names else pa.nulls(len(rows), pa.string())
    return Column.of_labels(labels)


def draw(pieces: Iterable[Piece]) -> Sample:
    """A uniform sample of the rows of all pieces, within `MAX_ROWS` and `MAX_BYTES`.

    Each row gets a random number, and is kept if that is below a threshold. Whenever too many rows are kept,
    the threshold is lowered.
    """
    random = np.random.default_rng(0)
    kept: list[tuple[pa.Table, Floats]] = []
    last: deque[pa.Table] = deque()
    too_long: dict[str, None] = {}
    threshold, total, rows, size, last_rows, last_size = 1.0, 0, 0, 0, 0, 0
    for piece in pieces:
        too_long |= {name: None for name, values in piece.items() if _is_too_long(values)}
        table = pa.table({name: _array(values) for name, values in piece.items() if name not in too_long})
        draws = random.random(len(table))
        total += len(table)

        last.append(table)
        last_rows, last_size = last_rows + len(table), last_size + table.nbytes
        while len(last) > 1 and (last_rows > MAX_ROWS or last_size > MAX_BYTES):
            dropped = last.popleft()
            last_rows, last_size = last_rows - len(dropped), last_size - dropped.nbytes

        table = table if threshold == 1 else table.filter(draws < threshold)
        kept.append((table, draws[draws < threshold]))
        rows, size = rows + len(table), size + table.nbytes
        while rows > MAX_ROWS or size > MAX_BYTES:
            threshold *= 0.8
            table, draws = _joined(each for each, _ in kept), np.concatenate([each for _, each in kept])
            table = table.filter(draws < threshold).combine_chunks()
            kept, rows, size = [(table, draws[draws < threshold])], len(table), table.nbytes
    if too_long and not rows:
        raise InputError(
            f"Every column has values of over {MAX_LABEL_BYTES:,} bytes, too long for a category."
        )
    if not rows:
        raise InputError("There are no rows to look at.")
    return Sample(total, _joined(each for each, _ in kept), _joined(last), tuple(too_long))


def _is_too_long(values: Column | Ints) -> bool:
    if not isinstance(values, Column) or values.dictionary.labels.nbytes <= MAX_LABEL_BYTES:
        return False
    over = mask_of(pc.greater(pc.binary_length(values.dictionary.labels), MAX_LABEL_BYTES))
    return bool(over[values.codes].sum() > RARE * len(values))


def _array(values: Column | Ints) -> pa.Array:
    return values.dictionary.labels.take(values.codes) if isinstance(values, Column) else pa.array(values)


def _joined(tables: Iterable[pa.Table]) -> pa.Table:
    """A field that appears late is missing in the rows before."""
    return pa.concat_tables(tables, promote_options="default")
