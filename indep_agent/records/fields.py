"""The two stages between a record's bytes and its columns: documents, then an array for each field."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Ints
from indep_agent.data.values import concatenate
from indep_agent.records.rejections import MAX_RECORD_BYTES, Rejection, Unusable, too_large

_RUN = 2048

Child = Callable[[list[Any], str], list[Any] | None]


def member(parents: list[Any], key: str) -> list[Any]:
    """What each parent holds under `key`; None if it lacks the key or is not an object."""
    try:
        return list(map(dict.get, parents, repeat(key)))
    except TypeError:
        return [parent.get(key) if type(parent) is dict else None for parent in parents]


def splits(name: str) -> list[tuple[str, str]]:
    """Each way to read a name as a key and a name inside it, the longest key first."""
    return [(name[:at], name[at + 1 :]) for at in range(len(name) - 2, 0, -1) if name[at] == "."]


def look_up(parents: list[Any], name: str, child: Child = member) -> list[Any]:
    """The value of a dotted name in each parent. A key that holds the dot wins over a nested one."""
    found = child(parents, name)
    for key, rest in splits(name):
        inner = child(parents, key)
        if inner is None or inner.count(None) == len(inner):
            continue
        nested = look_up(inner, rest)
        if found is None or found.count(None) == len(found):
            found = nested
        else:
            found = [deep if flat is None else flat for flat, deep in zip(found, nested, strict=True)]
    return [None] * len(parents) if found is None else found


@dataclass
class Documents:
    """The records of a batch that could be decoded, and what became of the others."""

    items: list[Any]
    positions: Ints
    rejected: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    # Reads a top-level key from every item.
    child: Child = member
    # -1 for a row that a change takes away.
    signs: Ints | None = None

    def values(self, name: str) -> list[Any]:
        return look_up(self.items, name, self.child)


@dataclass
class Fields:
    """One row a document. Rows of a record that is in `rejected` may still be here."""

    records: int
    positions: Ints
    arrays: dict[str, pa.Array]
    rejected: list[Rejection] = field(default_factory=list)
    skipped: int = 0
    signs: Ints | None = None


def decode_each(values: Sequence[bytes | None], decode: Callable[[int, bytes], Any]) -> Documents:
    """For formats that have no quicker way. `decode` takes a position and a value, and may raise Unusable."""
    items, positions, rejected, skipped = [], [], [], 0
    for position, value in enumerate(values):
        if value is None:
            skipped += 1
            continue
        try:
            if len(value) > MAX_RECORD_BYTES:
                raise too_large()
            items.append(decode(position, value))
            positions.append(position)
        except Unusable as problem:
            rejected.append(problem.at(position))
    return Documents(items, np.array(positions, np.int64), rejected, skipped)


def read_in_runs(records: int, read: Callable[[slice], Fields]) -> Fields:
    """Read a batch a run at a time, so that its Python objects fit the CPU's cache and reuse their memory."""
    if records <= _RUN:
        return read(slice(None))
    starts = range(0, records, _RUN)
    runs = [read(slice(start, start + _RUN)) for start in starts]
    signs = None
    if any(run.signs is not None for run in runs):
        signs = np.concatenate(
            [np.ones_like(run.positions) if run.signs is None else run.signs for run in runs]
        )
    return Fields(
        records,
        np.concatenate([run.positions + start for start, run in zip(starts, runs, strict=True)]),
        {name: concatenate([run.arrays[name] for run in runs]) for name in runs[0].arrays},
        [
            Rejection(position + start, reason, detail)
            for start, run in zip(starts, runs, strict=True)
            for position, reason, detail in run.rejected
        ],
        sum(run.skipped for run in runs),
        signs,
    )


def top_keys(names: Iterable[str]) -> set[str]:
    """Every top-level key under which one of these names may be found."""
    return {key for name in names for key in (name, *(key for key, _ in splits(name)))}
