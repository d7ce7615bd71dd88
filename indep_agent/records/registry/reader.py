"""Find each record's schema by its id, and keep a decoder for it."""

from collections import Counter
from collections.abc import Callable, Collection
from functools import cached_property
from time import monotonic
from typing import Any

from confluent_kafka.schema_registry import Schema

from indep_agent.records.fields import Several
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.formats.logical_types import connect_converter
from indep_agent.records.json_text import embedded
from indep_agent.records.registry.client import Registry, Withheld
from indep_agent.records.rejections import RegistryUnavailable, Unusable

Decode = Callable[[bytes], Any]

# The length of what names the schema, by its first byte: a 4-byte id or a 16-byte GUID follows.
_PREFIX_LENGTHS = {b"\x00": 5, b"\x01": 17}
_FORGET_UNKNOWN_SECONDS = 10
# A withheld schema that more records name is a producer's real one, and is waited for.
MAX_STRAY_RECORDS = 100


class RegistryReader:
    """Reads records of any of the three schema types, so a topic may change from one to another."""

    def __init__(
        self, settings: dict[str, Any], names: Collection[str] | None, subject: str | None = None
    ) -> None:
        """Without `names`, records are read whole and need not be objects, as suits a key.

        `subject` lets the registry find a schema that is in another context than its default one.
        """
        self._subject = subject
        self._settings = settings
        self._registry = Registry(settings, subject)
        self._names = names
        self._decoders: dict[bytes, Decode] = {}
        self._unknown: dict[bytes, Unusable] = {}
        self._forget_at = 0.0
        self._strays: Counter[bytes] = Counter()

    @cached_property
    def _compiled_registry(self) -> Registry:
        """The client caches a schema by its id alone, so Protobuf's compiled form needs its own client."""
        return Registry(self._settings, self._subject)

    def read(self, value: bytes, header: bytes | None) -> Any:
        """The document in a value. Newer producers name its schema in a header, not at its start."""
        named = header or value
        length = _PREFIX_LENGTHS.get(named[:1])
        if length is None or len(named) < length:
            raise Unusable("malformed", "it does not start with a schema id, as Schema Registry records do.")
        prefix = named[:length]
        decode = self._decoders.get(prefix) or self._load(prefix)
        document = decode(header[length:] + value if header else value[length:])
        return document if self._names is None else as_records(document)

    def _load(self, prefix: bytes) -> Decode:
        # A schema that is unknown now may be registered, or copied from another registry, a moment later.
        if monotonic() >= self._forget_at:
            self._unknown, self._forget_at = {}, monotonic() + _FORGET_UNKNOWN_SECONDS
        problem = self._unknown.get(prefix)
        if problem is None:
            try:
                self._decoders[prefix] = self._compile(prefix)
                return self._decoders[prefix]
            except Unusable as error:
                problem = self._unknown[prefix] = error.kept()
        if isinstance(problem, Withheld):
            self._strays[prefix] += 1
            if self._strays[prefix] > MAX_STRAY_RECORDS:
                del self._unknown[prefix]
                raise RegistryUnavailable(f"Many records wait for one schema: {problem.detail}")
        raise problem.kept()

    def _compile(self, prefix: bytes) -> Decode:
        schema = self._registry.schema(prefix)
        if schema.schema_type == "JSON":
            return _json_decoder(schema.schema_str or "", self._names)
        if schema.schema_type == "PROTOBUF":
            from indep_agent.records.registry.proto_text import RECORD_FILE
            from indep_agent.records.registry.protobuf import ProtobufDecoder

            # A registry that has no compiled form answers with the text.
            schema = self._compiled_registry.schema(prefix, "serialized")
            imports = self._compiled_registry.references(schema, "serialized")
            return ProtobufDecoder(_texts(imports | {RECORD_FILE: schema}), self._names).decode
        from indep_agent.records.registry.avro import AvroDecoder

        return AvroDecoder(schema.schema_str or "", _texts(self._registry.references(schema))).decode


def as_records(document: Any) -> Any:
    """A decoded value as one record or as `Several`. Raises Unusable if it is neither."""
    if type(document) in (dict, Several):
        return document
    if type(document) is list and all(type(element) is dict for element in document):
        return Several(document)
    raise Unusable("not_an_object", "its schema is not a record with fields.")


def _json_decoder(schema: str, names: Collection[str] | None) -> Decode:
    read = JsonReader(names, as_dicts=True, several=names is not None).read_one
    convert = connect_converter(embedded(schema), None)
    return read if convert is None else lambda value: convert(read(value))


def _texts(schemas: dict[str, Schema]) -> dict[str, str]:
    return {name: schema.schema_str or "" for name, schema in schemas.items()}
