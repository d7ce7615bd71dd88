"""Works out how a topic's messages are encoded and which fields they have, and reads them all."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Column, Ints, mask_of
from indep_agent.data.values import to_column, to_text
from indep_agent.errors import InputError
from indep_agent.records import FieldRequest, Message, MessageReader, Rejection
from indep_agent.records.documents.values import no_values
from indep_agent.streaming.history.detection import detect_format
from indep_agent.topology.source import Format

MAX_FIELDS = 1_000
# In a change stream, a window counts the rows that are new in it.
NEW_ROWS = {"$envelope.op": ["c", "r"]}

_LOOKED_AT = 200

Registry = dict[str, Any] | None


class Fields:
    """Reads every field of some messages as a worker would, taking in new fields as they appear.

    `written` is the `format` of a topology, or a part of it such as `avro`. The rest is worked out.
    """

    def __init__(
        self, first: Sequence[Message], registry: Registry = None, written: Any = None, topic: str = "in"
    ) -> None:
        if not (messages := _spread([each for each in first if each.value()])):
            raise InputError("The records have no values: all are empty, or tombstones.")
        is_known = isinstance(written, Format)
        self.format: Format = written if is_known else detect_format(messages, written, registry, topic)
        self._only = NEW_ROWS if self.format.envelope == "debezium" else {}
        request = FieldRequest(list(self._only), every_field=True, envelope=self.format.envelope)
        self._reader = MessageReader(self.format, request, topic, registry=registry)
        self._names: dict[str, None] = {}
        # The fields that hold lists.
        self.lists: dict[str, None] = {}
        self.unreadable = 0
        self.first_rejection: Rejection | None = None

    def read(self, messages: Sequence[Message]) -> tuple[dict[str, Column], Ints]:
        """A column for each field seen so far, and for each row the position of its message."""
        fields = self._reader.read(messages)
        self.unreadable += len(fields.rejected)
        self.first_rejection = self.first_rejection or min(fields.rejected, default=None)
        kept = np.ones(len(fields.positions), bool)
        for name, values in self._only.items():
            kept &= mask_of(pc.is_in(to_text(fields.arrays.pop(name)), pa.array(values)))
        self.lists |= dict.fromkeys(sorted(fields.list_names))
        self._names |= {name: None for name, array in fields.arrays.items() if array.null_count < len(array)}
        if len(self._names) > MAX_FIELDS:
            raise InputError(
                f"The records have over {MAX_FIELDS:,} fields. Write a topology by hand instead."
            )
        absent = no_values(len(kept)).array
        columns = {name: to_column(fields.arrays.get(name, absent))[kept] for name in self._names}
        return columns, fields.positions[kept]


def _spread(messages: Sequence[Message], count: int = _LOOKED_AT) -> Sequence[Message]:
    """Some from all over. They are drawn at random, so that no rhythm in the records can hide a field."""
    if len(messages) <= count:
        return messages
    return [messages[at] for at in np.sort(np.random.default_rng(0).choice(len(messages), count, False))]
