"""Tables of documents, such as JSON Lines, which are read just as the messages of a topic are."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from indep_agent.records.documents.decoding import Decoder, Documents
from indep_agent.records.documents.finder import names_in
from indep_agent.records.documents.paths import ENVELOPE, is_within, top_keys
from indep_agent.records.fields import FieldArrays, FieldExtractor
from indep_agent.records.files.source import FilePiece, TableRequest, TableSource
from indep_agent.topology.source import Envelope

SAMPLE_RECORDS = 2000
_ROW_PREFIX = re.compile(r"^(?:payload\.)?(?:(?:before|after)\.)?")

# Takes some documents and the number of records that they came of.
Extract = Callable[[Documents, int], FieldArrays]


class DocumentTable(TableSource):
    """Keys match exactly, as they do for a worker. One that the first records lack may still come."""

    # The first records, whole, from which their envelope can be told.
    first_documents: list[Any]

    def pieces(self, request: TableRequest) -> Iterator[FilePiece]:
        if request.envelope:
            self.names = _in_the_row(self.names)
            self.inner_names = _in_the_row(self.inner_names)
        extractor = FieldExtractor(request)
        return self._pieces(request, extractor.envelope.json_decoder(), partial(request.fields, extractor))

    def may_have(self, name: str) -> bool:
        return True

    def surely_has(self, name: str, envelope: Envelope | None) -> bool:
        known = top_keys(_in_the_row(self.names) if envelope else self.names)
        return name in known or is_within(name, ENVELOPE)

    @abstractmethod
    def _pieces(self, request: TableRequest, decoder: Decoder, extract: Extract) -> Iterator[FilePiece]:
        """The records. `decoder` reads them if they are JSON, and `extract` makes fields of the documents."""

    def _use_sample(self, documents: list[Any]) -> None:
        self.first_documents = documents
        self.names = names_in(documents)
        self.inner_names = names_in(documents[:100], through_lists=True)


def _in_the_row(names: list[str]) -> list[str]:
    return list(dict.fromkeys(_ROW_PREFIX.sub("", name) for name in names))
