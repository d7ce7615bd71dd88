"""The `source` of a Debezium event: which table it is of, and where it stands in the database's log."""

import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Column, Hashes, Ints, Mask
from indep_agent.data.splitmix import GAMMA, mix
from indep_agent.data.values import to_array, to_text
from indep_agent.records.changes.events import Phase
from indep_agent.records.documents.paths import find
from indep_agent.records.documents.values import RowValues

TABLE_KEYS = ("name", "db", "schema", "table", "collection")
_PLACE_NUMBERS = ("lsn", "pos", "row", "event_serial_no", "ord")
_PLACE_TEXTS = ("file", "commit_lsn", "change_lsn", "scn", "commit_scn")
_PLACE = (*_PLACE_NUMBERS, *_PLACE_TEXTS)
# The keys of a position in the log of PostgreSQL, MySQL, SQL Server, Oracle and MongoDB. MySQL's `row` is
# not among them, since it can start again at one `pos`.
_LOGS = (
    ("lsn",),
    ("file", "pos"),
    ("commit_lsn", "change_lsn", "event_serial_no"),
    ("scn", "commit_scn"),
    ("ord",),
)
# The keys that are read of every event, and those that only `order_of` reads.
SOURCE_KEYS = (*TABLE_KEYS, *_PLACE, "sequence", "snapshot", "ts_ms")
ORDER_KEYS = ("gtid", "redo_thread")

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
    transaction: int = 0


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
    if "commit_scn" in source:
        return Order(str(source.get("redo_thread") or ""), (int(source["commit_scn"]), int(source["scn"])))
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
            digests ^= np.where(is_open & (part != 0), combined(salt, part), np.uint64(0))
    # PostgreSQL logs each update and each delete by itself. Whatever else gives an `lsn` may not.
    return digests, inserts | ~(find(source, "sequence").present() & find(source, "lsn").present())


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
