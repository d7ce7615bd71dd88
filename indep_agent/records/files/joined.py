"""Several files read as one table, with their columns matched by name."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from indep_agent.errors import InputError
from indep_agent.records.documents.paths import top_keys
from indep_agent.records.files.columns import ColumnTable
from indep_agent.records.files.directory import Part
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import FilePiece, Origin, TableRequest, TableSource, plain_name
from indep_agent.records.files.text.decoding import EmptyFile
from indep_agent.records.files.text.grid import GridTable
from indep_agent.topology.source import Envelope

Opener = Callable[[Path], AbstractContextManager[TableSource]]


class _Member(NamedTuple):
    """A file that has been looked at."""

    part: Part
    size: int
    # A pipe cannot be opened twice, so it stays open from the first look.
    pipe: TableSource | None


class JoinedTable(TableSource):
    """The rows of each file in turn. A column that a file lacks is missing in its rows, and a note says so.

    The files may be of different kinds. Only one is open at a time.
    """

    def __init__(
        self, parts: Sequence[Part], name: str, options: FileOptions, open_file: Opener, stack: ExitStack
    ) -> None:
        super().__init__(Origin(name), options)
        self._open_file = open_file
        self._members: list[_Member] = []
        self._has_documents = False
        self._header_doubt: InputError | None = None
        self._bytes_read, self._reading = 0, (0, Origin(name).progress)
        self.names = []
        self._plain_names: set[str] = set()
        for part in parts:
            try:
                pipe = None if _is_regular(part.path) else stack.enter_context(open_file(part.path))
                with nullcontext(pipe) if pipe else open_file(part.path) as source:
                    self._admit(part, source)
                self._members.append(_Member(part, 0 if pipe else part.path.stat().st_size, pipe))
            except EmptyFile:
                self._origin.note(f"passed over as empty: {part.path}.")
        if not self._members:
            raise EmptyFile(f"Every file of {name} is empty.")
        self._known = top_keys(self._plain_names)
        self._total_bytes = sum(member.size for member in self._members)

    @property
    def progress(self) -> float | None:
        size, share = self._reading
        return (self._bytes_read + size * (share() or 0)) / self._total_bytes if self._total_bytes else None

    def pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        for name in request.outer_names:
            if not self.may_have(name):
                raise self.unknown_column(name)
        for part, size, pipe in self._members:
            with nullcontext(pipe) if pipe else self._open_file(part.path) as source:
                self._reading = size, lambda: source.progress
                yield from self._pieces_of(part, source, request)
                self.inner_names = list(dict.fromkeys([*self.inner_names, *source.inner_names]))[:1000]
                self._bytes_read, self._reading = self._bytes_read + size, (0, self._origin.progress)

    def may_have(self, name: str) -> bool:
        return self._has_documents or not self._known.isdisjoint(top_keys([plain_name(name)]))

    def surely_has(self, name: str, envelope: Envelope | None) -> bool:
        return name in top_keys(self.names) or (not self._has_documents and plain_name(name) in self._known)

    def check_header(self) -> None:
        if self._header_doubt:
            raise self._header_doubt

    def unknown_column(self, name: str) -> InputError:
        return self._header_doubt or super().unknown_column(name)

    def _admit(self, part: Part, source: TableSource) -> None:
        """Take note of a file's names."""
        try:
            source.check_header()
        except InputError as error:
            self._header_doubt = self._header_doubt or error
        self._has_documents |= not isinstance(source, ColumnTable)
        self.has_types &= source.has_types
        own = set(map(plain_name, source.names))
        if isinstance(source, GridTable) and self._plain_names and self._plain_names.isdisjoint(own):
            raise self._header_doubt or InputError(
                f"{part.path} has no column in common with {self._members[0].part.path}, "
                "so they are not one table."
            )
        names = [*source.names, *(key for key in part.partition if plain_name(key) not in own)]
        self.names += [name for name in names if plain_name(name) not in self._plain_names]
        self._plain_names.update(map(plain_name, names))

    def _pieces_of(self, part: Part, source: TableSource, request: TableRequest) -> Iterator[FilePiece]:
        folders = {plain_name(key): value for key, value in part.partition.items()}
        if isinstance(source, ColumnTable):
            source.find_header([name for name in request.outer_names if plain_name(name) not in folders])
        # A file's own column wins over a folder of that name.
        from_folders = folders.keys() - map(plain_name, source.names)
        named = [*request.names, *request.excepted_names]
        if request.whole_rows or request.reads_whole_records:
            named += [name for name in self.names if plain_name(name) not in map(plain_name, named)]
        constants = {name: folders[plain] for name in named if (plain := plain_name(name)) in from_folders}
        lacking = [
            name for name in request.outer_names if name not in constants and not self._holds(source, name)
        ]
        unseen = {
            name
            for name in request.all_names - constants.keys()
            if not source.surely_has(name, request.envelope)
        }
        has_rows = False
        own = replace(request, constants=dict.fromkeys(lacking) | constants, spellings=self.names)
        if request.whole_rows:
            own = replace(own, names=list(dict.fromkeys([*own.names, *constants])))
        for piece in source.pieces(own):
            unseen, has_rows = unseen and unseen - piece.fields.seen(), True
            if piece.documents is not None and constants:
                piece.documents = _with_members(piece.documents, constants)
            piece.place = f"{part.path}, {piece.place}"
            yield piece
        for name in sorted(unseen) if has_rows else ():
            self._origin.note(f"{name!r} is missing in the rows of {part.path} and any file like it.", name)

    def _holds(self, source: TableSource, name: str) -> bool:
        """A name that is a column of another file is not looked for inside this one's columns."""
        if isinstance(source, ColumnTable) and plain_name(name) in self._plain_names:
            return source.surely_has(name, None)
        return source.may_have(name)


def _is_regular(path: Path) -> bool:
    return str(path) != "-" and path.is_file()


def _with_members(documents: list[bytes], members: dict[str, str | None]) -> list[bytes]:
    """Put the members at the start of each JSON object."""
    start = msgspec.json.encode(members)[:-1]
    return [
        start + (b"" if text[1:].lstrip().startswith(b"}") else b",") + text[1:] if text[:1] == b"{" else text
        for text in map(bytes.strip, documents)
    ]
