"""Avro, read with the schema that wrote it. Fields are found by name, so schemas are free to evolve."""

import io
import json
from typing import Any

import fastavro
import fastavro.read
import numpy as np
from fastavro import _read_py
from fastavro.schema import SchemaParseException, UnknownType

from indep_agent.records.formats.logical_types import converter
from indep_agent.records.registry.columnar.avro import CONNECTS, FLOAT32, batch_reader
from indep_agent.records.registry.columnar.runs import SchemaReader
from indep_agent.records.rejections import MAX_DEPTH, Unusable, quoted, too_deep

# Read as a Python float, the float32 nearest to 0.1 would be 0.10000000149, and differ from JSON's 0.1.
_FLOAT32 = {"type": "float", "logicalType": FLOAT32}
fastavro.read.LOGICAL_READERS[f"float-{FLOAT32}"] = lambda number, *_: np.float32(number)


def _from_connect(value: Any, schema: Any, _: Any) -> Any:
    """Connect's converters note a logical type that Avro lacks in the property connect.name."""
    convert = converter(schema["connect.name"], schema.get("connect.parameters"))
    return value if convert is None else convert(value)


for _kind in ("int", "long", "bytes", "record"):
    fastavro.read.LOGICAL_READERS[f"{_kind}-{CONNECTS}"] = _from_connect


class AvroSchema:
    """Reads the values of one schema. `references` holds the text of each schema that it imports."""

    def __init__(self, schema: str, references: dict[str, str]) -> None:
        self._named: dict[str, Any] = {}
        self._recursive = False
        try:
            for text in (*references.values(), schema):
                self._schema = fastavro.parse_schema(_marked(json.loads(text)), self._named)
                self._recursive |= self._inspect(self._schema, ())
        except (SchemaParseException, UnknownType, ValueError, KeyError, TypeError, RecursionError) as error:
            raise Unusable("unknown_schema", f"its Avro schema cannot be read: {quoted(error)}.") from None
        # The compiled reader does not watch its stack: a long enough linked list would crash the process.
        self._read = _read_py.schemaless_reader if self._recursive else fastavro.schemaless_reader

    def reader(self) -> SchemaReader:
        """The ways to read values, less their schema ids."""
        return SchemaReader(self.decode, batch_reader(self._schema, self._named))

    def decode(self, payload: bytes) -> Any:
        """The document in a value, less its schema id. Raises Unusable."""
        stream = io.BytesIO(payload)
        document = self.read_from(stream)
        if (extra := len(payload) - stream.tell()) > 0:
            raise Unusable("malformed", f"{extra} bytes follow the end of the Avro record.")
        return document

    def read_from(self, stream: io.BytesIO) -> Any:
        """The next document in a stream of them. Raises Unusable."""
        try:
            document = self._read(stream, self._schema)
        except RecursionError:
            raise too_deep() from None
        except UnicodeDecodeError:
            raise Unusable("not_utf8", "a string in it is not UTF-8.") from None
        except Exception as error:
            # Damaged bytes surface as EOFError, IndexError, OverflowError, MemoryError and more.
            raise Unusable(
                "malformed", f"it does not fit its Avro schema ({type(error).__name__})."
            ) from None
        if self._recursive and _deeper_than(document, MAX_DEPTH):
            raise too_deep()
        return document

    def _inspect(self, schema: Any, within: tuple[str, ...]) -> bool:
        """Whether a record can hold itself. Refuses a list whose length alone could exhaust memory."""
        if isinstance(schema, str):
            # Every named type is inspected where it is defined.
            return schema in within
        if isinstance(schema, list):
            parts = schema
        elif schema["type"] in ("record", "error"):
            parts, within = [field["type"] for field in schema["fields"]], (*within, schema["name"])
        elif schema["type"] == "array" and self._takes_no_bytes(schema["items"]):
            raise ValueError("it has an array whose items take no bytes")
        else:
            parts = [schema[key] for key in ("items", "values") if key in schema]
        return sum(self._inspect(part, within) for part in parts) > 0

    def _takes_no_bytes(self, schema: Any) -> bool:
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        if not isinstance(schema, dict):
            return schema == "null"
        if "fields" in schema:
            return all(self._takes_no_bytes(field["type"]) for field in schema["fields"])
        return schema["type"] == "null" or schema.get("size") == 0


def _marked(schema: Any) -> Any:
    """The schema, with a logical type of our own on each value that needs converting."""
    if isinstance(schema, list):
        return [_marked(part) for part in schema]
    if not isinstance(schema, dict):
        return _FLOAT32 if schema == "float" else schema
    if schema.get("type") == "float":
        return schema | _FLOAT32
    marked = schema | {key: _marked(schema[key]) for key in ("items", "values") if key in schema}
    if "logicalType" not in schema and converter(
        schema.get("connect.name"), schema.get("connect.parameters")
    ):
        marked["logicalType"] = CONNECTS
    if "fields" in schema:
        # Defaults play no part in reading, and fastavro refuses some that the registry accepts.
        marked["fields"] = [
            {"name": field["name"], "type": _marked(field["type"])} for field in schema["fields"]
        ]
    return marked


def _deeper_than(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_deeper_than(item, levels - 1) for item in items)
