"""Draws the sample of a file or of a topic, with what a topology needs to read the same."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from indep_agent.data.columns import Column, Ints
from indep_agent.data.values import to_column
from indep_agent.discovery import sample
from indep_agent.discovery.messages import Fields
from indep_agent.discovery.sample import PARTITION, STAMP, Sample, draw
from indep_agent.errors import InputError, suggest
from indep_agent.records.files import FileOptions, TableSource
from indep_agent.records.files.text.json_table import JsonTable
from indep_agent.streaming.history.reader import History
from indep_agent.streaming.history.table import TopicTable
from indep_agent.streaming.kafka.clients import registry_config
from indep_agent.topology.source import Format

Show = Callable[[float | None], object]


@dataclass
class Source:
    """A sample, and how it was read."""

    sample: Sample
    options: FileOptions
    format: Format = field(default_factory=Format)
    notes: list[str] = field(default_factory=list)


class _Line(NamedTuple):
    """A record of a JSON file, as a message."""

    document: bytes

    def value(self) -> bytes:
        return self.document

    def key(self) -> None:
        return None

    def headers(self) -> None:
        return None

    def timestamp(self) -> tuple[int, int]:
        return 0, -1


def from_file(table: TableSource, wanted: Sequence[str] | None, show: Show) -> Source:
    """Sample a file. Of a table only the `wanted` columns are read, if any are named."""
    if isinstance(table, JsonTable):
        batches = ([*map(_Line, documents)] for documents in _shown(table.json_records(), table, show))
        return _from_messages(batches, table.options, wanted, partial(Fields, written="json"), in_kafka=False)
    pieces = _shown(table.arrays(wanted and _among(wanted, table.names)), table, show)
    drawn = draw({name: to_column(array) for name, array in piece.items()} for piece in pieces)
    return Source(drawn, table.options)


def from_topic(table: TopicTable, wanted: Sequence[str] | None, show: Show, *, whole: bool) -> Source:
    """Sample a topic: its newest records, or with `whole` all of the history."""
    history, options = table.history, table.options
    stretches = history.stretches if whole else history.newest(sample.MAX_ROWS - len(history.stretches))
    batches = _with_values(_shown(history.read(stretches), history, show), history)
    registry = registry_config(history.cluster.settings)
    fields_in = partial(Fields, registry=registry, written=table.format, topic=table.name)
    source = _from_messages(batches, options, wanted, fields_in, in_kafka=True)
    if (read := sum(map(len, stretches.values()))) < history.size:
        source.notes.insert(0, f"Read the newest {read:,} of about {history.size:,} records.")
    return source


def _with_values(batches: Iterable[list[Any]], history: History) -> Iterator[list[Any]]:
    """The batches that hold more than tombstones. It is an error if none does."""
    useful = (batch for batch in batches if any(message.value() for message in batch))
    if (first := next(useful, None)) is None:
        raise history.nothing_there()
    return chain([first], useful)


def _from_messages(
    batches: Iterator[list[Any]],
    options: FileOptions,
    wanted: Sequence[str] | None,
    fields_in: Callable[[list[Any]], Fields],
    *,
    in_kafka: bool,
) -> Source:
    if (first := next(batches, None)) is None:
        raise InputError("There are no rows to look at.")
    fields = fields_in(first)
    seen: dict[str, None] = {}

    def pieces() -> Iterator[dict[str, Column | Ints]]:
        rows = 0
        for messages in chain([first], batches):
            columns, positions = fields.read(messages)
            rows += len(positions)
            seen.update(dict.fromkeys(columns))
            piece: dict[str, Column | Ints] = {
                name: _without(options.null_values, column) for name, column in columns.items()
            }
            if in_kafka:
                piece[STAMP] = np.array([each.timestamp()[1] for each in messages], np.int64)[positions]
                piece[PARTITION] = np.array([each.partition() for each in messages], np.int64)[positions]
            yield piece
        if not seen or (fields.unreadable and not rows):
            cause = f": {fields.first_rejection.detail}" if fields.first_rejection else "."
            raise InputError(f"The records cannot be read as {fields.format.type} with fields{cause}")
        _among(wanted, list(seen))

    drawn = draw(pieces())
    source = Source(drawn, options, fields.format)
    if fields.unreadable and fields.first_rejection:
        source.notes.append(
            f"Could not read {fields.unreadable:,} records. The first: {fields.first_rejection.detail}"
        )
    if fields.lists and wanted is None:
        source.notes.append(
            f"Left out the lists, which a monitor can watch with 'each': {', '.join(fields.lists)}."
        )
    return source


def _without(null_values: Sequence[str], column: Column) -> Column:
    return (
        to_column(column.dictionary.labels, null_values=null_values)[column.codes] if null_values else column
    )


def _shown(pieces: Iterable[Any], origin: TableSource | History, show: Show) -> Iterator[Any]:
    for piece in pieces:
        show(origin.progress)
        yield piece


def _among(wanted: Sequence[str] | None, names: Sequence[str]) -> list[str]:
    """The wanted names, in the source's order."""
    for name in wanted or ():
        if name not in names:
            raise InputError(f"There is no column {name!r}. {suggest(name, names)}")
    return [name for name in names if wanted is None or name in wanted]
