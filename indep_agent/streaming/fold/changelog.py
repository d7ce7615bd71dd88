"""How a shard's state is laid out in the changelog topic.

A checkpoint is a layer of changed parts, cut into pieces that fit a message, and then a manifest that lists
the live layers. Only the manifest makes the pieces count. Every key starts with its writer's epoch, and the
highest epoch's manifest is the state, so an owner that was frozen and replaced can neither overwrite nor
delete its successor's keys.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from indep_agent.errors import StoredFormatError
from indep_agent.streaming.fold.head import ShardHead
from indep_agent.streaming.fold.manifest import Layer, Manifest
from indep_agent.streaming.fold.store import Entry, LocalCopy
from indep_agent.streaming.kafka.topics import MAX_MESSAGE_BYTES
from indep_agent.streaming.wire.framing import compress, decompress, seal, unseal

MAX_LAYERS = 32

# By monitor id, then part. None deletes the part.
Changes = dict[str, dict[str, bytes | None]]
Parts = dict[str, dict[str, bytes]]

_KEY = re.compile(rb"(\d+)\.(\d+)/(manifest|\d+/\d+)")


class Epoch(NamedTuple):
    """Orders the owners of a shard. Every key starts with its writer's."""

    # One more than any that the owner found in the changelog.
    term: int
    # The consumer group's generation, which orders two owners that found the same.
    generation: int


@dataclass(frozen=True)
class Checkpoint:
    """The writes of one checkpoint, in order. Each step is acknowledged before the next."""

    pieces: list[Entry]
    manifest: Entry
    garbage: list[bytes]


class Changelog:
    """Reads one shard's last checkpoint from the local `copy`, and plans the writes of the next ones.

    Each new owner of the shard makes one, and so gets an epoch of its own. With `always_whole`, every
    checkpoint holds the whole state.
    """

    def __init__(self, copy: LocalCopy, generation: int, *, always_whole: bool = False) -> None:
        self.copy = copy
        self._always_whole = always_whole
        keys = {key: _epoch_of(key) for key in copy.stored_keys()}
        self.epoch = Epoch(max((epoch.term for epoch in keys.values()), default=0) + 1, generation)
        self._source = max(
            (epoch for key, epoch in keys.items() if key == _manifest_key(epoch)), default=None
        )
        self._layers: list[Layer] = []
        self._written = 0
        self.head: ShardHead | None = None
        if self._source is not None:
            manifest = Manifest.from_bytes(copy.get(_manifest_key(self._source)) or b"")
            self.head, self._layers = manifest.head, manifest.layers

    @property
    def is_own(self) -> bool:
        """Whether this owner has written a checkpoint.

        Until its first checkpoint, an owner depends on keys that a stale one may delete.
        """
        return self._source == self.epoch

    def read(self) -> Parts:
        """The stored parts of every monitor."""
        return _without_deleted(self._merged(self._layers))

    def checkpoint(self, head: ShardHead, changes: Changes, dropped: Collection[str]) -> Checkpoint:
        """The writes that store `head` and `changes`.

        `dropped` monitors lose the parts that they had, before `changes` apply.
        """
        content: Changes | Parts = changes
        kept = self._layers_to_keep() if changes else len(self._layers)
        if dropped or not self.is_own or kept == 0:
            merged = {
                monitor: parts
                for monitor, parts in self._merged(self._layers).items()
                if monitor not in dropped
            }
            content = _without_deleted(_overlaid(merged, changes))
            self._source, self._layers = self.epoch, []
        elif kept < len(self._layers):
            content = _overlaid(self._merged(self._layers[kept:]), changes)
            self._layers = self._layers[:kept]
        pieces = self._add_layer(content) if content else []
        manifest = _manifest_key(self.epoch)
        live = {manifest, *(key for layer in self._layers for key in _piece_keys(self.epoch, layer))}
        garbage = [key for key in self.copy.stored_keys() if key not in live and _epoch_of(key) <= self.epoch]
        return Checkpoint(pieces, (manifest, Manifest(head, self._layers).to_bytes()), garbage)

    def _layers_to_keep(self) -> int:
        """Changes are merged into the second layer, and that into the first, on coming to half of the first.

        This bounds what is kept, and state that does not change is seldom written again.
        """
        sizes = [layer.size for layer in self._layers]
        if self._always_whole or 2 * sum(sizes[1:2]) >= sum(sizes[:1]):
            return 0
        return 1 if len(sizes) >= MAX_LAYERS or 2 * sum(sizes[2:]) >= sizes[0] else len(sizes)

    def _merged(self, layers: list[Layer]) -> Changes:
        merged: Changes = {}
        for layer in layers:
            assert self._source is not None
            pieces = []
            for key in _piece_keys(self._source, layer):
                if (value := self.copy.get(key)) is None:
                    raise StoredFormatError(f"the piece {key.decode()} is missing.")
                pieces.append(unseal("piece", value, bytes))
            if sum(map(len, pieces)) != layer.size:
                raise StoredFormatError("a piece does not belong with the others.")
            _overlaid(merged, msgspec.msgpack.decode(decompress(b"".join(pieces)), type=Changes))
        return merged

    def _add_layer(self, content: Changes | Parts) -> list[Entry]:
        packed = memoryview(compress(msgspec.msgpack.encode(content)))
        cuts = range(0, len(packed), MAX_MESSAGE_BYTES)
        self._written += 1
        self._layers.append(layer := Layer(self._written, len(cuts), len(packed)))
        return [
            (key, seal("piece", packed[cut : cut + MAX_MESSAGE_BYTES]))
            for key, cut in zip(_piece_keys(self.epoch, layer), cuts, strict=True)
        ]


def is_manifest(key: bytes) -> bool:
    """Whether a changelog key is that of some owner's manifest."""
    return key.endswith(b"/manifest")


def _overlaid(earlier: Changes, later: Changes) -> Changes:
    """Changes `earlier` in place."""
    for monitor, parts in later.items():
        earlier.setdefault(monitor, {}).update(parts)
    return earlier


def _without_deleted(changes: Changes) -> Parts:
    return {
        monitor: {name: value for name, value in parts.items() if value is not None}
        for monitor, parts in changes.items()
    }


def _manifest_key(epoch: Epoch) -> bytes:
    return b"%d.%d/manifest" % epoch


def _piece_keys(epoch: Epoch, layer: Layer) -> list[bytes]:
    return [b"%d.%d/%d/%d" % (*epoch, layer.number, piece) for piece in range(layer.pieces)]


def _epoch_of(key: bytes) -> Epoch:
    if not (match := _KEY.fullmatch(key)):
        raise StoredFormatError(f"the key {key[:60]!r} is from a newer release, or not from indep-agent.")
    return Epoch(int(match[1]), int(match[2]))
