"""What a scan or a discovery reads: records that are all there already."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Protocol

import pyarrow as pa

from indep_agent.records import Batch
from indep_agent.records.files import FileOptions, TableSource, open_table
from indep_agent.records.files.source import Origin
from indep_agent.records.files.typed.arrow_table import ArrowTable
from indep_agent.records.whole import Fetch
from indep_agent.topology import Plan


class Table(Protocol):
    """A finite set of records: a `FileTable`, a `MemoryTable`, or `streaming.history`'s `TopicTable`."""

    # What messages call it.
    name: str

    @property
    def progress(self) -> float | None:
        """The share that `batches` has read, if the size is known."""

    def adapt(self, plan: Plan) -> Plan:
        """The plan with what the table knows of itself, such as its format or the zone of its times."""

    def batches(self, plan: Plan) -> Iterator[Batch]:
        """The records as the monitors of an adapted plan see them."""

    def records(self, plan: Plan) -> Iterator[tuple[Batch, Fetch]]:
        """The batches once more, each with a way to its whole records."""


class FileTable:
    """Files or directories of any kind, read as one table. `-` is standard input."""

    def __init__(self, paths: Sequence[Path | str], options: FileOptions | None = None) -> None:
        self.paths, self.options = paths, options or FileOptions()
        self.name = str(paths[0]) if len(paths) == 1 else "the files"
        self.progress: float | None = None

    def adapt(self, plan: Plan) -> Plan:
        """The plan in the options' time zone. The other options are applied as the files are read."""
        return plan if self.options.time_zone is None else plan.in_zone(self.options.time_zone)

    def open(self) -> AbstractContextManager[TableSource]:
        """The table, to be read once."""
        return open_table(self.paths, self.options)

    def batches(self, plan: Plan, *, timed: bool | None = None) -> Iterator[Batch]:
        """The rows as the plan's monitors see them. With `timed`, those without a window get times too."""
        with self.open() as source:
            for batch in source.batches(plan, timed=timed):
                self.progress = source.progress
                yield batch

    def records(self, plan: Plan) -> Iterator[tuple[Batch, Fetch]]:
        """The batches once more, each with a way to its whole rows."""
        with self.open() as source:
            yield from source.records(plan)


class MemoryTable(FileTable):
    """An Arrow table, read just as an Arrow file with the same rows would be."""

    def __init__(self, rows: pa.Table, name: str) -> None:
        super().__init__(())
        self._rows, self.name = rows, name

    def open(self) -> AbstractContextManager[TableSource]:
        return nullcontext(ArrowTable("a table", self._rows, Origin(self.name), self.options))


def is_pipe(path: Path | str) -> bool:
    """Whether it can be read only once."""
    return str(path) == "-" or Path(path).is_fifo()
