"""Reads every field of a file or a topic, as a worker would, and draws a sample of the rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Ints, mask_of
from indep_agent.data.record_fields import IS_A_MAP, marks_in
from indep_agent.data.values import to_column, to_text
from indep_agent.discovery.batches import BatchChooser
from indep_agent.discovery.sample import MAX_ROWS, PARTITION, STAMP, Piece, Sample, draw
from indep_agent.errors import InputError, suggest
from indep_agent.progress import Progress
from indep_agent.records import FieldArrays, FieldRequest, Rejection
from indep_agent.records.documents.paths import splits
from indep_agent.records.files import FileOptions, TableSource
from indep_agent.records.files.documents import DocumentTable
from indep_agent.scanning import FileTable
from indep_agent.streaming.history.detection import detect_envelope
from indep_agent.topology.source import Format

if TYPE_CHECKING:
    # Discovery over a file does without the Kafka client.
    from indep_agent.streaming.history.reader import Stretches
    from indep_agent.streaming.history.table import TopicTable

MAX_FIELDS = 1_000
# Of a change stream, only the rows that are new are sampled and watched: those created, or in a snapshot.
OPERATION, NEW_ROW_OPERATIONS = "$envelope.op", ["c", "r"]


def format_of(source: TableSource) -> Format:
    """The format with which to read a file: that of its envelope, if it is a dump of a topic that has one."""
    return Format(
        envelope=detect_envelope(source.first_documents) if isinstance(source, DocumentTable) else None
    )


def sample_file(
    table: FileTable,
    wanted: Sequence[str] | None,
    progress: Progress,
    check_width: Callable[[int], object] = lambda columns: None,
    about_rows: int | None = None,
    *,
    opens_batches: bool = True,
) -> Sample:
    """Sample a file. Only the `wanted` fields are read, if any are named.

    `check_width` is given the number of columns before the rows are read, so that it can refuse early.
    `about_rows` asks for a smaller sample than usual, which is quicker.
    Without `opens_batches`, a record is one row even if it is only a batch of events.
    """
    with table.open() as source:
        format = format_of(source)
        if wanted is None and not isinstance(source, DocumentTable):
            check_width(len(source.names))
        places = {name: place for place, name in enumerate(source.names)}
        names = sorted(dict.fromkeys(wanted or ()), key=lambda name: places.get(name, len(places)))

        def share_to_keep(rows_read: int) -> float:
            return about_rows * source.progress / rows_read if about_rows and source.progress else 1

        sampler = _Sampler(format, table.options, wanted, share_to_keep)
        request = sampler.request(names, every_field=wanted is None)
        request = request if opens_batches else replace(request, choose_list=None)

        def batches() -> Iterator[tuple[FieldArrays, Mapping[str, Ints]]]:
            for fields in source.fields(request):
                progress(f"Reading {PurePath(table.name).name}", source.progress)
                yield fields, {}

        return sampler.sample(batches())


def sample_topic(
    table: "TopicTable", wanted: Sequence[str] | None, progress: Progress, most_records: int = MAX_ROWS
) -> Sample:
    """Sample a topic's newest records, or all of its history if that starts at a given time."""
    history = table.history
    progress(reading := f"Reading {table.name}", None)
    sampler = _Sampler(table.format, table.options, wanted)
    request = sampler.request((), every_field=True)
    stretches: Stretches = history.stretches
    # The newest records choose the list of a batch, and show how many rows a record gives.
    newest = table.newest_fields(request)
    if history.since is None:
        # The two rows of an update are not both sampled.
        rows = 0 if newest.changes else len(newest.with_lists()[-1].positions)
        stretches = history.newest(
            most_records * newest.records // max(rows, newest.records) - len(stretches)
        )

    def batches() -> Iterator[tuple[FieldArrays, Mapping[str, Ints]]]:
        for messages, fields in table.fields(request, stretches):
            progress(reading, table.progress)
            stamps = np.array([message.timestamp()[1] for message in messages], np.int64)
            partitions = np.array([message.partition() for message in messages], np.int64)
            yield fields, {STAMP: stamps, PARTITION: partitions}

    sample = sampler.sample(batches())
    if (read := sum(map(len, stretches.values()))) < history.size:
        sample.notes.insert(0, f"Read the newest {read:,} of about {history.size:,} records.")
    return sample


class _Sampler:
    """Turns the fields of each batch into labels for `draw`, and notes what could not be used.

    `share_to_keep` is given the rows of the first batch, and says what share of all rows is worth labelling.
    """

    def __init__(
        self,
        format: Format,
        options: FileOptions,
        wanted: Sequence[str] | None,
        share_to_keep: Callable[[int], float] = lambda rows: 1,
    ) -> None:
        self._share_to_keep, self._rows = share_to_keep, 0
        self._format, self._options, self._wanted = format, options, wanted
        self._names: dict[str, None] = {}
        self._lists: set[str] = set()
        self._left_out: dict[str, str] = {}
        self._batch = BatchChooser(wanted, options)
        self._unreadable = 0
        self._first_rejection: Rejection | None = None

    def request(self, names: Sequence[str], *, every_field: bool) -> FieldRequest:
        """What to read of the records."""
        envelope = self._format.envelope
        names = [*names, OPERATION] if envelope == "debezium" else names
        return FieldRequest(names, every_field, envelope, choose_list=self._batch)

    def sample(self, batches: Iterable[tuple[FieldArrays, Mapping[str, Ints]]]) -> Sample:
        """Each batch is its fields, and any arrays that say for each record where it came from."""
        sample = replace(
            draw(self._pieces(batches)), total=self._rows, format=self._format, options=self._options
        )
        if self._first_rejection:
            first = self._first_rejection.detail
            sample.notes.append(f"Could not read {self._unreadable:,} records. The first: {first}")
        if len(self._names) >= MAX_FIELDS and self._wanted is None:
            sample.notes.append(f"Looked at only the first {MAX_FIELDS:,} fields.")
        if self._wanted is None and (
            maps := [name for name, why in self._left_out.items() if why == IS_A_MAP]
        ):
            sample.notes.append(f"Left out the maps, whose keys are data: {', '.join(sorted(maps))}.")
        if each := self._batch.each:
            sample.notes.append(f"Each record is a batch, so the rows are the elements of {each!r}.")
        # A list of keys and values that is empty in some records has been taken apart in the others.
        lists = self._lists - {outer for name in self._names for outer, _ in splits(name)}
        listed = tuple(sorted(lists)) if self._wanted is None else ()
        return replace(sample, lists=listed, each=each, marks=marks_in(self._left_out))

    def _pieces(self, batches: Iterable[tuple[FieldArrays, Mapping[str, Ints]]]) -> Iterator[Piece]:
        rows, share, random = 0, 1.0, np.random.default_rng(1)
        for records, origins in batches:
            fields = records.with_lists()[-1]
            positions = records.positions if fields is records else records.positions[fields.positions]
            kept = self._usable_rows(fields, positions, records.rejected)
            if not len(kept):
                continue
            if not rows:
                share = self._share_to_keep(len(kept))
            self._rows = rows = rows + len(kept)
            kept = kept[random.random(len(kept)) < share]
            self._lists |= fields.list_names
            self._left_out |= fields.left_out
            for name in fields.arrays:
                if len(self._names) < MAX_FIELDS or name in (self._wanted or ()):
                    self._names[name] = None
            labels = {
                name: to_column(array.take(kept), null_values=self._options.null_values)
                for name, array in fields.arrays.items()
                if name in (self._names if self._wanted is None else self._wanted)
            }
            yield {**labels, **{name: values[positions[kept]] for name, values in origins.items()}}
        if (self._first_rejection and not rows) or (rows and not self._names):
            cause = f" other than lists, such as {min(self._lists)!r}." if self._lists else "."
            cause = f": {self._first_rejection.detail}" if self._first_rejection else cause
            raise InputError(f"The records cannot be read as {self._format.type} with fields{cause}")
        for name in self._wanted or ():
            if rows and name not in self._names:
                raise InputError(f"There is no column {name!r}. {suggest(name, self._names)}")

    def _usable_rows(self, fields: FieldArrays, positions: Ints, rejected: list[Rejection]) -> Ints:
        """The rows to sample: those in which every value could be read, and of a change stream the new."""
        problems = {row: each for problems in fields.unreadable.values() for row, each in problems.items()}
        rejected = rejected + [each.at(int(positions[row])) for row, each in problems.items()]
        self._unreadable += len(rejected)
        self._first_rejection = self._first_rejection or min(rejected, default=None)
        usable = np.ones(len(fields.positions), bool)
        usable[list(problems)] = False
        if (operations := fields.arrays.pop(OPERATION, None)) is not None:
            usable &= mask_of(pc.is_in(to_text(operations), pa.array(NEW_ROW_OPERATIONS)))
        return np.flatnonzero(usable)
