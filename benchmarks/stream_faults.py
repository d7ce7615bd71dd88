"""Everyday faults planted in any column of a real data set, and the score of a tool's incidents on them."""

from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from indep_agent.units import parse_duration

# A "source" is one value of another column, which 8% to 40% of the records have.
KINDS = {
    "null for one": "The column is missing in the records of one source.",
    "default for one": "It holds its commonest value there, or 0 if it is a number.",
    "respelt for one": "Its values get a suffix there, or are 100 times too large if they are numbers.",
    "swap": "Its two commonest values change places.",
    "misjoin": "Its values are dealt to the records at random.",
    "null for all": "It is missing in every record.",
    "respelt for all": "Its commonest value gets a suffix, or all are 100 times too large.",
    "source stops": "The records of one source are gone.",
}
BROKEN_COPIES = 3
# In windows: before which no page counts, before which no fault starts, and from one fault to the next.
SETTLING, FIRST_FAULT, BETWEEN_FAULTS = 14, 25, 11
# A fault starts half way through the first of these windows.
FAULT_WINDOWS = 3
MIN_SHARE, MIN_RECORDS = 0.05, 250
_TRIES = 30
_COMMON_VALUES = 12


class Fault(NamedTuple):
    kind: str
    column: str
    first_window: int


class Incident(NamedTuple):
    first_window: int
    # The likeliest first.
    columns: list


class Outcome(NamedTuple):
    kind: str
    caught: bool
    named_first: bool


class Score(NamedTuple):
    windows: int
    # Incidents in 100 untouched windows.
    pages: float
    outcomes: list


class Stream:
    """A data set in time order, with its time in `t`, and copies of it with faults."""

    def __init__(self, rows, window):
        rows = rows.dropna(subset="t").astype({"t": "datetime64[ms]"})
        rows = rows.sort_values("t", kind="stable", ignore_index=True)
        self.columns = list(rows.columns.drop("t"))
        self.numbers = [
            name
            for name in self.columns
            if pd.api.types.is_numeric_dtype(rows[name]) and rows[name].nunique() > 30
        ]
        self.rows = rows.astype({name: float if name in self.numbers else "string" for name in self.columns})
        self.window, self.step = window, parse_duration(window)
        self.windows = self.windows_of(rows)
        self._sources = [
            (name, value)
            for name in self.columns
            if name not in self.numbers
            for value, share in (self.rows[name].value_counts() / len(rows)).items()
            if 0.08 <= share <= 0.4
        ]
        broken = [self._broken(seed) for seed in range(BROKEN_COPIES)]
        # The untouched rows come first.
        self.copies = [self.rows, *(rows for rows, _ in broken)]
        self._faults = [faults for _, faults in broken]

    def windows_of(self, rows):
        return rows.t.astype("int64").to_numpy() // self.step

    def score(self, incidents):
        """`incidents` holds a list for each copy. One that the untouched copy has too catches nothing."""
        untouched, *others = incidents
        usual = {(each.first_window, column) for each in untouched for column in each.columns}
        outcomes = []
        for faults, found in zip(self._faults, others, strict=True):
            for kind, column, start in faults:
                hits = [
                    each
                    for each in found
                    if 0 <= each.first_window - start < FAULT_WINDOWS
                    and column in each.columns
                    and (each.first_window, column) not in usual
                ]
                outcomes.append(Outcome(kind, bool(hits), any(each.columns[0] == column for each in hits)))
        windows = len(np.unique(self.windows)) - SETTLING
        pages = sum(each.first_window >= self.windows[0] + SETTLING for each in untouched)
        return Score(windows, 100 * pages / windows, outcomes)

    def _broken(self, seed):
        """A copy with the kinds of fault in turn, each in a random column where it shows enough."""
        random, rows, faults = np.random.default_rng(seed), self.rows.copy(), []
        kept, kinds = np.ones(len(rows), bool), cycle(np.roll(list(KINDS), 3 * seed).tolist())
        first, last = self.windows[[0, -1]].tolist()
        for start in range(first + FIRST_FAULT + 3 * seed, last - FAULT_WINDOWS, BETWEEN_FAULTS):
            low, middle, high = self.windows.searchsorted([start, start + 1, start + FAULT_WINDOWS])
            part, kind = self.rows.iloc[(low + middle) // 2 : high], next(kinds)
            for _ in range(_TRIES if len(part) >= MIN_RECORDS else 0):
                by, value = self._sources[random.integers(len(self._sources))]
                in_source = (part[by] == value).fillna(False).to_numpy(bool)
                others = [name for name in self.columns if name != by]
                column = by if kind == "source stops" else str(random.choice(others))
                values, share = self._with_fault(kind, part, column, in_source, random)
                if share >= MIN_SHARE:
                    rows.loc[part.index, column] = values
                    kept[part.index[in_source]] = kind != "source stops"
                    faults.append(Fault(kind, column, start))
                    break
        return rows[kept], faults

    def _with_fault(self, kind, part, column, in_source, random):
        """The column with the fault, and the share of the records in which that shows."""
        old, is_number = part[column], column in self.numbers
        top = self.rows[column].value_counts().index[:2]
        if kind == "source stops":
            return old, in_source.mean()
        if kind == "misjoin":
            dealt = pd.Series(random.permutation(old.to_numpy()), old.index, old.dtype)
            return dealt, self._closest_tie(part, column) / 2
        if kind == "swap":
            new = old if is_number or len(top) < 2 else old.replace({top[0]: top[1], top[1]: top[0]})
            shares = (old.value_counts().reindex(top, fill_value=0) / len(old)).tolist()
            # Two values that are as common as each other, and tied to nothing, can be swapped unseen.
            if abs(shares[0] - shares[-1]) < 0.2 and self._closest_tie(part[old.isin(top)], column) < 0.1:
                return old, 0
        elif kind == "respelt for all":
            new = old * 100 if is_number else old.replace({top[0]: f"{top[0]}_"})
        else:
            wrong = {
                "null": None,
                "default": 0.0 if is_number else top[0],
                "respelt": old * 100 if is_number else old + "_",
            }
            new = old.mask(in_source | kind.endswith("all"), wrong[kind.split()[0]])
        return new, (new.astype(str).fillna("") != old.astype(str).fillna("")).mean()

    def _closest_tie(self, part, column):
        """The column's largest distance from independence with another, less that of shuffled records."""
        own, side = self._coarse(part[column]), _COMMON_VALUES + 2

        def distance(other):
            table = np.bincount(own * side + other, minlength=side**2).reshape(side, side) / max(len(own), 1)
            return np.abs(table - np.outer(table.sum(1), table.sum(0))).sum() / 2

        others = (self._coarse(part[name]) for name in self.columns if name != column)
        return max(distance(each) - distance(np.random.default_rng(0).permutation(each)) for each in others)

    def _coarse(self, values):
        """Codes: 0 for missing, 1 for any rare value, and then the commonest values or eight bins."""
        if values.name in self.numbers:
            edges = np.unique(np.nanquantile(values, np.arange(1, 8) / 8)) if values.notna().any() else []
            return np.where(values.isna(), 0, 2 + np.searchsorted(edges, values, "right"))
        common = values.value_counts().index[:_COMMON_VALUES]
        return np.where(values.isna(), 0, 2 + common.get_indexer(values))
