"""The frame around every value in the internal topics: what it is, its version, and a checksum."""

import struct
from typing import TypeVar

import msgspec
import pyarrow as pa
import xxhash

from indep_agent.errors import StoredFormatError

VERSION = 1

_HEADER = struct.Struct("<4sHQ")
_LENGTH = struct.Struct("<Q")
_MAGIC = {"block": b"INDB", "manifest": b"INDM", "piece": b"INDP"}
_ZSTD = pa.Codec("zstd", 1)

T = TypeVar("T")


def seal(kind: str, content: object) -> bytes:
    body = msgspec.msgpack.encode(content)
    return _HEADER.pack(_MAGIC[kind], VERSION, xxhash.xxh3_64_intdigest(body)) + body


def unseal(kind: str, value: bytes, shape: type[T]) -> T:
    if len(value) < _HEADER.size or not value.startswith(_MAGIC[kind]):
        raise StoredFormatError(f"a {kind} is damaged, or was not written by indep-agent.")
    _, version, checksum = _HEADER.unpack_from(value)
    if version > VERSION:
        raise StoredFormatError(f"a {kind} has format version {version}, from a newer release. Upgrade.")
    body = memoryview(value)[_HEADER.size :]
    if version != VERSION or xxhash.xxh3_64_intdigest(body) != checksum:
        raise StoredFormatError(f"a {kind} is damaged: its checksum does not match.")
    try:
        return msgspec.msgpack.decode(body, type=shape)
    except msgspec.DecodeError as error:
        raise StoredFormatError(f"a {kind} is damaged: {error}.") from None


def compress(plain: bytes | memoryview) -> bytes:
    return _LENGTH.pack(len(plain)) + _ZSTD.compress(plain, asbytes=True)


def decompress(packed: bytes) -> bytes:
    (length,) = _LENGTH.unpack_from(packed)
    return _ZSTD.decompress(memoryview(packed)[_LENGTH.size :], length, asbytes=True)
