"""From documents to rows. An envelope is what a record has around its row, if anything."""

from collections.abc import Collection
from dataclasses import dataclass, field

from indep_agent.data.columns import Ints
from indep_agent.records.changes.blanks import FLATTENED_KEYS
from indep_agent.records.changes.events import Changes
from indep_agent.records.changes.flattened import may_be_flattened, read_flattened
from indep_agent.records.documents.decoding import Decoder, Documents
from indep_agent.records.documents.paths import top_keys
from indep_agent.records.documents.values import RowValues
from indep_agent.records.formats.connect import ConnectPayloads
from indep_agent.records.formats.json_decoder import JsonDecoder
from indep_agent.records.rejections import Unusable
from indep_agent.records.request import FieldRequest


@dataclass
class RowDocuments(Documents):
    """One document for each row, with what is known of the rows from outside them."""

    # By its full name, each value that is not in the row, such as `$key` or `$envelope.op`.
    outside: dict[str, RowValues] = field(default_factory=dict)
    # By name and row, the values that could not be read.
    unreadable: dict[str, dict[int, Unusable]] = field(default_factory=dict)
    # For change events: -1 for a row that is taken away, and what the events say of themselves.
    signs: Ints | None = None
    changes: Changes | None = None


class NoEnvelope:
    """Each document is a row. The other envelopes build on this one."""

    def __init__(self, request: FieldRequest) -> None:
        self._request = request

    def names_to_decode(self) -> Collection[str] | None:
        """What a decoder must keep of each record. None stands for all of it."""
        return None if self._request.reads_whole_records else {*self._request.outer_names, *FLATTENED_KEYS}

    def json_decoder(self) -> Decoder:
        """The quickest decoder of records that are JSON."""
        rare = set(FLATTENED_KEYS) - top_keys(self._request.outer_names)
        return JsonDecoder(self.names_to_decode(), several=True, rare=rare)

    def rows(self, documents: Documents) -> RowDocuments:
        """The rows in some documents."""
        rows = RowDocuments(**vars(documents))
        if self._request.reads_signs and may_be_flattened(rows.values):
            rows.signs, _, rows.changes = read_flattened(rows.values, self._request, rows.positions)
        return rows


class ConnectEnvelope(NoEnvelope):
    """Kafka Connect's envelope, `{"schema": ..., "payload": ...}`. The payload is the row."""

    def __init__(self, request: FieldRequest) -> None:
        super().__init__(request)
        self._payloads = ConnectPayloads(None if request.reads_whole_records else request.outer_names)

    def names_to_decode(self) -> Collection[str]:
        names = super().names_to_decode()
        return {"payload"} if names is None else {f"payload.{name}" for name in names}

    def json_decoder(self) -> Decoder:
        return JsonDecoder(self.names_to_decode(), as_dicts=True, several=True)

    def rows(self, documents: Documents) -> RowDocuments:
        return super().rows(self._payloads.of(documents))
