"""Works out the format of a topic from some of its messages."""

import csv
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from indep_agent.errors import InputError
from indep_agent.records import FieldRequest, Message, MessageReader
from indep_agent.records.formats.schema_ids import schema_id
from indep_agent.records.rejections import Unusable
from indep_agent.schema import validate
from indep_agent.topology.source import Envelope, Format

_SCHEMA_HEADER = "__value_schema_id"
_SCHEMA_TYPES = {"PROTOBUF": "protobuf", "JSON": "json_schema"}

# The settings of a Schema Registry's client, if there is one.
Registry = dict[str, Any] | None


def detect_format(messages: Sequence[Message], written: Any, registry: Registry, topic: str) -> Format:
    """The format of messages that have values. `written` is as much of it as the user gave, or None."""
    subject, given = f"{topic}-value", dict(Format.from_shorthand(written) or {})
    if "type" not in given:
        given["type"] = _encoding_of(messages, registry, subject)
    if given["type"] == "delimited" and "fields" not in given:
        given = _delimiter_and_fields(messages) | given
    format = validate(Format, given, "--format")
    if format.type == "delimited" or "envelope" in given:
        return format
    envelope = detect_envelope(_documents(messages, format, registry, topic))
    return format.model_copy(update={"envelope": envelope})


def detect_envelope(documents: Iterable[Any]) -> Envelope | None:
    """The envelope that most of some decoded records are in, or None if most are in none."""
    envelopes = Counter(_envelope_of(document) for document in documents if type(document) is dict)
    return max(envelopes, key=envelopes.__getitem__, default=None)


def _encoding_of(messages: Sequence[Message], registry: Registry, subject: str) -> str:
    schema_ids = Counter(filter(None, map(_schema_id, messages)))
    if 2 * schema_ids.total() <= len(messages):
        as_json = _documents(messages, Format(), None, "")
        return "json" if 4 * len(as_json) >= len(messages) else "delimited"
    # Imported here, as the registry's client is slow to load.
    from indep_agent.records.registry.client import Registry as Client

    try:
        found = Client(_required(registry), subject).schema(schema_ids.most_common(1)[0][0])
    except Unusable as problem:
        raise InputError(f"The records name a schema, but {problem.detail}") from None
    return _SCHEMA_TYPES.get(found.schema.schema_type or "", "avro")


def _documents(messages: Sequence[Message], format: Format, registry: Registry, topic: str) -> list[Any]:
    """The messages that can be decoded, whole and still in their envelope."""
    registry = _required(registry) if format.needs_registry else None
    reader = MessageReader(format, FieldRequest(every_field=True), topic, registry=registry)
    return reader.documents(messages).values.items


def _required(registry: Registry) -> dict[str, Any]:
    if not registry:
        raise InputError(
            "The records are written with a Schema Registry. Give its URL as registry_url in the "
            "settings, or in INDEP_REGISTRY_URL."
        )
    return registry


def _schema_header(message: Message) -> bytes | None:
    # These are what confluent-kafka raises for a header whose name is not UTF-8.
    with suppress(UnicodeDecodeError, SystemError):
        return dict(message.headers() or ()).get(_SCHEMA_HEADER)
    return None


def _schema_id(message: Message) -> bytes | None:
    return schema_id(_schema_header(message) or message.value() or b"")


def _envelope_of(document: dict[str, Any]) -> Envelope | None:
    is_wrapped = document.keys() == {"schema", "payload"} and type(document["payload"]) is dict
    event = document["payload"] if is_wrapped else document
    if event.get("op") in ("c", "r", "u", "d", "t", "m") and ("after" in event or "before" in event):
        return "debezium"
    return "connect" if is_wrapped else None


def _delimiter_and_fields(messages: Sequence[Message]) -> dict[str, Any]:
    """The delimiter that gives most lines one width. There is no header, so the fields are numbered."""
    with suppress(UnicodeDecodeError, csv.Error):
        lines = [(message.value() or b"").decode().rstrip("\r\n") for message in messages]
        shapes = Counter(
            (mark, len(next(csv.reader([line], delimiter=mark), []))) for line in lines for mark in ",\t;|"
        )
        fitting = [shape for shape, count in shapes.items() if shape[1] > 1 and count >= 0.8 * len(lines)]
        if fitting:
            mark, width = max(fitting, key=lambda shape: shape[1])
            return {"delimiter": mark, "fields": [f"field{number}" for number in range(1, width + 1)]}
    raise InputError(
        "The records are not JSON objects, Schema Registry records or delimited lines. "
        f"The first starts with {(messages[0].value() or b'')[:40]!r}."
    )
