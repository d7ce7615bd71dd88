"""Avro's logical types, read so that no value of the underlying type can cost its record.

fastavro's table of converters is shared by the whole process. Its own entries are left alone: a schema is
rewritten to use entries of ours.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import fastavro
import numpy as np
from fastavro.read import LOGICAL_READERS
from fastavro.schema import SchemaParseException

from indep_agent.records.formats.logical_types import converter

# Read as a Python float, the float32 nearest to 0.1 would be 0.10000000149, and differ from JSON's 0.1.
FLOAT32 = "indep-float32"
# This stands before the name of each of Avro's own types.
LENIENT = "indep-lenient-"
# Connect's converters note a logical type that Avro lacks in the property connect.name.
_CONNECTS = "indep-connect"
_NUMPY_UNITS = {"date": "D", "timestamp-millis": "ms", "timestamp-micros": "us"}


def with_own_types(schema: Any) -> Any:
    """The schema, with a logical type of our own on each value that needs converting."""
    if isinstance(schema, list):
        return list(map(with_own_types, schema))
    if schema == "float" or (isinstance(schema, dict) and schema.get("type") == "float"):
        return {"type": "float", "logicalType": FLOAT32}
    if not isinstance(schema, dict):
        return schema
    own = schema | {key: with_own_types(schema[key]) for key in ("items", "values") if key in schema}
    if "logicalType" in schema:
        own["logicalType"] = f"{LENIENT}{schema['logicalType']}" if _is_valid(schema) else None
    elif _connect_converter(schema):
        own["logicalType"] = _CONNECTS
    if "fields" in schema:
        # Defaults play no part in reading, and fastavro refuses some that the registry accepts.
        own["fields"] = [
            {"name": each["name"], "type": with_own_types(each["type"])} for each in schema["fields"]
        ]
    return own


def _is_valid(schema: dict[str, Any]) -> bool:
    """The specification has a reader ignore an invalid type, such as a decimal with scale over precision."""
    try:
        return schema["logicalType"] != "decimal" or bool(fastavro.parse_schema(schema))
    except SchemaParseException:
        return False


def _leniently(name: str, convert: Callable[..., Any], value: Any, schema: Any, _: Any) -> Any:
    try:
        return convert(value, schema, None)
    except Exception:
        # Each converter has its own errors, from OverflowError to struct.error.
        unit = _NUMPY_UNITS.get(name.removeprefix("local-"))
    # Python has only the years 1 to 9999. As a bare number, another would be misread as an epoch time.
    if unit is None or not -(2**63) < value < 2**63:
        return value
    text = str(np.datetime64(value, unit))  # type: ignore[call-overload]
    return text if unit == "D" else text.rstrip("0").rstrip(".") + "Z" * name.startswith("timestamp")


def _connect_converter(schema: dict[str, Any]) -> Callable[[Any], Any] | None:
    return converter(schema.get("connect.name"), schema.get("connect.parameters"))


def _from_connect(value: Any, schema: Any, _: Any) -> Any:
    return convert(value) if (convert := _connect_converter(schema)) else value


for _entry, _convert in list(LOGICAL_READERS.items()):
    _kind, _name = _entry.split("-", 1)
    LOGICAL_READERS[f"{_kind}-{LENIENT}{_name}"] = partial(_leniently, _name, _convert)
for _kind in ("int", "long", "bytes", "record"):
    LOGICAL_READERS[f"{_kind}-{_CONNECTS}"] = _from_connect
LOGICAL_READERS[f"float-{FLOAT32}"] = lambda number, *_: np.float32(number)
