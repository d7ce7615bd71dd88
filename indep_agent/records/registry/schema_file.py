"""Avro and Protobuf values that name no schema, read with one from a local file."""

from collections.abc import Collection
from typing import Any

from indep_agent.errors import InputError
from indep_agent.records.documents.decoding import Documents, RawBatch
from indep_agent.records.registry.columnar.runs import SchemaReader
from indep_agent.records.registry.reader import as_records
from indep_agent.records.rejections import Unusable
from indep_agent.topology.source import Format


class SchemaFileDecoder:
    """Reads values by the topology's `format.schema`. A fault in that file is an InputError."""

    def __init__(self, format: Format, names: Collection[str] | None) -> None:
        path = format.schema_path
        try:
            self._reader = _avro(format) if format.type == "avro" else _protobuf(format, names)
        except OSError as error:
            raise InputError(f"Cannot read the schema {error.filename or path}: {error.strerror}.") from None
        except UnicodeError:
            raise InputError(f"The schema {path} is not text in UTF-8.") from None
        except Unusable as problem:
            raise InputError(f"format.schema, {path}: {problem.detail}") from None

    def decode(self, raw: RawBatch) -> Documents:
        """The documents in some records."""
        return self._reader._replace(one=self._read_one).decode(raw)

    def _read_one(self, value: bytes) -> Any:
        try:
            return as_records(self._reader.one(value))
        except Unusable as problem:
            if problem.reason != "malformed" or not value.startswith(b"\0\0"):
                raise
            hint = "It starts as Schema Registry records do: if it is one, remove format.schema."
            raise Unusable(problem.reason, f"{problem.detail} {hint}") from None


def _avro(format: Format) -> SchemaReader:
    from indep_agent.records.registry.avro import AvroSchema

    return AvroSchema(format.schema_path.read_text("utf-8-sig"), {}).reader()


def _protobuf(format: Format, names: Collection[str] | None) -> SchemaReader:
    from indep_agent.records.registry.proto_text import read_with_imports
    from indep_agent.records.registry.protobuf import ProtobufSchema

    return ProtobufSchema(read_with_imports(format.schema_path), names).reader_of(format.message)
