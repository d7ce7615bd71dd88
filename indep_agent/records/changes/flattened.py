"""Change events that ExtractNewRecordState has flattened into rows, with `__op` or `__deleted` added."""

from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Column, Ints, Mask
from indep_agent.data.values import to_array, to_text
from indep_agent.records.changes.blanks import FLATTENED_KEYS, blanks_in
from indep_agent.records.changes.events import Changes, Phase, Trait
from indep_agent.records.documents.paths import find
from indep_agent.records.documents.values import RowValues
from indep_agent.records.request import FieldRequest


class Flattened(NamedTuple):
    """What the added keys say of each of some records."""

    # 0 for an update, and 1 for a record that is no change event.
    signs: Ints
    is_event: Mask
    changes: Changes


def may_be_flattened(records: RowValues) -> bool:
    """Whether any of these records has one of the keys of a flattened event."""
    return any((values := records.child(key)) and values.present().any() for key in FLATTENED_KEYS)


def read_flattened(records: RowValues, request: FieldRequest, positions: Ints) -> Flattened:
    """Read some records as flattened events."""
    arrays = (to_array(find(records, key).array) for key in FLATTENED_KEYS)
    operations, deleted = (Column.of_labels(to_text(array)) for array in arrays)
    labels = [column.dictionary.labels.to_pylist() for column in (operations, deleted)]
    pairs, codes = np.unique(operations.codes.astype(np.int64) * len(labels[1]) + deleted.codes, False, True)
    kinds = (divmod(pair, len(labels[1])) for pair in pairs.tolist())
    verdicts = np.array([_verdict(labels[0][first], labels[1][second]) for first, second in kinds], np.int64)
    is_event, signs, traits, phases = verdicts.reshape(-1, 4)[codes].T.copy()
    (blanks,) = blanks_in(request, records)
    traits[(signs < 0) & ~blanks.could_be_bare] |= Trait.WHOLE_BEFORE
    if len(blanks.each):
        is_blank = blanks.could_be_bare if request.reads_whole_records else blanks.each.all(axis=0)
        traits[is_blank] |= np.where(signs[is_blank] < 0, Trait.BLANK_BEFORE, Trait.BLANK_AFTER)
    return Flattened(signs, is_event != 0, Changes.unplaced(positions, phases, traits))


def _verdict(operation: str | None, deleted: str | None) -> tuple[bool, int, int, int]:
    """Whether a record with these values of the keys is an event, and its sign, traits and phase."""
    if operation in ("c", "r", "u", "d"):
        sign = -1 if operation == "d" or deleted == "true" else int(operation != "u")
        phase = Phase.UNMARKED if operation == "r" else Phase.STREAMED
        return True, sign, 0 if sign else Trait.FLATTENED, phase
    if operation is None and deleted in ("true", "false"):
        # Without its operation an update looks like an insert, and a mere flag like a delete.
        return True, -1 if deleted == "true" else 1, Trait.FLATTENED, Phase.STREAMED
    return False, 1, 0, Phase.STREAMED
