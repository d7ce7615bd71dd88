"""The frame around everything that is stored: what it is, its format version, and a checksum.

Released bytes cannot change, so the parts of a frame come in these orders:

a value in an internal topic   magic, 16-bit version, checksum of the body, body
a sketch                       magic, 16-bit version, body, checksum of all before it
alert state                    8-bit version, body, checksum of all before it
a monitor's other parts        8-bit version, body; the changelog value around them has the checksum
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import msgspec
import xxhash

from indep_agent.errors import StoredFormatError

_CHECKSUM_BYTES = 8

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Frame:
    """One stored format. It writes `version`, and reads that and every earlier one."""

    version: int
    magic: bytes = b""
    checksum: Literal["before", "after"] | None = None

    @property
    def overhead(self) -> int:
        """The bytes that the frame adds to a body."""
        return len(self._header()) + (_CHECKSUM_BYTES if self.checksum else 0)

    def seal(self, body: bytes, version: int | None = None) -> bytes:
        """The body inside its frame. Give an earlier `version` if the body needs no more than that."""
        if version is not None:
            return replace(self, version=version).seal(body)
        if self.checksum == "before":
            return self._header() + _leading_checksum(body) + body
        framed = self._header() + body
        return framed + xxhash.xxh3_64_digest(framed) if self.checksum else framed

    def open(self, data: bytes, what: str) -> memoryview:
        """The body of a frame. `what` names it in the error, if it is damaged or from a newer release."""
        if not data.startswith(self.magic):
            raise StoredFormatError(
                f"These bytes are not a stored {what}: it is damaged, or was not written by indep-agent."
            )
        if len(data) < self.overhead:
            raise damaged(what, "it is cut short")
        view, start = memoryview(data), len(self._header())
        version = int.from_bytes(view[len(self.magic) : start], "little")
        if version > self.version:
            raise StoredFormatError(
                f"The stored {what} has format version {version}, from a newer release. Upgrade indep-agent."
            )
        if version == 0:
            raise damaged(what, "it has no format version")
        if self.checksum == "before":
            body = view[start + _CHECKSUM_BYTES :]
            intact = view[start : start + _CHECKSUM_BYTES] == _leading_checksum(body)
        elif self.checksum == "after":
            body = view[start:-_CHECKSUM_BYTES]
            intact = view[-_CHECKSUM_BYTES:] == xxhash.xxh3_64_digest(view[:-_CHECKSUM_BYTES])
        else:
            body, intact = view[start:], True
        if not intact:
            raise damaged(what, "its checksum does not match")
        return body

    def unpack(
        self, data: bytes, shape: type[T], what: str, rebuild: Callable[[type, Any], Any] | None = None
    ) -> T:
        """The MessagePack body of a frame, decoded as `shape`. `rebuild` makes types that msgspec lacks."""
        try:
            return msgspec.msgpack.decode(self.open(data, what), type=shape, dec_hook=rebuild)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise damaged(what, str(error)) from None

    def _header(self) -> bytes:
        return self.magic + self.version.to_bytes(2 if self.magic else 1, "little")


def converted(value: object, shape: type[T]) -> T:
    """A live object as its stored struct, or the reverse. Fields are matched by name, at every depth."""
    return msgspec.convert(value, shape, from_attributes=True)


def damaged(what: str, cause: str) -> StoredFormatError:
    """The error for stored bytes that cannot be read."""
    return StoredFormatError(f"The stored {what} is damaged: {cause}.")


def _leading_checksum(body: bytes | memoryview) -> bytes:
    return xxhash.xxh3_64_intdigest(body).to_bytes(_CHECKSUM_BYTES, "little")
