"""Tables of documents, such as JSON Lines, which are read just as the messages of a topic are."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from indep_agent.records.fields import Documents
from indep_agent.records.files.source import Piece, Request, TableSource
from indep_agent.records.formats.envelopes import ENVELOPE_PREFIX, Unwrapper
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.paths import names_in, top_keys
from indep_agent.topology.source import Envelope

SAMPLE_RECORDS = 2000
# A map whose keys are ids would otherwise give a new field with every record.
_MAX_LATE_FIELDS = 200
_ROW_PREFIX = re.compile(r"^(?:payload\.)?(?:(?:before|after)\.)?")


class DocumentTable(TableSource):
    """Keys match exactly, as they do for a worker. One that the first records lack may still come."""

    def pieces(self, request: Request) -> Iterator[Piece]:
        if request.envelope:
            self.names = _in_the_row(self.names)
            self.inner_names = _in_the_row(self.inner_names)
        names = list(request.names)
        unwrapper = Unwrapper(request.envelope, names, request.lists, request.numeric)
        reader = JsonReader(several=True) if request.every_field else unwrapper.json_reader()
        for documents, piece in self._decoded(reader, request):
            if request.every_field and (late := self._late_names(documents, names, len(request.names))):
                names += late
                self.names = list(dict.fromkeys([*self.names, *late]))
                unwrapper = Unwrapper(request.envelope, names, request.lists, request.numeric)
            piece.fields = unwrapper.fields(documents, len(piece.lines))
            yield piece

    def may_have(self, name: str) -> bool:
        return True

    def surely_has(self, name: str, envelope: Envelope | None) -> bool:
        known = top_keys(_in_the_row(self.names) if envelope else self.names)
        return name in known or name.startswith(ENVELOPE_PREFIX)

    @abstractmethod
    def _decoded(self, reader: JsonReader, request: Request) -> Iterator[tuple[Documents, Piece]]:
        """Each run of documents, and its piece, whose fields are still to be filled in."""

    def _use_sample(self, documents: list[Any]) -> None:
        self.names = names_in(documents)
        self.inner_names = names_in(documents[:100], deep=True)

    def _late_names(self, documents: Documents, names: list[str], at_first: int) -> list[str]:
        known = top_keys(names)
        late = [name for name in names_in(documents.items) if name not in known]
        room = at_first + _MAX_LATE_FIELDS - len(names)
        if len(late) > room:
            self._origin.note(f"only {_MAX_LATE_FIELDS} of the fields that its first records lack are read.")
        return late[:room]


def _in_the_row(names: list[str]) -> list[str]:
    return list(dict.fromkeys(_ROW_PREFIX.sub("", name) for name in names))
