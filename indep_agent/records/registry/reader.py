"""Find each record's schema by its id, and keep a decoder for it."""

import uuid
from collections.abc import Callable, Collection
from functools import cached_property, partial
from time import monotonic
from typing import Any, TypeVar

from confluent_kafka.schema_registry import Schema, SchemaRegistryClient
from confluent_kafka.schema_registry.error import SchemaRegistryError

from indep_agent.errors import InputError
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.rejections import RegistryUnavailable, Unusable, quoted

AnswerT = TypeVar("AnswerT")
Decode = Callable[[bytes], Any]

# The caller retries, between polls, so that a long outage does not cost it its partitions.
_CLIENT_DEFAULTS = {"max.retries": 0, "timeout": 5}
# The registry's codes for a subject, a version and a schema that it does not have.
_NOT_FOUND = (40401, 40402, 40403)
# The length of what names the schema, by its first byte: a 4-byte id or a 16-byte GUID follows.
_PREFIX_LENGTHS = {b"\x00": 5, b"\x01": 17}
_FORGET_UNKNOWN_SECONDS = 10


class Registry:
    def __init__(self, settings: dict[str, Any]) -> None:
        try:
            self._client = SchemaRegistryClient(_CLIENT_DEFAULTS | settings)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(
                f"The Schema Registry settings cannot be used: {self._safe(error, settings)}"
            ) from None
        self._settings = settings

    def schema(self, prefix: bytes, format: str | None = None) -> Schema:
        if len(prefix) == 5:
            number = int.from_bytes(prefix[1:], "big")
            # The registry reads ids as signed, and would answer these with another error.
            if number >= 2**31:
                raise Unusable("unknown_schema", f"{number} is not a schema id.")
            return self._ask(f"schema {number}", lambda: self._client.get_schema(number, fmt=format))
        guid = str(uuid.UUID(bytes=prefix[1:]))
        return self._ask(f"schema {guid}", lambda: self._client.get_schema_by_guid(guid, fmt=format))

    def references(self, schema: Schema, format: str | None = None) -> dict[str, Schema]:
        """The schemas that this one imports, by name, each after those that it needs."""
        found: dict[str, Schema] = {}
        for reference in schema.references or ():
            name, subject, version = reference.name or "", reference.subject or "", reference.version or 1
            request = partial(self._client.get_version, subject, version, deleted=True, fmt=format)
            imported = self._ask(f"version {version} of {quoted(subject)}", request).schema
            found |= self.references(imported, format) | {name: imported}
        return found

    def _ask(self, what: str, request: Callable[[], AnswerT]) -> AnswerT:
        """Only the registry's own word that it has no such schema counts against a record."""
        try:
            return request()
        except SchemaRegistryError as error:
            if error.http_status_code == 404 and error.error_code in _NOT_FOUND:
                raise Unusable("unknown_schema", f"the registry has no {what}.") from None
            advice = {401: " Check its credentials.", 403: " Check its credentials.", 404: " Check its URL."}
            cause = f"HTTP {error.http_status_code}.{advice.get(error.http_status_code, '')}"
        except Exception as error:
            # The client passes on whatever its HTTP, TLS and OAuth libraries raise.
            cause = f"{type(error).__name__}: {self._safe(error, self._settings)}"
        raise RegistryUnavailable(f"The Schema Registry did not give {what}: {cause}")

    @staticmethod
    def _safe(error: Exception, settings: dict[str, Any]) -> str:
        """The error's text, without any setting's value: some are secrets."""
        text = str(error)
        for key, value in settings.items():
            if isinstance(value, str) and len(value) > 3:
                text = text.replace(value, f"<{key}>")
        return text[:200]


class RegistryReader:
    """Reads records of any of the three schema types, so a topic may change from one to another."""

    def __init__(self, settings: dict[str, Any], names: Collection[str] | None) -> None:
        """Without `names`, records are read whole and need not be objects, as suits a key."""
        self._settings = settings
        self._registry = Registry(settings)
        self._names = names
        self._decoders: dict[bytes, Decode] = {}
        self._unknown: dict[bytes, Unusable] = {}
        self._forget_at = 0.0

    @cached_property
    def _compiled_registry(self) -> Registry:
        """The client caches a schema by its id alone, so Protobuf's compiled form needs its own client."""
        return Registry(self._settings)

    def read(self, value: bytes, header: bytes | None) -> Any:
        """Newer producers can name the schema in a header, and not at the start of the value."""
        named = header or value
        length = _PREFIX_LENGTHS.get(named[:1])
        if length is None or len(named) < length:
            raise Unusable("malformed", "it does not start with a schema id, as Schema Registry records do.")
        prefix = named[:length]
        decode = self._decoders.get(prefix) or self._load(prefix)
        document = decode(header[length:] + value if header else value[length:])
        if self._names is not None and type(document) is not dict:
            raise Unusable("not_an_object", "its schema is not a record with fields.")
        return document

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
                problem = self._unknown[prefix] = error
        raise Unusable(problem.reason, problem.detail)

    def _compile(self, prefix: bytes) -> Decode:
        schema = self._registry.schema(prefix)
        if schema.schema_type == "JSON":
            return JsonReader(self._names, as_dicts=True).read_one
        if schema.schema_type == "PROTOBUF":
            from indep_agent.records.registry.protobuf import ProtobufDecoder

            schema = self._compiled_registry.schema(prefix, "serialized")
            imports = self._compiled_registry.references(schema, "serialized")
            return ProtobufDecoder(schema.schema_str or "", _texts(imports), self._names).decode
        from indep_agent.records.registry.avro import AvroDecoder

        return AvroDecoder(schema.schema_str or "", _texts(self._registry.references(schema))).decode


def _texts(schemas: dict[str, Schema]) -> dict[str, str]:
    return {name: schema.schema_str or "" for name, schema in schemas.items()}
