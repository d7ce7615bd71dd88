"""How a record names its schema in a Schema Registry: at the start of its value, or in a header."""

from indep_agent.records.rejections import Unusable

# By its first byte, the length of what names the schema: a 4-byte id or a 16-byte GUID follows.
ID_LENGTHS = {b"\x00": 5, b"\x01": 17}


def schema_id(value: bytes) -> bytes | None:
    """The bytes at the start of a value that name its schema, or None if it has none."""
    length = ID_LENGTHS.get(value[:1])
    return value[:length] if length and len(value) >= length else None


def with_schema_id(header: bytes, value: bytes) -> bytes:
    """A value whose schema is named in a header, as if it named it at its start. Raises Unusable."""
    if schema_id(header) is None:
        raise no_schema_id()
    return header + value


def no_schema_id() -> Unusable:
    """The fault of a record that names no schema."""
    return Unusable("malformed", "it does not start with a schema id, as Schema Registry records do.")
