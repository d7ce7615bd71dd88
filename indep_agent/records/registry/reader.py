"""Find each record's schema by its id, and keep a reader for it."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import cached_property
from operator import itemgetter
from time import monotonic
from typing import Any, NoReturn

from confluent_kafka.schema_registry import RegisteredSchema, Schema

from indep_agent.records.documents.decoding import Documents, RawBatch, Several
from indep_agent.records.documents.json_text import embedded
from indep_agent.records.documents.shapes import unpack_text
from indep_agent.records.formats.json_decoder import JsonDecoder
from indep_agent.records.formats.logical_types import connect_converter
from indep_agent.records.formats.schema_ids import no_schema_id, schema_id
from indep_agent.records.registry.client import Registry, Withheld
from indep_agent.records.registry.columnar.runs import ReadTogether, SchemaReader, grouped
from indep_agent.records.rejections import RegistryUnavailable, Unusable

_FORGET_UNKNOWN_SECONDS = 10
# A withheld schema that more records name is a producer's real one, and is waited for.
MAX_STRAY_RECORDS = 100


class RegistryDecoder:
    """Reads records of any of the three schema types, so a topic may change from one to another."""

    def __init__(
        self,
        settings: dict[str, Any],
        names: Collection[str] | None,
        subject: str | None = None,
        *,
        of_keys: bool = False,
        sibling: "RegistryDecoder | None" = None,
    ) -> None:
        """Without `names`, records are read whole. With `of_keys`, they need not be objects.

        `subject` lets the registry find a schema that is in another context than its default one.
        `sibling` reads the values, if this reads the keys.
        """
        self._subject = subject
        self._settings = settings
        self._registry: Registry = Registry(settings, subject, sibling._registry if sibling else None)
        self._names, self._of_keys = names, of_keys
        self._readers: dict[bytes, SchemaReader] = {}
        self._unknown: dict[bytes, Unusable] = {}
        self._forget_at = 0.0
        self._strays: Counter[bytes] = Counter()

    @cached_property
    def _compiled_registry(self) -> Registry:
        """The client caches a version whatever its form, so Protobuf's compiled one needs its own client."""
        return Registry(self._settings, self._subject)

    def decode(self, raw: RawBatch) -> Documents:
        """The documents in some records. Raises RegistryUnavailable, after which they can be given again."""
        if not self._readers:
            # One schema that loads shows that the registry hides nothing, though junk may come before it.
            for prefix in dict.fromkeys(map(schema_id, raw.values)):
                if prefix and isinstance(self._load(prefix), SchemaReader):
                    break
        return SchemaReader(self.read_one, self._read_by_schema).decode(raw)

    def read_one(self, value: bytes) -> Any:
        """What one record holds: a document or `Several`. Raises Unusable."""
        if (prefix := schema_id(value)) is None:
            raise no_schema_id()
        reader = self._readers.get(prefix) or self._load(prefix)
        if isinstance(reader, Unusable):
            self._refuse(prefix, reader)
        document = reader.one(value[len(prefix) :])
        return document if self._of_keys else as_records(document)

    def _read_by_schema(self, raw: RawBatch, _: int) -> Iterator[ReadTogether]:
        # Most ids have five bytes, and slicing is much quicker than a look at each.
        prefixes = list(map(itemgetter(slice(5)), raw.values))
        if any(schema_id(prefix) is None for prefix in set(prefixes)):
            prefixes = [schema_id(value) or b"" for value in raw.values]
        for prefix, alike in grouped(prefixes, raw):
            reader = prefix and (self._readers.get(prefix) or self._load(prefix))
            if isinstance(reader, SchemaReader) and reader.many:
                yield from reader.many(alike, len(prefix))

    def _load(self, prefix: bytes) -> SchemaReader | Unusable:
        # A schema that is unknown now may be registered, or copied from another registry, a moment later.
        if monotonic() >= self._forget_at:
            self._unknown, self._forget_at = {}, monotonic() + _FORGET_UNKNOWN_SECONDS
        if prefix not in self._unknown:
            try:
                self._readers[prefix] = self._compile(prefix)
                # The registry shows this topic's schemas after all, so what seemed hidden is asked for again.
                self._unknown = {}
                return self._readers[prefix]
            except Unusable as error:
                self._unknown[prefix] = error.kept()
        return self._unknown[prefix]

    def _refuse(self, prefix: bytes, problem: Unusable) -> NoReturn:
        if isinstance(problem, Withheld):
            self._strays[prefix] += 1
            if self._strays[prefix] > MAX_STRAY_RECORDS:
                del self._unknown[prefix]
                raise RegistryUnavailable(f"Many records wait for one schema: {problem.detail}")
        raise problem.kept()

    def _compile(self, prefix: bytes) -> SchemaReader:
        found = self._registry.schema(prefix)
        text = found.schema.schema_str or ""
        if found.schema.schema_type == "JSON":
            return SchemaReader(_json_reader(text, self._names, several=not self._of_keys))
        if found.schema.schema_type == "PROTOBUF":
            # A registry that has no compiled form answers with the text, or fails where there are imports.
            with suppress(Unusable, RegistryUnavailable):
                compiled = self._compiled_registry.schema(prefix, "serialized")
                return self._protobuf(compiled, self._compiled_registry.references(compiled, "serialized"))
            return self._protobuf(found, self._registry.references(found))
        from indep_agent.records.registry.avro import AvroSchema

        return AvroSchema(text, _texts(self._registry.references(found))).reader()

    def _protobuf(self, own: RegisteredSchema, imports: dict[str, Schema]) -> SchemaReader:
        from indep_agent.records.registry.proto_text import RECORD_FILE
        from indep_agent.records.registry.protobuf import ProtobufSchema

        return ProtobufSchema(_texts(imports | {RECORD_FILE: own.schema}), self._names).reader()


def as_records(document: Any) -> Any:
    """A decoded value as one record or as `Several`. Raises Unusable if it is neither."""
    if type(document) in (dict, Several) or type(document := unpack_text(document)) is dict:
        return document
    if type(document) is list and all(type(element) is dict for element in document):
        return Several(document)
    raise Unusable("not_an_object", "its schema is not a record with fields.")


def _json_reader(schema: str, names: Collection[str] | None, several: bool) -> Callable[[bytes], Any]:
    read = JsonDecoder(names, as_dicts=True, several=several).read_one
    convert = connect_converter(embedded(schema), None)
    return read if convert is None else lambda value: convert(read(value))


def _texts(schemas: dict[str, Schema]) -> dict[str, str]:
    return {name: schema.schema_str or "" for name, schema in schemas.items()}
