"""Tables whose columns are known from the start, by a header or by a schema."""

from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import pyarrow as pa

from indep_agent.data.arrow_values import to_python
from indep_agent.errors import InputError
from indep_agent.records.changes.blanks import FLATTENED_KEYS
from indep_agent.records.documents.decoding import Documents
from indep_agent.records.documents.finder import names_in
from indep_agent.records.documents.paths import splits
from indep_agent.records.documents.values import RowValues, TableRows
from indep_agent.records.fields import FieldExtractor
from indep_agent.records.files.source import FilePiece, TableRequest, TableSource, plain_name
from indep_agent.topology.source import Envelope


class ColumnTable(TableSource):
    """Reads the columns that a request needs, and offers each row as a document with those keys.

    The keys are spelled as the request spells them, which may differ from the table's own names in case,
    spaces and underscores.
    """

    def pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        names = [name for name in request.outer_names if name not in request.constants]
        self.find_header(names)
        keys = {name: self._key_of(name) for name in names}
        # By key, the table's own name for each column that is read, and those that a name reaches into.
        columns = dict(keys.values())
        entered = {own for name, (key, own) in keys.items() if key != name or name in request.lists}
        if request.whole_rows or request.reads_whole_records:
            columns = self._other_columns(request, columns.values()) | columns
        if request.whole_rows:
            request = replace(request, names=list(dict.fromkeys([*columns, *request.names])))
        columns |= {key: own for own in self.names if (key := own.strip().lower()) in FLATTENED_KEYS}
        column_of = columns | {name: own for name, (_, own) in keys.items()}
        extractor = FieldExtractor(replace(request, envelope=None))
        for number, piece in enumerate(self._column_pieces(set(columns.values()), entered, request)):
            read, faults = piece.fields, piece.fields.unreadable
            if number == 0:
                first = ({own: value} for own in entered for value in to_python(read.arrays[own][:100]))
                self.inner_names += names_in(list(first), through_lists=True)
            arrays = {key: read.arrays[own] for key, own in columns.items()}
            rows = TableRows(len(read.positions), arrays, partial(self._values_under, arrays, request))
            documents = Documents(rows, read.positions, read.rejected)
            unreadable = {name: faults[own] for name, own in column_of.items() if own in faults}
            piece.fields = request.fields(extractor, documents, read.records, unreadable)
            piece.nested = [key for key, array in arrays.items() if pa.types.is_nested(array.type)]
            yield piece

    def may_have(self, name: str) -> bool:
        return any(self._column(key) for key in (name, *(key for key, _ in splits(name))))

    def surely_has(self, name: str, envelope: Envelope | None) -> bool:
        return self._column(name) is not None

    def find_header(self, wanted: Collection[str]) -> None:
        """Look for a header that has these names, if the one in use was only a guess."""

    @abstractmethod
    def _column_pieces(
        self, columns: Collection[str], entered: Collection[str], request: TableRequest
    ) -> Iterator[FilePiece]:
        """The rows, with an Arrow array for each of `columns`.

        `entered` names the columns whose nested fields are wanted too.
        """

    @abstractmethod
    def _values_under(self, arrays: dict[str, pa.Array], request: TableRequest, key: str) -> RowValues:
        """The values in one of those arrays."""

    def _other_columns(self, request: TableRequest, named: Collection[str]) -> dict[str, str]:
        """By key, the columns beside those that a request names."""
        spellings = {plain_name(name): name for name in (*request.spellings, *request.excepted_names)}
        names = self._top_names() if request.whole_rows else self.names
        others = (self._key_of(name)[1] for name in names if name not in named)
        # Of two columns whose names differ only in spelling, each keeps its own.
        return {
            spellings.get(plain_name(own), own)
            if len(self._by_plain_name[plain_name(own)]) == 1
            else own: own
            for own in others
        }

    def _top_names(self) -> Iterable[str]:
        """The columns that make up a whole row."""
        return self.names

    def _all_names(self) -> Iterable[str]:
        """The columns that can be named, which for a nested table include the structs."""
        return self.names

    def _can_reach_into(self, column: str) -> bool:
        return True

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        alike: dict[str, list[str]] = {}
        for name in self._all_names():
            alike.setdefault(plain_name(name), []).append(name)
        return alike

    def _column(self, name: str) -> str | None:
        """The table's own name for a column. Spaces, underscores and case count only to tell two apart."""
        alike = self._by_plain_name.get(plain_name(name), [])
        found = [own for own in alike if own == name] or alike
        if len(found) > 1:
            raise InputError(f"{self._origin.name} has {len(found)} columns called {name!r}. Rename one.")
        return found[0] if found else None

    def _key_of(self, name: str) -> tuple[str, str]:
        """The start of a name that stands for a column, and the table's own name for that column."""
        if own := self._column(name):
            return name, own
        for key, _ in splits(name):
            if (own := self._column(key)) and self._can_reach_into(own):
                return key, own
        raise self.unknown_column(name)
