"""What every kind of file offers: batches for monitors, JSON for a topic, or plain arrays."""

import logging
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from time import time as clock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Ints
from indep_agent.data.values import to_column
from indep_agent.errors import InputError, suggest
from indep_agent.records.assembly import Assembler
from indep_agent.records.batch import Batch
from indep_agent.records.fields import Fields, Lists
from indep_agent.records.files.json_writer import to_documents
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.time_columns import DateRewriter, TimeSettler, to_iso
from indep_agent.records.numbers import is_missing
from indep_agent.records.rejections import Rejection
from indep_agent.records.times import to_times
from indep_agent.topology import Topology
from indep_agent.topology.source import Envelope
from indep_agent.units import SECOND

log = logging.getLogger(__name__)

MAX_FILE_COLUMNS = 20_000
_MAX_LOGGED_ROWS = 5


@dataclass(frozen=True)
class Origin:
    name: str
    progress: Callable[[], float | None]


@dataclass
class Piece:
    fields: Fields
    # For each record, the line or row where it starts.
    lines: Sequence[int]
    # The records as they stand, if the file is JSON.
    documents: list[bytes] | None = None


@dataclass(frozen=True)
class Request:
    """What to read. The keys of `columns` are the caller's names, and its values the file's."""

    columns: dict[str, str]
    numeric: Collection[str] = ()
    verbatim: Collection[str] = ()
    envelope: Envelope | None = None
    lists: Lists = field(default_factory=dict)


class TableSource(ABC):
    """A file that can be read once, in one of four ways."""

    names: list[str]
    # What a position in this kind of file is called.
    _place = "line"

    def __init__(self, origin: Origin, options: FileOptions) -> None:
        self._origin = origin
        self.options = options
        # Rows left out by every way of reading but `batches`, which returns them as rejections.
        self.unreadable = 0

    @property
    def progress(self) -> float | None:
        """The share that has been read, if the size is known."""
        return self._origin.progress()

    def batches(self, topology: Topology) -> Iterator[Batch]:
        assembler = Assembler(topology, topology.monitors)
        if assembler.timed and assembler.time is None:
            raise InputError(
                "A window needs each row's time, and a file has no Kafka timestamps. "
                "Name the column with 'time' in the topology, or with --time."
            )
        request = self._request(assembler, topology)
        return (batch for _, batch in self._assembled(assembler, request))

    def arrays(self, names: Collection[str] | None = None) -> Iterator[dict[str, pa.Array]]:
        """The named columns, or all, as `values.to_array` gives them."""
        for piece in self._read(Request(self._match(self.names if names is None else names, None))):
            self._leave_out(piece.fields.rejected, piece)
            yield piece.fields.arrays

    def json_records(self) -> Iterator[list[bytes]]:
        """A JSON object a row. What only this file could settle, such as 1,5 or 01/02/2024, is rewritten."""
        dates = DateRewriter(self._origin.name, self.options)
        for piece in self._read(Request(self._whole_rows())):
            if piece.documents is not None:
                yield piece.documents
                continue
            self._leave_out(piece.fields.rejected, piece)
            arrays = {name: dates.rewrite(name, array) for name, array in piece.fields.arrays.items()}
            yield to_documents(arrays, self._nested_names())

    def timed_records(self, topology: Topology) -> Iterator[tuple[list[bytes], Ints | None]]:
        """The rows that the topology can use, as JSON that a worker reads alike, and their times."""
        assembler = Assembler(topology, topology.monitors, timed=topology.time is not None)
        wanted = self._request(assembler, topology)
        others = {name: own for name, own in self._whole_rows().items() if own not in wanted.columns.values()}
        request = Request(others | wanted.columns, wanted.numeric, wanted.verbatim, wanted.envelope)
        for piece, batch in self._assembled(assembler, request):
            positions, rows = np.unique(batch.positions, return_index=True)
            sent = set(positions.tolist())
            self._leave_out([rejection for rejection in batch.rejected if rejection.position not in sent])
            if piece.documents is not None:
                documents = piece.documents
            else:
                arrays, time = piece.fields.arrays, assembler.time
                if time is not None and time != topology.time:
                    arrays[time.field] = to_iso(
                        to_times(arrays[time.field], time.format, time.zone), utc=True
                    )
                documents = to_documents(arrays, self._nested_names())
                positions = piece.fields.positions.searchsorted(positions)
            yield (
                [documents[at] for at in positions.tolist()],
                None if batch.times is None else batch.times[rows],
            )

    @abstractmethod
    def _pieces(self, request: Request) -> Iterator[Piece]: ...

    def _whole_rows(self) -> dict[str, str]:
        """The columns that make up a row's JSON."""
        return self._match(self.names, None)

    def _nested_names(self) -> Collection[str]:
        """The columns whose values are lists or objects."""
        return ()

    def _match(self, wanted: Iterable[str], envelope: Envelope | None) -> dict[str, str]:
        """The file's name for each wanted one. Spaces, underscores and case count only to tell two apart."""
        by_plain_name: dict[str, list[str]] = {}
        for name in self.names:
            by_plain_name.setdefault(plain_name(name), []).append(name)
        matched = {}
        for name in wanted:
            alike = by_plain_name.get(plain_name(name), [])
            found = [own for own in alike if own == name] or alike
            if not found:
                raise self._unknown_column(name)
            if len(found) > 1:
                raise InputError(f"{self._origin.name} has {len(found)} columns called {name!r}. Rename one.")
            matched[name] = found[0]
        return matched

    def _unknown_column(self, name: str) -> InputError:
        nearest = suggest(name, [own[:100] for own in self.names])
        return InputError(f"{self._origin.name} has no column {name!r}. {nearest}".strip())

    def _request(self, assembler: Assembler, topology: Topology) -> Request:
        envelope = topology.format.envelope
        columns = self._match(sorted(assembler.names), envelope)
        return Request(columns, assembler.numeric_names, assembler.verbatim_names, envelope)

    def _read(self, request: Request) -> Iterator[Piece]:
        if len(self.names) > MAX_FILE_COLUMNS:
            raise InputError(
                f"{self._origin.name} has over {MAX_FILE_COLUMNS:,} columns, which is the limit."
            )
        for piece in self._pieces(request):
            if nulls := self.options.null_values:
                piece.fields.arrays = {
                    name: pc.if_else(
                        is_missing(to_column(array, null_values=nulls, verbatim=True)), None, array
                    )
                    for name, array in piece.fields.arrays.items()
                }
            yield piece

    def _assembled(self, assembler: Assembler, request: Request) -> Iterator[tuple[Piece, Batch]]:
        pieces = self._read(request)
        settler = assembler.time and TimeSettler(assembler.time, self._origin.name, self.options)
        if settler:
            pieces = settler.hold_until_settled(pieces, lambda piece: piece.fields.arrays)
        for piece in pieces:
            if settler:
                assembler.time = settler.time
            batch = assembler.assemble(piece.fields, int(clock() * SECOND))
            batch.rejected = [self._located(rejection, piece) for rejection in batch.rejected]
            yield piece, batch

    def _located(self, rejection: Rejection, piece: Piece) -> Rejection:
        return rejection._replace(
            detail=f"{self._place} {piece.lines[rejection.position]}: {rejection.detail}"
        )

    def _leave_out(self, rejected: list[Rejection], piece: Piece | None = None) -> None:
        for rejection in sorted(rejected)[: max(_MAX_LOGGED_ROWS - self.unreadable, 0)]:
            located = rejection if piece is None else self._located(rejection, piece)
            log.warning("Left out of %s: %s", self._origin.name, located.detail)
        self.unreadable += len(rejected)


def plain_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())
