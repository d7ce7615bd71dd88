"""What every kind of file offers: batches for monitors, JSON for a topic, or plain arrays."""

import logging
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from time import time as clock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Ints
from indep_agent.data.typed_values import to_field_values
from indep_agent.data.values import to_array, to_column
from indep_agent.errors import InputError, printable, suggest
from indep_agent.records.assembly import Assembler
from indep_agent.records.batch import Batch
from indep_agent.records.documents.decoding import Documents
from indep_agent.records.documents.paths import PARTITION, TOPIC, find
from indep_agent.records.documents.values import ArrowValues
from indep_agent.records.fields import FieldArrays, FieldExtractor
from indep_agent.records.files.json_writer import to_documents
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.time_columns import DateRewriter, TimeSettler, to_iso
from indep_agent.records.numbers import is_missing
from indep_agent.records.rejections import Rejection, Unusable
from indep_agent.records.request import FieldRequest
from indep_agent.records.times import to_times
from indep_agent.records.whole import Fetch, WholeRecord
from indep_agent.topology import Plan
from indep_agent.topology.source import Envelope
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

MAX_FILE_COLUMNS = 20_000
_MAX_LOGGED_ROWS = 5
_MAX_HELD_PIECES = 8
# What kcat -J, rpk and Spark write beside each record. A table that merely has a `topic` is no dump.
_DUMP_COLUMNS = {"partition", "offset"}


@dataclass(frozen=True)
class Origin:
    """Where a table comes from: its name in messages, and the share of it that has been read."""

    name: str
    progress: Callable[[], float | None] = lambda: None
    _noted: set[str] = field(default_factory=set)

    def note(self, text: str, kind: str | None = None) -> None:
        """Tell the user of a choice that could be wrong, once for each `kind`."""
        if (kind or text) not in self._noted:
            self._noted.add(kind or text)
            log.warning("%s", printable(f"{self.name}: {text}"))


@dataclass
class FilePiece:
    """Some consecutive records of a file."""

    fields: FieldArrays
    # For each record, where it starts, and what that number counts: "line" or "row".
    lines: Sequence[int]
    place: str = "line"
    # The records as JSON, if the file holds documents and whole rows were asked for.
    documents: list[bytes] | None = None
    # The names whose arrays hold lists or objects, spelled as JSON.
    nested: Collection[str] = ()

    def located(self, rejection: Rejection) -> Rejection:
        """The rejection, saying where in the file its record is."""
        return rejection._replace(detail=f"{self.place} {self.lines[rejection.position]}: {rejection.detail}")

    def rows_at(self, positions: Ints) -> list[WholeRecord]:
        """The records at some positions. Whole rows must have been asked for."""
        if self.documents is not None:
            texts = [self.documents[at] for at in positions.tolist()]
        else:
            rows = self.fields.positions.searchsorted(positions)
            texts = to_documents(
                {name: own.take(rows) for name, own in self.fields.arrays.items()}, self.nested
            )
        return [
            WholeRecord({self.place: self.lines[at]}, text.decode(errors="replace"))
            for at, text in zip(positions.tolist(), texts, strict=True)
        ]


@dataclass(frozen=True)
class TableRequest(FieldRequest):
    """What to read of a table. A piece's arrays are under the names given here."""

    # Also read the rest of each row, to send it to a topic.
    whole_rows: bool = False
    # The result depends on which characters the text has, and not only on which values are equal.
    needs_spelling: bool = False
    # A column of long, repeated labels may stay a dictionary array, as an Assembler can read one.
    takes_dictionaries: bool = False
    # For a file that is one part of a table: the names that have the same value in all of its rows, and the
    # table's own spelling of each column.
    constants: Mapping[str, str | None] = field(default_factory=dict)
    spellings: Collection[str] = ()
    # For a dump of a topic: the columns that hold `$topic` and `$partition`.
    dump_columns: Mapping[str, str] = field(default_factory=dict)

    def fields(
        self,
        extractor: FieldExtractor,
        documents: Documents,
        records: int,
        unreadable: Mapping[str, dict[int, Unusable]] = {},
    ) -> FieldArrays:
        """The fields of the documents that so many of the table's records gave."""
        rows = extractor.envelope.rows(documents)
        rows.unreadable |= unreadable
        rows.outside |= {name: find(rows.values, own) for name, own in self.dump_columns.items()}
        for name, value in self.constants.items():
            repeated = pa.repeat(pa.scalar(value, pa.string()), len(rows.positions))
            rows.outside[name] = ArrowValues(repeated, has_types=False)
        return extractor.extract(rows, records)


class TableSource(ABC):
    """A table in a file, which can be read once, for monitors, for a topic or as plain arrays."""

    # The names of its columns, as far as they are known before it is read.
    names: list[str]
    # False if a value's type can only be told by its look, as in CSV.
    has_types = True

    def __init__(self, origin: Origin, options: FileOptions) -> None:
        self._origin = origin
        self.options = options
        # Rows that were not made into records for a topic. The other ways of reading return rejections.
        self.unreadable = 0
        # Names seen inside lists, maps and strings, to offer for a misspelt one.
        self.inner_names: list[str] = []

    @property
    def progress(self) -> float | None:
        """The share that has been read, if the size is known."""
        return self._origin.progress()

    def batches(self, topology: Plan, *, timed: bool | None = None) -> Iterator[Batch]:
        """The rows as a topology's monitors see them. With `timed`, all get times where there are any."""
        assembler = Assembler(topology, topology.monitors, timed=timed)
        if assembler.timed and assembler.time is None:
            raise InputError(
                "A window needs each row's time, and a file has no Kafka timestamps. "
                "Name the column with 'time' in the topology, or with --time."
            )
        request = self._request(assembler, topology)
        if request.reads_whole_records:
            self.check_header()
        elif not (self.options.null_values or request.typed):
            request = replace(request, takes_dictionaries=True)
        return (batch for _, batch in self._assembled(assembler, request))

    def fields(self, request: FieldRequest) -> Iterator[FieldArrays]:
        """The fields that a request asks for. Rejections say where in the file their records are."""
        if request.reads_whole_records:
            self.check_header()
        for piece in self._read(TableRequest(**vars(request))):
            yield replace(piece.fields, rejected=list(map(piece.located, piece.fields.rejected)))

    def json_records(self) -> Iterator[list[bytes]]:
        """A JSON object a row. What only this file could settle, such as 1,5 or 01/02/2024, is rewritten."""
        self.check_header()
        dates = DateRewriter(self._origin.name, self.options)
        for piece in self._read(TableRequest(whole_rows=True, needs_spelling=True)):
            if piece.documents is not None:
                yield piece.documents
            else:
                arrays = self._readable_rows(piece)
                yield to_documents({name: dates.rewrite(name, arrays[name]) for name in arrays}, piece.nested)

    def timed_records(self, topology: Plan) -> Iterator[tuple[list[bytes], Ints | None]]:
        """The rows that the topology can use, as JSON that a worker reads alike, and their times."""
        assembler = Assembler(topology, topology.monitors, timed=topology.time is not None)
        request = replace(self._request(assembler, topology), whole_rows=True)
        for piece, batch in self._assembled(assembler, request):
            positions, rows = np.unique(batch.positions, return_index=True)
            sent = set(positions.tolist())
            self._leave_out([rejection for rejection in batch.rejected if rejection.position not in sent])
            if (documents := piece.documents) is None:
                arrays, time = piece.fields.arrays, assembler.time
                if time is not None and time != topology.time and time.field in arrays:
                    times = to_times(arrays[time.field], time.format, time.zone)
                    arrays[time.field] = to_iso(times, utc=True)
                documents = to_documents(arrays, piece.nested)
                positions = piece.fields.positions.searchsorted(positions)
            yield (
                [documents[at] for at in positions.tolist()],
                None if batch.times is None else batch.times[rows],
            )

    def records(self, topology: Plan) -> Iterator[tuple[Batch, Fetch]]:
        """As `batches`, each with a function that gives the whole rows at some of its positions."""
        assembler = Assembler(topology, topology.monitors)
        request = replace(self._request(assembler, topology), whole_rows=True)
        return ((batch, piece.rows_at) for piece, batch in self._assembled(assembler, request))

    @abstractmethod
    def pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        """The records, as they stand in the file. Raises InputError for a name that it cannot have."""

    @abstractmethod
    def may_have(self, name: str) -> bool:
        """Whether some row could have a value under this name."""

    @abstractmethod
    def surely_has(self, name: str, envelope: Envelope | None) -> bool:
        """Whether the name is known to be right, even if no row has a value under it."""

    def check_header(self) -> None:  # noqa: B027
        """Raise InputError if the names, which the user has not vouched for, seem to be a row of data."""

    def unknown_column(self, name: str) -> InputError:
        """The error for a name that the table does not have."""
        if name in self.inner_names:
            return InputError(
                f"No row of {self._origin.name} has a value under {name!r}. "
                "A name goes through a list only with an index, as in items.0.sku, or under 'each'."
            )
        nearest = suggest(name, dict.fromkeys(own[:100] for own in (*self.names, *self.inner_names)))
        return InputError(f"{self._origin.name} has no column {name!r}. {nearest}".strip())

    def _request(self, assembler: Assembler, topology: Plan) -> TableRequest:
        compared = [
            text
            for monitor in topology.monitors.values()
            for _, condition in (monitor.where.conditions if monitor.where else ())
            for text in (*condition.one_of, *condition.none_of)
        ]
        needs_spelling = not all(map(str.isascii, (*compared, *topology.null_values)))
        return TableRequest(**vars(assembler.request), needs_spelling=needs_spelling)

    def _read(self, request: TableRequest) -> Iterator[FilePiece]:
        if len(self.names) > MAX_FILE_COLUMNS:
            raise InputError(
                f"{self._origin.name} has over {MAX_FILE_COLUMNS:,} columns, which is the limit."
            )
        nulls = self.options.null_values
        if not all(map(str.isascii, nulls)):
            request = replace(request, needs_spelling=True)
        dumped = {
            name: self._in_a_dump(name, request) for name in (TOPIC, PARTITION) if name in request.names
        }
        names = list(dict.fromkeys(dumped.get(name, name) for name in request.names))
        typed = {dumped.get(name, name) for name in request.typed}
        for piece in self._with_every_name_seen(
            replace(request, names=names, typed=typed, dump_columns=dumped)
        ):
            for arrays in (piece.fields.arrays, piece.fields.typed):
                arrays |= {name: arrays[own] for name, own in dumped.items() if own in arrays}
            for fields in piece.fields.with_lists() if nulls else ():
                _blank_out(fields, nulls)
            yield piece

    def _in_a_dump(self, name: str, request: TableRequest) -> str:
        """The column that holds `$topic` or `$partition`."""
        if name in self.names:
            return name
        own = name.removeprefix("$")
        if request.envelope is None and {own, *_DUMP_COLUMNS}.issubset(self.names):
            return own
        raise InputError(
            f"{name} is the Kafka {own} that a record came from, and {self._origin.name} does not say. "
            "Read the topic itself with scan --topic, or a dump that has each record's topic, partition "
            "and offset, as kcat -J writes."
        )

    def _with_every_name_seen(self, request: TableRequest) -> Iterator[FilePiece]:
        """Pieces wait a while for a field to show, so that a misspelt one gives an error and no result."""
        unseen: set[str] | None = None
        held: list[FilePiece] = []
        for piece in self.pieces(request):
            if unseen is None:
                unseen = {name for name in request.all_names if not self.surely_has(name, request.envelope)}
            unseen = unseen and unseen - piece.fields.seen()
            held.append(piece)
            while len(held) > (_MAX_HELD_PIECES if unseen else 0):
                yield held.pop(0)
        if unseen and self.names:
            raise self.unknown_column(min(unseen))
        yield from held

    def _assembled(self, assembler: Assembler, request: TableRequest) -> Iterator[tuple[FilePiece, Batch]]:
        pieces = self._read(request)
        settler = assembler.time and TimeSettler(assembler.time, self._origin.name, self.options)
        if settler:
            pieces = settler.hold_until_settled(pieces, lambda piece: _values(piece, settler.time.field))
        for piece in pieces:
            if settler:
                assembler.time = settler.time
            batch = assembler.assemble(piece.fields, int(clock() * SECOND))
            batch.rejected = [piece.located(rejection) for rejection in batch.rejected]
            yield piece, batch

    def _readable_rows(self, piece: FilePiece) -> dict[str, pa.Array]:
        """The arrays of the rows in which every value could be read. The others are left out."""
        fields = piece.fields
        problems = {row: each for problems in fields.unreadable.values() for row, each in problems.items()}
        rejected = fields.rejected + [each.at(int(fields.positions[row])) for row, each in problems.items()]
        self._leave_out([piece.located(rejection) for rejection in sorted(rejected)])
        if not problems:
            return fields.arrays
        kept = np.delete(np.arange(len(fields.positions)), list(problems))
        return {name: array.take(kept) for name, array in fields.arrays.items()}

    def _leave_out(self, rejected: list[Rejection]) -> None:
        for rejection in rejected[: max(_MAX_LOGGED_ROWS - self.unreadable, 0)]:
            log.warning("%s", printable(f"Left out of {self._origin.name}: {rejection.detail}"))
        self.unreadable += len(rejected)


def plain_name(name: str) -> str:
    """A column's name without what exports vary: case, underscores and runs of spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _blank_out(fields: FieldArrays, null_values: Collection[str]) -> None:
    """Make null of the values that the flags say are missing."""
    for name, array in fields.arrays.items():
        missing = is_missing(to_column(array, null_values=null_values, verbatim=True))
        fields.arrays[name] = pc.if_else(missing, None, array)
    for arrays in (fields.typed, fields.found):
        for name, typed in arrays.items():
            missing = to_field_values(typed, null_values).types == 0
            arrays[name] = typed.take(pa.array(np.arange(len(typed)), mask=missing))


def _values(piece: FilePiece, name: str) -> pa.Array:
    """A name's values, in the elements of a list if it is read from there. Repeats may be left out."""
    arrays = [own.arrays[name] for own in piece.fields.with_lists() if name in own.arrays]
    array = next((own for own in arrays if own.null_count < len(own)), arrays[0])
    return to_array(array.dictionary) if pa.types.is_dictionary(array.type) else array
