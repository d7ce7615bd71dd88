"""A topic's history as a table that can be scanned or sampled."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain
from typing import Any

from confluent_kafka import Message

from indep_agent.data.columns import Ints
from indep_agent.data.values import spell
from indep_agent.errors import InputError
from indep_agent.records import Batch, FieldArrays, FieldRequest, MessageDecoder, MessageReader, Rejection
from indep_agent.records.files import FileOptions
from indep_agent.records.whole import Fetch, WholeRecord
from indep_agent.streaming.history.detection import detect_format
from indep_agent.streaming.history.reader import Stretches, TopicHistory
from indep_agent.streaming.kafka.clients import registry_config
from indep_agent.topology import Plan
from indep_agent.topology.source import Format
from indep_agent.units import MIB

_RECORDS_TO_DETECT = 1_000
_BYTES_TO_DETECT = 8 * MIB


class TopicTable:
    """A topic's history, decoded as a worker would decode it.

    `written_format` is a topology's `format`, or a part of one such as `avro`, and the rest is detected.
    Of the `options`, only those about times and missing values apply to a topic.
    """

    def __init__(
        self, history: TopicHistory, written_format: Any = None, options: FileOptions | None = None
    ) -> None:
        if not history.size:
            raise history.nothing_there()
        self.history, self.name, self.options = history, history.topic, options or FileOptions()
        self._written_format = written_format
        self._registry = registry_config(history.cluster.settings)
        for name, value in vars(self.options).items():
            if value and name not in ("time_format", "time_zone", "null_values"):
                raise InputError(
                    f"--{name.replace('_', '-')} is for a file. A topic's encoding goes in --format."
                )

    @property
    def progress(self) -> float:
        """The share of the current reading that is done."""
        return self.history.progress

    @cached_property
    def format(self) -> Format:
        """The format of the newest records that have a value."""
        return detect_format(self._newest, self._written_format, self._registry, self.name)

    def newest_fields(self, request: FieldRequest) -> FieldArrays:
        """What a request asks for, of those same records."""
        return MessageReader(self.format, request, self.name, registry=self._registry).read(self._newest)

    @cached_property
    def _newest(self) -> list[Message]:
        # A compacted topic can end in a long run of tombstones. The second round then finds older values.
        for stretches in (self.history.newest(_RECORDS_TO_DETECT), self.history.stretches):
            messages, size = [], 0
            for message in filter(Message.value, chain.from_iterable(self.history.read(stretches))):
                messages.append(message)
                if len(messages) == _RECORDS_TO_DETECT or (size := size + len(message)) > _BYTES_TO_DETECT:
                    break
            if messages:
                return messages
        raise self.history.nothing_there()

    def adapt(self, plan: Plan) -> Plan:
        """The plan for just this topic, with the options, and the topic's format if it names none."""
        options = self.options
        plan = plan.on_topic(self.name)
        plan = plan if options.time_zone is None else plan.in_zone(options.time_zone)
        changes: dict[str, object] = {"null_values": (*plan.null_values, *options.null_values)}
        if self._written_format is not None or "format" not in plan.model_fields_set:
            changes["format"] = self.format
        if plan.time and options.time_format:
            changes["time"] = plan.time.model_copy(update={"format": options.time_format})
        return plan.model_copy(update=changes)

    def batches(self, plan: Plan) -> Iterator[Batch]:
        """All of the history, for an adapted plan."""
        decoder = MessageDecoder(plan, self.name, registry=self._registry)
        is_empty, has_rows, unseen = True, False, set(decoder.fields)
        for messages in self.history.read():
            is_empty, batch = False, decoder.decode(messages)
            has_rows |= bool(batch.seen_fields)
            unseen -= batch.seen_fields
            batch.rejected = _located(batch.rejected, messages)
            yield batch
        if is_empty:
            raise self.history.nothing_there()
        if unseen and has_rows:
            raise InputError(
                f"No record of {self.name!r} has a value for {min(unseen)!r}. "
                "`indep-agent discover --topic` lists its columns."
            )

    def records(self, plan: Plan, *rounds: Stretches) -> Iterator[tuple[Batch, Fetch]]:
        """Batches of these stretches, or of all, each with a way to its whole records."""
        decoder = MessageDecoder(plan, self.name, registry=self._registry)
        reader = MessageReader(
            plan.format, FieldRequest(every_field=True), self.name, registry=self._registry
        )
        for messages in self.history.read(*rounds):
            yield decoder.decode(messages), partial(_whole_records, reader, messages)

    def fields(
        self, request: FieldRequest, stretches: Stretches
    ) -> Iterator[tuple[list[Message], FieldArrays]]:
        """Some of the history, as the fields that a request asks for, each batch with its messages."""
        reader = MessageReader(self.format, request, self.name, registry=self._registry)
        for messages in self.history.read(stretches):
            fields = reader.read(messages)
            fields.rejected = _located(fields.rejected, messages)
            yield messages, fields


def _whole_records(reader: MessageReader, messages: list[Message], positions: Ints) -> list[WholeRecord]:
    """Each is still in its envelope. A message that holds several documents gives a list of them."""
    chosen = [messages[at] for at in positions.tolist()]
    documents, values = reader.documents(chosen), [list[Any]() for _ in chosen]
    for at, document in zip(documents.positions.tolist(), documents.values.items, strict=True):
        values[at].append(document)
    return [
        WholeRecord(
            {"topic": message.topic(), "partition": message.partition(), "offset": message.offset()},
            spell(own[0] if len(own) == 1 else own) or "null",
        )
        for message, own in zip(chosen, values, strict=True)
    ]


def _located(rejected: list[Rejection], messages: list[Message]) -> list[Rejection]:
    """The rejections, each saying where in the topic its record is."""
    return [
        each._replace(detail=f"partition {at.partition()}, offset {at.offset()}: {each.detail}")
        for each in rejected
        if (at := messages[each.position]) is not None
    ]
