"""The values that a connector writes for the columns of an old row that the database's log leaves out."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from indep_agent.data.columns import Mask, mask_of
from indep_agent.data.values import to_array
from indep_agent.records.documents.paths import RESERVED, find, find_all, is_within
from indep_agent.records.documents.values import RowValues, no_values
from indep_agent.records.request import FieldRequest

# What ExtractNewRecordState can be told to add to a row.
FLATTENED_KEYS = ("__op", "__deleted")
# What PostgreSQL's connector puts in `after` for a large value that the update left alone.
UNCHANGED = "__debezium_unavailable_value"
# Beside null: each type's zero, which stands in a column that is NOT NULL.
BLANKS = {
    *("", "0", "false", "[]", "{}", "AA==", "00:00:00", UNCHANGED),
    *(f"0.{'0' * places}" for places in range(1, 19)),
    *(f"1970-01-01{time}" for time in ("", "T00:00:00", "T00:00:00Z", "T00:00:00.000000Z")),
}
_AMONG_BLANKS = pc.SetLookupOptions(pa.array([None, *sorted(BLANKS)], pa.string()))


class Blanks:
    """Which of the watched values are blank, in one image of each of so many events."""

    def __init__(self, columns: list[pa.Array], count: int, key_columns: int) -> None:
        """`key_columns` is how many of the columns may have a value in a row that is otherwise blank."""
        self.each = np.array([_are_blank(column) for column in columns], bool).reshape(len(columns), count)
        blanks = self.each.sum(axis=0)
        self.could_be_bare = blanks >= max(len(columns) - key_columns, min(len(columns), 1))
        self.are_all_null = blanks == len(columns)
        for column in columns if self.are_all_null.any() else ():
            self.are_all_null &= mask_of(column.is_null())


def most_filled(columns: int) -> int:
    """How many of a whole row's columns may have a value though the row is blank: its key, and defaults."""
    return max(columns // 3, 1)


def names_in_rows(request: FieldRequest) -> list[str]:
    """The names that a request reads from the row itself."""
    return sorted(name for name in request.names if not is_within(name, *RESERVED))


def blanks_in(request: FieldRequest, *images: RowValues) -> list[Blanks]:
    """The blanks in each of some images of the same events, over the columns that a request watches."""
    named = [name for name in names_in_rows(request) if name not in FLATTENED_KEYS]
    found = [
        find_all(image, FLATTENED_KEYS).values if request.reads_whole_records else {} for image in images
    ]
    # Columns that hold lists are passed over: turning them into text is slow, and the others are enough.
    plain = {name for own in found for name in own if list not in own[name].classes}
    others = sorted(plain.difference(named))
    columns = [
        [to_array(find(image, name).array) for name in named]
        + [(own.get(name) or no_values(image.size)).array for name in others]
        for image, own in zip(images, found, strict=True)
    ]
    return [Blanks(own, images[0].size, most_filled(len(own)) if others else 1) for own in columns]


def _are_blank(values: pa.Array) -> Mask:
    if values.type == pa.string():
        return mask_of(pc.is_in(values, options=_AMONG_BLANKS))
    return values.fill_null(0).to_numpy() == 0
