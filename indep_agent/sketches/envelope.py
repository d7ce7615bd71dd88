"""A stored estimator: its name and its payload, in a frame."""

import struct

from indep_agent.frames import Frame, damaged

_FRAME = Frame(version=1, magic=b"INDP", checksum="after")
_NAME = struct.Struct("10s")
OVERHEAD = _FRAME.overhead + _NAME.size


def seal(name: str, payload: bytes) -> bytes:
    """The stored form of an estimator's payload."""
    return _FRAME.seal(_NAME.pack(name.encode()) + payload)


def unseal(data: bytes) -> tuple[str, bytes]:
    """The estimator's name and its payload."""
    body = _FRAME.open(data, "sketch")
    if len(body) < _NAME.size:
        raise damaged("sketch", "it is cut short")
    return bytes(body[: _NAME.size]).rstrip(b"\0").decode(errors="replace"), bytes(body[_NAME.size :])
