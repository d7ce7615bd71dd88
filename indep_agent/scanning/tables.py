"""What a scan or a discovery reads: records that are all there already."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

from indep_agent.records import Batch
from indep_agent.records.files import FileOptions, open_table
from indep_agent.records.whole import Fetch
from indep_agent.topology import Plan


class Table(Protocol):
    """A finite set of records. There are `FileTable`, and `TopicTable` in `streaming.history`."""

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

    def batches(self, plan: Plan) -> Iterator[Batch]:
        """The rows as the plan's monitors see them."""
        with open_table(self.paths, self.options) as source:
            for batch in source.batches(plan):
                self.progress = source.progress
                yield batch

    def records(self, plan: Plan) -> Iterator[tuple[Batch, Fetch]]:
        """The batches once more, each with a way to its whole rows."""
        with open_table(self.paths, self.options) as source:
            yield from source.records(plan)
