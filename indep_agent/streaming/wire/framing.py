"""The main kinds of value in the internal topics, each MessagePack in a frame, and their compression."""

import struct
from typing import TypeVar

import msgspec
import pyarrow as pa

from indep_agent.frames import Frame

_FRAMES = {
    "block": Frame(version=2, magic=b"INDB", checksum="before"),
    "backfill block": Frame(version=1, magic=b"INDH", checksum="before"),
    "manifest": Frame(version=1, magic=b"INDM", checksum="before"),
    # A saved sketch has this magic too. The two never meet, and each would fail the other's checksum.
    "piece": Frame(version=1, magic=b"INDP", checksum="before"),
}
_LENGTH = struct.Struct("<Q")
_ZSTD = pa.Codec("zstd", 1)

T = TypeVar("T")


def seal(kind: str, content: object, version: int | None = None) -> bytes:
    """The Kafka value that holds a block, a manifest or a piece, by default in the newest format version."""
    return _FRAMES[kind].seal(msgspec.msgpack.encode(content), version)


def unseal(kind: str, value: bytes, shape: type[T]) -> T:
    """What `seal` was given, or a StoredFormatError that says what is wrong."""
    return _FRAMES[kind].unpack(value, shape, kind)


def is_sealed_as(kind: str, value: bytes) -> bool:
    """Whether a value says that it is of this kind."""
    return value.startswith(_FRAMES[kind].magic)


def compress(plain: bytes | memoryview) -> bytes:
    """The length of the bytes, then the bytes under zstd."""
    return _LENGTH.pack(len(plain)) + _ZSTD.compress(plain, asbytes=True)


def decompress(packed: bytes) -> bytes:
    """What `compress` was given."""
    (length,) = _LENGTH.unpack_from(packed)
    return _ZSTD.decompress(memoryview(packed)[_LENGTH.size :], length, asbytes=True)
