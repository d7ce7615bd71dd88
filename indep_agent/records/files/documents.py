"""Tables of documents, such as JSON Lines, which are read just as the messages of a topic are."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from indep_agent.records.documents.finder import names_in
from indep_agent.records.documents.paths import ENVELOPE, is_within, top_keys
from indep_agent.records.fields import FieldExtractor
from indep_agent.records.files.source import FilePiece, TableRequest, TableSource
from indep_agent.topology.source import Envelope

SAMPLE_RECORDS = 2000
_ROW_PREFIX = re.compile(r"^(?:payload\.)?(?:(?:before|after)\.)?")


class DocumentTable(TableSource):
    """Keys match exactly, as they do for a worker. One that the first records lack may still come."""

    # The first records, whole, from which their envelope can be told.
    first_documents: list[Any]

    def pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        if request.envelope:
            self.names = _in_the_row(self.names)
            self.inner_names = _in_the_row(self.inner_names)
        return self._pieces(request, FieldExtractor(request))

    def may_have(self, name: str) -> bool:
        return True

    def surely_has(self, name: str, envelope: Envelope | None) -> bool:
        known = top_keys(_in_the_row(self.names) if envelope else self.names)
        return name in known or is_within(name, ENVELOPE)

    @abstractmethod
    def _pieces(self, request: TableRequest, extractor: FieldExtractor) -> Iterator[FilePiece]:
        """The records, with the fields that `extractor` takes from them."""

    def _use_sample(self, documents: list[Any]) -> None:
        self.first_documents = documents
        self.names = names_in(documents)
        self.inner_names = names_in(documents[:100], through_lists=True)


def _in_the_row(names: list[str]) -> list[str]:
    return list(dict.fromkeys(_ROW_PREFIX.sub("", name) for name in names))
