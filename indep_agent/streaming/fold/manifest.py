"""How a manifest is stored. It is the changelog value whose write commits a checkpoint.

The `_Stored` structs are the format, and the live classes of `head` and `progress` are converted to and from
them by field name. So a live class can change without changing the bytes. Most are stored as arrays: a field
can be added at the end, with a default, and none can be moved or removed. The structs of `wire` are stored as
they are, since their format is fixed there.
"""

from dataclasses import dataclass

import msgspec

from indep_agent.frames import converted
from indep_agent.streaming.fold.head import ShardHead
from indep_agent.streaming.wire.blocks import SnapshotStatus, TopicView
from indep_agent.streaming.wire.framing import seal, unseal
from indep_agent.streaming.wire.relay import BackfillStatus, Standing


@dataclass(frozen=True)
class Layer:
    """One checkpoint's changes: their number, how many pieces they were cut into, and their bytes."""

    number: int
    pieces: int
    size: int


@dataclass(frozen=True)
class Manifest:
    """A shard's head, and the layers that hold its monitors' states as of that head, oldest first."""

    head: ShardHead
    layers: list[Layer]

    def to_bytes(self) -> bytes:
        """Its value in the changelog."""
        return seal("manifest", converted(self, _StoredManifest))

    @classmethod
    def from_bytes(cls, value: bytes) -> "Manifest":
        """What `to_bytes` stored, or a StoredFormatError that says what is wrong."""
        return converted(unseal("manifest", value, _StoredManifest), cls)


class _StoredReached(msgspec.Struct, array_like=True, omit_defaults=True):
    offset: int
    time: int | None = None
    barren: bool = False
    drained: bool = False
    tentative: bool = False
    ahead: int = 0
    excused: dict[str, int] = {}
    snapshot: SnapshotStatus | None = None
    just_drained: bool = False
    read_at: int | None = None


class _StoredProgress(msgspec.Struct, array_like=True, omit_defaults=True):
    topics: dict[str, dict[str, dict[int, _StoredReached]]] = msgspec.field(default_factory=dict)
    absent_since: dict[str, int] = {}


class _StoredLink(msgspec.Struct):
    life: int
    since: int | None
    block: int = -1
    rows: int = 0
    closed: int | None = None
    standing: Standing | None = None


class _StoredAccount(msgspec.Struct, array_like=True):
    offered: int = 0
    waited: int = 0
    input_at: int | None = None
    cautions: dict[str, tuple[int, int]] = {}
    knows_types: bool = False
    link: _StoredLink | None = None
    backfill: BackfillStatus | None = None


class _StoredBackfill(msgspec.Struct):
    views: dict[str, TopicView]
    progress: _StoredProgress
    watermark: int | None
    present: int | None
    is_closing: bool


class _StoredHead(msgspec.Struct, array_like=True):
    shard_count: int
    clock: str = ""
    next_block: int = 0
    progress: _StoredProgress = msgspec.field(default_factory=_StoredProgress)
    watermarks: dict[str, int] = {}
    filtered: dict[str, int] = {}
    accounts: dict[str, _StoredAccount] = {}
    presents: dict[str, int] = {}
    rewound: int = 0
    backfills: dict[str, _StoredBackfill] = {}


class _StoredLayer(msgspec.Struct, array_like=True):
    number: int
    pieces: int
    size: int


class _StoredManifest(msgspec.Struct, array_like=True):
    head: _StoredHead
    layers: list[_StoredLayer]
