"""Numbers as a locale writes them, such as 1.234,5 and 1,234.5, rewritten as 1234.5."""

from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Mask, mask_of
from indep_agent.data.values import SPACES
from indep_agent.errors import InputError
from indep_agent.records.files.source import Origin
from indep_agent.records.numbers import is_present
from indep_agent.records.rejections import quoted

_GAPS = " '\u2019\xa0\u2009\u202f"
_MINUS = "\u2212"
_OTHER = {".": ",", ",": "."}


def _grammar(mark: str) -> str:
    group = f"[{_OTHER[mark]}{_GAPS}]"
    # The second form is Indian: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^[-+{_MINUS}]?(?:(?:{grouped}|\d+)(?:[{mark}]\d+)?|[{mark}]\d+)(?:[eE][-+]?\d+)?$"


def _fits(texts: pa.StringArray, mark: str) -> Mask:
    return mask_of(pc.match_substring_regex(texts, _grammar(mark)))


def _evidence(texts: pa.StringArray) -> int | None:
    """How many more values need a decimal comma than a point; None if this is not a column of numbers."""
    point, comma = _fits(texts, "."), _fits(texts, ",")
    if (is_present(texts) & ~point & ~comma).sum() > (point | comma).sum() // 10:
        return None
    return int(comma.sum()) - int(point.sum())


class Decimals:
    """Learns each column's decimal mark: from the flag, else from the column, else from the other columns."""

    def __init__(
        self, origin: Origin, mark: str | None, sample: Sequence[Sequence[str]], *, point_is_usual: bool
    ) -> None:
        self._origin = origin
        self._given = mark
        self._sample = sample
        self._point_is_usual = point_is_usual
        self._marks: dict[str, str] = {}
        self._not_numbers: set[str] = set()

    def rewrite(self, name: str, array: pa.StringArray, *, needed: bool) -> pa.StringArray:
        """The column with plain numbers. `needed` says that it is used as one, so a doubt must be settled."""
        if name in self._not_numbers and not needed:
            return array
        encoded = array.dictionary_encode()
        texts = pc.utf8_trim(encoded.dictionary, SPACES)
        if name not in self._marks:
            mark = self._choose(name, texts, needed)
            if mark is None:
                return array
            self._marks[name] = mark
        mark = self._marks[name]
        changing = _fits(texts, mark) & _holds(texts, f"[,{_GAPS}{_MINUS}{_OTHER[mark]}]")
        if not changing.any():
            return array
        plain = pc.replace_substring_regex(texts, f"[{_GAPS}{_OTHER[mark]}]", "")
        plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), _MINUS, "-")
        return pc.if_else(changing, plain, texts).take(encoded.indices)

    def _choose(self, name: str, texts: pa.StringArray, needed: bool) -> str | None:
        evidence = _evidence(texts)
        if evidence is None and not needed:
            self._not_numbers.add(name)
            return None
        if evidence is None:
            evidence = int(_fits(texts, ",").sum()) - int(_fits(texts, ".").sum())
        if self._given:
            return self._given
        numbers = texts.filter(_fits(texts, ".") | _fits(texts, ","))
        if not _holds(numbers, f"[.,{_GAPS}{_MINUS}]").any():
            return None
        if evidence := evidence or self._file_evidence:
            if evidence > 0:
                self._origin.note(f"the column {name!r} is read with a decimal comma.")
            return "," if evidence > 0 else "."
        doubtful = numbers.filter(_holds(numbers, "," if self._point_is_usual else "[.,]"))
        if not len(doubtful):
            return "."
        if needed:
            raise InputError(
                f"{self._origin.name}: the column {name!r} has numbers such as "
                f"{quoted(doubtful[0].as_py())}, where the mark may set off decimals or thousands. "
                "Name the decimal mark with --decimal '.' or --decimal ','."
            )
        return None

    @cached_property
    def _file_evidence(self) -> int:
        columns = zip_longest(*self._sample, fillvalue="")
        return sum(
            _evidence(pa.array([cell.strip().encode(errors="replace") for cell in column], pa.string())) or 0
            for column in columns
        )


def _holds(texts: pa.StringArray, pattern: str) -> Mask:
    return mask_of(pc.match_substring_regex(texts, pattern))
