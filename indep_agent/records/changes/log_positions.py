"""The `source` of a Debezium event: which table it is of, and where it stands in the database's log."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import xxhash

from indep_agent.data.columns import Column, Hashes, Ints, Mask
from indep_agent.data.splitmix import GAMMA, mix
from indep_agent.data.values import to_array, to_text
from indep_agent.records.changes.events import Phase
from indep_agent.records.documents.paths import find
from indep_agent.records.documents.values import RowValues

TABLE_KEYS = ("name", "db", "schema", "table", "collection")
_PLACE_NUMBERS = ("lsn", "pos", "row", "event_serial_no", "ord")
_PLACE_TEXTS = ("file", "commit_lsn", "change_lsn", "scn", "txId")
_PLACE = (*_PLACE_NUMBERS, *_PLACE_TEXTS)
# The keys of a position in the log of PostgreSQL, MySQL, SQL Server, Oracle and MongoDB. MySQL's `row` is
# not among them, since it can start again at one `pos`. Nor is Oracle's `commit_scn`, which an event can
# lack when it is first sent and have when it is sent again.
_LOGS = (
    ("lsn",),
    ("file", "pos"),
    ("commit_lsn", "change_lsn", "event_serial_no"),
    ("scn", "txId"),
    ("ord",),
)
# The keys that are read of every event, and those that only `order_of` reads.
SOURCE_KEYS = (*TABLE_KEYS, *_PLACE, "sequence", "snapshot", "ts_ms", "redo_thread")
ORDER_KEYS = ("gtid", "commit_scn", "lcr_position")

_PHASES = {
    "true": Phase.READ,
    "first": Phase.FIRST,
    "first_in_data_collection": Phase.FIRST,
    "last_in_data_collection": Phase.TABLE_END,
    "last": Phase.END,
    "incremental": Phase.INCREMENTAL,
}
_SEQUENCE = re.compile(r'\[(?:null|"(\d+)"), ?"(\d+)"\]')
_LONGEST_TEXT = 100


class Order(NamedTuple):
    """An event's rank in its log. Ranks in different logs cannot be compared."""

    log: str
    # The first number is the same throughout a transaction.
    rank: tuple[int, ...]
    # MySQL's number for the transaction, which holds on a replica, where files and offsets differ.
    # For Oracle it is a digest of the transaction's id.
    transaction: int = 0

    def could_begin_repeats(self, reached: "Order", *, is_older: bool, is_known: bool) -> bool:
        """Whether a connector that had got to `reached` may have gone back, to send this event again.

        `is_older` says that the database made it earlier, and `is_known` that its fingerprint was seen.
        """
        return self.rank < reached.rank and (is_older or self.rank[0] == reached.rank[0])

    def continues_repeats(self, reached: "Order") -> bool:
        """Whether it is a repeat, given that events are coming again and `reached` has yet to."""
        return self.rank <= reached.rank and self.transaction <= reached.transaction

    def is_at(self, reached: "Order") -> bool:
        """Whether the two are of the same position."""
        return self.rank == reached.rank


class _OracleOrder(Order):
    """Several transactions can share a commit SCN, and the SCNs of their events do not tell their order."""

    def could_begin_repeats(self, reached: Order, *, is_older: bool, is_known: bool) -> bool:
        if self.rank[0] != reached.rank[0]:
            return self.rank < reached.rank and is_older
        if self.transaction and self.transaction == reached.transaction:
            return self.rank < reached.rank
        return is_known and not self.is_at(reached)

    def continues_repeats(self, reached: Order) -> bool:
        # Transactions come again in the same order, so one that comes before `reached` did so the first time.
        if self.transaction and self.transaction == reached.transaction:
            return self.rank <= reached.rank
        return self.rank[0] <= reached.rank[0]

    def is_at(self, reached: Order) -> bool:
        # An earlier release stored no transaction.
        return self.rank == reached.rank and reached.transaction in (0, self.transaction)


def order_of(source: Any) -> Order | None:
    """The order in which a connector sends events, or None if `source` does not give it."""
    try:
        order = _order_of(source)
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        return None
    fits = order.log.isascii() and len(order.log) <= _LONGEST_TEXT
    fits = fits and max(map(abs, (*order.rank, order.transaction))) < 2**80
    return order if fits else None


def _order_of(source: dict[str, Any]) -> Order:
    if "lsn" in source:
        # Transactions come in the order of their commits, in which their own LSNs need not be.
        if not (sequence := _SEQUENCE.fullmatch(source["sequence"])):
            raise ValueError
        return Order("", (int(sequence[1] or 0), int(sequence[2])))
    if "file" in source:
        name, _, number = source["file"].rpartition(".")
        server, _, transaction = (source.get("gtid") or ":0").replace("-", ":").rpartition(":")
        return Order(name + server, (int(number), int(source["pos"])), int(transaction))
    if "commit_lsn" in source:
        commit, change = (int(source[key].replace(":", ""), 16) for key in ("commit_lsn", "change_lsn"))
        return Order("", (commit, change, int(source.get("event_serial_no") or 0)))
    if position := source.get("lcr_position"):
        # XStream's positions compare by their length, and then byte by byte.
        parts = (int(position[at : at + 16], 16) for at in range(0, min(len(position), _LONGEST_TEXT), 16))
        return Order(f"xstream {len(position)}", tuple(parts))
    if "scn" in source:
        transaction = xxhash.xxh32_intdigest(source["txId"].encode()) if source.get("txId") else 0
        rank = int(source["commit_scn"]), int(source["scn"])
        return _OracleOrder(str(source.get("redo_thread") or ""), rank, transaction)
    return Order("", (int(source["ts_ms"]), int(source["ord"])))


def tables_of(source: RowValues) -> Hashes:
    """A digest of each event's connector and table. Commits store it, so it can never change."""
    digests, part = np.zeros(source.size, np.uint64), np.zeros(source.size, np.uint64)
    for key in TABLE_KEYS:
        is_needless = key == "collection" and part.all()
        part = np.zeros(source.size, np.uint64) if is_needless else digests_of(find(source, key).array)
        digests = combined(digests, part)
    return digests


def places_of(source: RowValues, inserts: Mask) -> tuple[Hashes, Mask]:
    """A digest of each event's position in the log, or 0, and whether others like it can be at the same.

    Commits store the digests too.
    """
    digests = np.zeros(len(inserts), np.uint64)
    for keys in _LOGS:
        if not (is_open := digests == 0).any():
            break
        for key in keys:
            values = find(source, key).array
            part = whole_numbers(values).view(np.uint64) if key in _PLACE_NUMBERS else digests_of(values)
            salt = np.array([_PLACE.index(key) + 1], np.uint64)
            # Other databases give a `txId` too, which is no position by itself.
            counts = is_open & (part != 0) & (digests != 0 if key == "txId" else True)
            digests ^= np.where(counts, combined(salt, part), np.uint64(0))
    # PostgreSQL logs each update and each delete by itself. Whatever else gives an `lsn` may not.
    return digests, inserts | ~(find(source, "sequence").present() & find(source, "lsn").present())


def threads_of(source: RowValues) -> Hashes:
    """Which node of an Oracle RAC wrote each event, from 0. Each node has a log of its own."""
    return np.maximum(whole_numbers(find(source, "redo_thread").array), 1).view(np.uint64) - np.uint64(1)


def serials_of(source: RowValues) -> Hashes:
    """Each event's number among the rows of one entry in MySQL's log, or 0."""
    return whole_numbers(find(source, "row").array).view(np.uint64)


def phases_of(source: RowValues, reads: Mask) -> Ints:
    """Each event's phase, if it adds a row. ReadToInsertEvent sends a snapshot's rows as inserts."""
    column = Column.of_labels(to_text(find(source, "snapshot").array))
    labels = column.dictionary.labels.to_pylist()
    phases = np.array([_PHASES.get(label, Phase.STREAMED) for label in labels], np.int64)[column.codes]
    return np.where(reads & (phases == Phase.STREAMED), Phase.READ, phases)


def combined(first: Hashes, second: Hashes) -> Hashes:
    """One digest of two."""
    return mix(first * np.uint64(GAMMA) + mix(second + np.uint64(GAMMA)))


def whole_numbers(values: pa.Array) -> Ints:
    """What `to_array` gave, with 0 for anything but a whole number."""
    if values.null_count == len(values):
        return np.zeros(len(values), np.int64)
    if values.type != pa.int64():
        texts = (text or "" for text in to_text(values).to_pylist())
        values = to_array([int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else 0 for text in texts])
    return (values.fill_null(0) if values.null_count else values).to_numpy()


def digests_of(values: pa.Array) -> Hashes:
    """A digest of the spelling of each value that `to_array` gave, or 0 for a missing one."""
    if values.null_count == len(values):
        return np.zeros(len(values), np.uint64)
    column = Column.of_labels(to_text(values))
    is_null = column.dictionary.labels.is_null().to_numpy(zero_copy_only=False)
    return np.where(is_null, np.uint64(0), column.dictionary.hashes)[column.codes]
