"""What the gathering of incidents stores: one value, under one key of a compacted topic."""

import msgspec

from indep_agent.frames import Frame, damaged
from indep_agent.incidents.courier import Notice
from indep_agent.incidents.gathering import Gathered
from indep_agent.incidents.record import IncidentEvent
from indep_agent.streaming.wire.framing import compress, decompress

_FRAME = Frame(version=1, magic=b"INDI", checksum="before")
_WHAT = "state of the incidents"


class Stored(msgspec.Struct):
    """All that the next owner needs."""

    # These differ after a reset, and after the alerts topic is created again.
    changelog_id: str = ""
    alerts_id: str = ""
    # The next alert event to read, in each partition.
    offsets: dict[int, int] = msgspec.field(default_factory=dict)
    # Where each source partition ended when the topology first ran, until it has been read that far.
    history: list[tuple[str, int, int]] = msgspec.field(default_factory=list)
    gathered: Gathered = msgspec.field(default_factory=Gathered)
    unpublished: list[IncidentEvent] = msgspec.field(default_factory=list)
    undelivered: list[Notice] = msgspec.field(default_factory=list)
    # The keys of the URLs that the last owner had.
    targets: list[str] = msgspec.field(default_factory=list)


def dump(stored: Stored) -> bytes:
    """The Kafka value that holds the state."""
    return _FRAME.seal(compress(msgspec.msgpack.encode(stored)))


def load(value: bytes) -> Stored:
    """What `dump` was given, or a StoredFormatError that says what is wrong."""
    try:
        return msgspec.msgpack.decode(decompress(bytes(_FRAME.open(value, _WHAT))), type=Stored)
    except msgspec.DecodeError as error:
        raise damaged(_WHAT, str(error)) from None
