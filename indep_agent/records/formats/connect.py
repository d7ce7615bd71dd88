"""The payloads of Kafka Connect's envelope, with the logical types that its schema declares."""

from collections.abc import Collection
from functools import lru_cache, partial
from typing import Any

import msgspec
import numpy as np

from indep_agent.records.documents.decoding import Documents
from indep_agent.records.documents.json_text import embedded
from indep_agent.records.documents.shapes import unpack_text
from indep_agent.records.documents.values import PythonValues
from indep_agent.records.formats.logical_types import Convert, connect_converter
from indep_agent.records.rejections import Rejection

_REMEMBERED_SCHEMAS = 64


class ConnectPayloads:
    """Takes payloads out of their envelopes. It decodes the logical types of `names`, or of every field."""

    def __init__(self, names: Collection[str] | None) -> None:
        self._converter_for = lru_cache(_REMEMBERED_SCHEMAS)(partial(_converter_from_text, names))
        self._last_schema: Any = None
        self._convert: Convert | None = None

    def of(self, wrapped: Documents, *, bare_if_it_has: str | None = None) -> Documents:
        """The payloads. If a key is named, a document with that key or with no payload is its own payload."""
        payloads, positions = [], []
        rejected, skipped = list(wrapped.rejected), wrapped.skipped
        for position, document in zip(wrapped.positions.tolist(), wrapped.values.items, strict=True):
            if bare_if_it_has and (bare_if_it_has in document or "payload" not in document):
                payload = document
            elif isinstance(payload := unpack_text(document.get("payload", ())), dict):
                payload = self._converted(payload, document.get("schema"))
            elif payload is None:
                skipped += 1
                continue
            else:
                detail = "the record has no 'payload' object, as Kafka Connect's envelope has."
                rejected.append(Rejection(position, "bad_envelope", detail))
                continue
            payloads.append(payload)
            positions.append(position)
        return Documents(PythonValues(payloads), np.array(positions, np.int64), rejected, skipped)

    def of_key(self, key: dict[str, Any]) -> Any:
        """The payload of a record's key, which need not be in an envelope."""
        return self._converted(key["payload"], key["schema"]) if key.keys() == {"schema", "payload"} else key

    def _converted(self, payload: Any, schema: Any) -> Any:
        """The payload with plain values. The schema is parsed only the first time that it is met."""
        if schema is None:
            return payload
        # Most records have the schema of the one before, and comparing is quicker than hashing.
        if schema != self._last_schema:
            self._last_schema, self._convert = schema, self._converter_for(msgspec.json.encode(schema))
        return payload if self._convert is None else self._convert(payload)


def _converter_from_text(names: Collection[str] | None, schema: bytes) -> Convert | None:
    return connect_converter(embedded(schema), names)
