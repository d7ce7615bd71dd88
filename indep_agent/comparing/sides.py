"""The two tables of a comparison, which are each looked at before they are counted."""

import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path

from indep_agent.discovery.sources import format_of
from indep_agent.records.files import TableSource
from indep_agent.scanning import FileTable
from indep_agent.scanning.tables import is_pipe


class Side(FileTable):
    """One of the two tables. It can be read more than once, even if it came through a pipe."""

    def __init__(self, table: FileTable, columns: Sequence[str], stack: ExitStack) -> None:
        super().__init__([_saved(path, stack) for path in table.paths], table.options)
        self.name, self._original = table.name, table
        with self.open() as source:
            self.names, self.has_types, self.format = source.names, source.has_types, format_of(source)
            # Those of the columns that it has, and the error for each of the others.
            self.listed = [name for name in columns if source.surely_has(name, self.format.envelope)]
            self.unknown = {name: source.unknown_column(name) for name in columns if name not in self.listed}

    def open(self) -> AbstractContextManager[TableSource]:
        return super().open() if self.paths else self._original.open()


def open_sides(
    reference: FileTable, current: FileTable, columns: Sequence[str], stack: ExitStack
) -> tuple[Side, Side]:
    """Both tables. One of the `columns` that only one of them has is a finding, and no mistake."""
    sides = before, after = Side(reference, columns, stack), Side(current, columns, stack)
    for side, other in (sides, (after, before)):
        for name, error in side.unknown.items():
            if name in other.unknown or not side.listed:
                raise error
    return sides


def _saved(path: Path | str, stack: ExitStack) -> Path | str:
    """The path itself, or that of a temporary copy of a pipe. A terminal is left for the reader to refuse."""
    is_input = str(path) == "-"
    if not is_pipe(path) or (is_input and (sys.stdin is None or sys.stdin.isatty())):
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory())) / (
        "standard input" if is_input else "pipe"
    )
    with copy.open("wb") as target, nullcontext(sys.stdin.buffer) if is_input else open(path, "rb") as pipe:
        shutil.copyfileobj(pipe, target)
    return copy
