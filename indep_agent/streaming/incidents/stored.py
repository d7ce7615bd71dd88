"""How the state of a topology's incidents is stored: one value, under one key of a compacted topic.

The `_Stored` structs are the format, and the live classes are converted to and from them by field name. So a
live class can change without changing the bytes. Alert and incident events are stored as they are published,
since those records are fixed formats themselves.
"""

from dataclasses import dataclass, field

import msgspec

from indep_agent.errors import StoredFormatError
from indep_agent.frames import Frame, converted, damaged
from indep_agent.incidents.courier import Notice
from indep_agent.incidents.gathering import Gathered
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent
from indep_agent.streaming.history.reader import TopicHistory
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
from indep_agent.streaming.wire.framing import compress, decompress

_FRAME = Frame(version=1, magic=b"INDI", checksum="before")
_WHAT = "state of the incidents"


@dataclass
class IncidentState:
    """All that the next owner of shard 0 needs, to go on gathering incidents and notifying."""

    # These differ after a reset, and after the alerts topic is created again.
    changelog_id: str = ""
    alerts_id: str = ""
    # The next alert event to read, in each partition.
    offsets: dict[int, int] = field(default_factory=dict)
    # Where each source partition ended when the topology first ran, until it has been read that far.
    history: list[tuple[str, int, int]] = field(default_factory=list)
    gathered: Gathered = field(default_factory=Gathered)
    unpublished: list[IncidentEvent] = field(default_factory=list)
    undelivered: list[Notice] = field(default_factory=list)
    # The keys of the URLs that the last owner had.
    targets: list[str] = field(default_factory=list)


class _StoredTally(msgspec.Struct):
    records: float
    counted_through: int
    ended_at: int | None


class _StoredIncident(msgspec.Struct):
    latest: IncidentEvent
    alerts: list[AlertEvent]
    firing: list[str]
    tallies: dict[str, _StoredTally] = {}
    # None in state from before this was kept, when everyone was told of all that was not history.
    told: list[dict[str, str]] | None = None
    ending: AlertEvent | None = None
    calm_needed: int = 0

    def __post_init__(self) -> None:
        if self.told is None:
            self.told = [] if self.latest.history else [{}]


class _StoredGathered(msgspec.Struct):
    horizon: int | None = None
    held: list[AlertEvent] = []
    incidents: list[_StoredIncident] = []
    ended: list[str] = []
    horizons: dict[str, int] = {}
    resets: int = 0


class _StoredNotice(msgspec.Struct):
    target: str
    event: IncidentEvent
    queued_at: int


class _StoredIncidentState(msgspec.Struct):
    changelog_id: str = ""
    alerts_id: str = ""
    offsets: dict[int, int] = {}
    history: list[tuple[str, int, int]] = []
    gathered: _StoredGathered = msgspec.field(default_factory=_StoredGathered)
    unpublished: list[IncidentEvent] = []
    undelivered: list[_StoredNotice] = []
    targets: list[str] = []


def state_topic(topology: str) -> str:
    """The compacted topic that holds the state of a topology's incidents."""
    return f"{topology}-indep-incidents"


def read(cluster: Cluster, topology: str) -> tuple[IncidentState, bytes]:
    """The state that was stored last, and its bytes. They are empty if there is none."""
    kept = TopicHistory(cluster, topic := state_topic(topology))
    values = [each.value() for batch in kept.read({0: kept.stretches[0][-1:]}) for each in batch]
    if kept.stretches[0] and not values:
        raise ClusterError(f"the last record of {topic!r} cannot be read.")
    value = (values[-1] if values else None) or b""
    try:
        return (load(value) if value else IncidentState()), value
    except StoredFormatError as error:
        raise ClusterError(f"{error} To give it up, delete the topic {topic!r}.") from None


def dump(state: IncidentState) -> bytes:
    """The Kafka value that holds the state."""
    return _FRAME.seal(compress(msgspec.msgpack.encode(converted(state, _StoredIncidentState))))


def load(value: bytes) -> IncidentState:
    """What `dump` was given, or a StoredFormatError that says what is wrong."""
    body = decompress(bytes(_FRAME.open(value, _WHAT)))
    try:
        return converted(msgspec.msgpack.decode(body, type=_StoredIncidentState), IncidentState)
    except msgspec.DecodeError as error:
        raise damaged(_WHAT, str(error)) from None
