"""The stored form of a monitor's own parts. Sketches and alert state bring formats of their own."""

from typing import TypeVar

import msgspec

from indep_agent.errors import StoredFormatError

VERSION = 1

T = TypeVar("T")


def pack(value: object) -> bytes:
    """One byte of version, then MessagePack."""
    return bytes([VERSION]) + msgspec.msgpack.encode(value)


def unpack(data: bytes, kind: type[T], what: str) -> T:
    if data and data[0] > VERSION:
        raise StoredFormatError(
            f"The stored {what} has format version {data[0]}, and this release reads up to {VERSION}. "
            "Upgrade indep-agent."
        )
    try:
        return msgspec.msgpack.decode(data[1:], type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise StoredFormatError(f"The stored {what} is damaged: {error}.") from None
