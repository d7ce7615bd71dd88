"""Calling out a field that the topology names and no record has: most often a slip of the pen."""

import logging
import time

from indep_agent.errors import suggest
from indep_agent.records import Batch
from indep_agent.records.documents.finder import names_in
from indep_agent.records.documents.json_text import embedded

log = logging.getLogger(__name__)

# A field is called out after either of these, from the first record on.
_RECORDS = 1000
_SECONDS = 10


class UnseenFields:
    """Tracks which of a topic's fields have never had a value."""

    def __init__(self, topic: str, fields: frozenset[str]) -> None:
        self._topic = topic
        self._unseen = fields
        self._records = 0
        self._due = float("inf")
        self._example: bytes | None = None
        self._called = False

    def note(self, batch: Batch, example: bytes | None) -> None:
        """Take in a batch, and one of its messages to draw suggestions from."""
        self._unseen -= batch.seen_fields
        self._records += batch.records
        self._due = min(self._due, time.monotonic() + _SECONDS)
        self._example = example

    def call_out(self) -> frozenset[str]:
        """The fields still unseen, once enough records have come. Logs them the first time."""
        if not self._called and (self._records >= _RECORDS or time.monotonic() > self._due):
            self._called = True
            for name in sorted(self._unseen):
                log.warning(
                    "The field %r has no value in any of the first %d records of %s. %s",
                    name,
                    self._records,
                    self._topic,
                    suggest(name, [other for other in _field_names(self._example) if other != name]),
                )
        return self._unseen if self._called else frozenset()


def _field_names(value: bytes | None) -> list[str]:
    return names_in([embedded(value or b"")], through_lists=True)
