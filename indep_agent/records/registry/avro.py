"""Avro, read with the schema that wrote it. Fields are found by name, so schemas are free to evolve."""

import io
import json
from typing import Any

import fastavro
import fastavro.read
from fastavro.schema import SchemaParseException, UnknownType

from indep_agent.records.registry.avro_types import with_own_types
from indep_agent.records.registry.columnar.avro import batch_reader
from indep_agent.records.registry.columnar.runs import SchemaReader
from indep_agent.records.rejections import MAX_DEPTH, Unusable, quoted, too_deep

# The compiled reader does not watch its stack, so a long enough linked list would crash the process. Where a
# record holds itself, it is wrapped in one whose logical types count the levels on the way in and out.
_ENTER, _LEAVE = "indep-enter", "indep-leave"
# Well past MAX_DEPTH, which is checked exactly afterwards, and well within the stack.
_MAX_LEVELS = 2000


def _enter(_: None, schema: Any, __: Any) -> None:
    schema["open"].append(schema["levels"] + schema["open"][-1])
    if schema["open"][-1] > _MAX_LEVELS:
        raise RecursionError


def _leave(wrapper: dict[str, Any], schema: Any, _: Any) -> Any:
    schema["open"].pop()
    return wrapper["value"]


fastavro.read.LOGICAL_READERS.update({f"null-{_ENTER}": _enter, f"record-{_LEAVE}": _leave})


class AvroSchema:
    """Reads the values of one schema. `references` holds the text of each schema that it imports."""

    def __init__(self, schema: str, references: dict[str, str]) -> None:
        self._named: dict[str, Any] = {}
        self._wrappers = 0
        # For each record that is being read inside itself, the levels so far.
        self._open = [0]
        try:
            for text in (*references.values(), schema):
                self._schema = fastavro.parse_schema(with_own_types(json.loads(text)), self._named)
                self._guarded(self._schema, ())
        except (SchemaParseException, UnknownType, ValueError, KeyError, TypeError, RecursionError) as error:
            raise Unusable("unknown_schema", f"its Avro schema cannot be read: {quoted(error)}.") from None

    def reader(self) -> SchemaReader:
        """The ways to read values, less their schema ids."""
        return SchemaReader(self.decode, None if self._wrappers else batch_reader(self._schema, self._named))

    def decode(self, payload: bytes) -> Any:
        """The document in a value, less its schema id. Raises Unusable."""
        stream = io.BytesIO(payload)
        document = self.read_from(stream)
        if (extra := len(payload) - stream.tell()) > 0:
            raise Unusable("malformed", f"{extra} bytes follow the end of the Avro record.")
        return document

    def read_from(self, stream: io.BytesIO) -> Any:
        """The next document in a stream of them. Raises Unusable."""
        del self._open[1:]
        try:
            document = fastavro.schemaless_reader(stream, self._schema)
        except RecursionError:
            raise too_deep() from None
        except UnicodeDecodeError:
            raise Unusable("not_utf8", "a string in it is not UTF-8.") from None
        except Exception as error:
            # Damaged bytes surface as EOFError, IndexError, OverflowError, MemoryError and more.
            raise Unusable(
                "malformed", f"it does not fit its Avro schema ({type(error).__name__})."
            ) from None
        if self._wrappers and _deeper_than(document, MAX_DEPTH):
            raise too_deep()
        return document

    def _guarded(self, schema: Any, within: tuple[str | None, ...]) -> Any:
        """Wrap, in place, each use of a record inside itself. Refuse a list that could fill memory."""
        if isinstance(schema, str):
            # Every named type is guarded where it is defined.
            return self._wrapped(schema, len(within)) if schema in within else schema
        if isinstance(schema, list):
            schema[:] = (self._guarded(branch, (*within, None)) for branch in schema)
        elif schema["type"] in ("record", "error"):
            for field in schema["fields"]:
                field["type"] = self._guarded(field["type"], (*within, schema["name"]))
        elif schema["type"] == "array" and self._takes_no_bytes(schema["items"]):
            raise ValueError("it has an array whose items take no bytes")
        else:
            schema |= {
                key: self._guarded(schema[key], (*within, None))
                for key in ("items", "values")
                if key in schema
            }
        return schema

    def _wrapped(self, name: str, levels: int) -> dict[str, Any]:
        self._wrappers += 1
        enter = {"type": "null", "logicalType": _ENTER, "open": self._open, "levels": levels}
        fields = [{"name": "enter", "type": enter}, {"name": "value", "type": name}]
        wrapper = {"type": "record", "name": f"IndepWrapper{self._wrappers}", "fields": fields}
        return wrapper | {"logicalType": _LEAVE, "open": self._open}

    def _takes_no_bytes(self, schema: Any) -> bool:
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        if not isinstance(schema, dict):
            return schema == "null"
        if "fields" in schema:
            return all(self._takes_no_bytes(field["type"]) for field in schema["fields"])
        return schema["type"] == "null" or schema.get("size") == 0


def _deeper_than(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_deeper_than(item, levels - 1) for item in items)
