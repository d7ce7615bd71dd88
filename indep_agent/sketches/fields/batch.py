"""A batch of whole records, turned into keys once for all the panes that it has rows for."""

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import Hashes, Ints
from indep_agent.data.record_fields import FieldValues, RecordFields
from indep_agent.sketches.fields import keys as key
from indep_agent.sketches.fields.coded_rows import CodedRows
from indep_agent.sketches.fields.labels import Labels
from indep_agent.sketches.fields.repeats import IdSample
from indep_agent.sketches.fields.sketch import FieldsPortion, Step


class CodedBatch:
    """The records of a batch. `ids` has the hash of each one's `unique` field, if the monitor names one."""

    def __init__(self, fields: RecordFields, weights: Ints | None, ids: Hashes | None) -> None:
        self._ids, self._left_out = ids, fields.left_out
        names = tuple(sorted(fields.values))
        codes = np.empty((len(names), len(fields)), np.int32)
        keys, texts, text_places, size = [np.empty(0, np.uint64)], [pa.array([], pa.string())], [], 0
        labels = 0
        for at, name in enumerate(names):
            own, own_codes, places = _coded(values := fields.values[name])
            codes[at] = np.where(own_codes < 0, -1, own_codes + size)
            keys.append(key.in_fields(own, at))
            text_places.append(np.where(places < 0, -1, places + labels))
            size += len(own)
            if values.labels is not None:
                texts.append(values.labels.dictionary.labels)
                labels += len(texts[-1])
        self._rows = CodedRows(names, np.concatenate(keys), codes, weights)
        self._texts = pa.concat_arrays(texts)
        # For each key, the place of its label among the texts, or -1.
        self._text_places = np.concatenate([np.empty(0, np.int64), *text_places])

    def portion(self, rows: Ints, steps: Ints) -> FieldsPortion:
        """Some of the records, given with their steps in rising order."""
        taken, used, counts = self._rows.only(rows)
        weights = np.ones(len(rows), np.int64) if taken.weights is None else taken.weights
        numbers, starts = np.unique(steps, return_index=True)
        by_step = {}
        for number, own in zip(numbers.tolist(), map(slice, starts, [*starts[1:], len(rows)]), strict=True):
            # A weight is not a repeat, so each row counts once.
            ids = (
                IdSample() if self._ids is None else IdSample.of(self._ids[rows[own]], np.sign(weights[own]))
            )
            by_step[number] = Step((taken.only(own)[0] if len(numbers) > 1 else taken,), ids)
        worded = np.flatnonzero(self._text_places[used] >= 0)
        keys = taken.keys[worded]
        owners = key.name_hashes(taken.names)[key.fields_of(keys)]
        texts = self._texts.take(self._text_places[used[worded]])
        labels = Labels(key.lasting_keys(keys, taken.names), owners, counts[worded].astype(float), texts)
        return FieldsPortion(
            by_step, labels, self._left_out, len(rows), float(np.abs(weights, dtype=float).sum())
        )


def _coded(values: FieldValues) -> tuple[Hashes, Ints, Ints]:
    """One field's sorted keys, each row's place among them, and each key's place in its dictionary."""
    keys, places, size = [np.empty(0, np.uint64)], [np.empty(0, np.int64)], 0
    codes = np.full(len(values), -1)
    for kind in (np.flatnonzero(np.bincount(values.types)[1:]) + 1).tolist():
        rows = values.types == kind
        if kind in (key.TEXT, key.BOOLEAN):
            assert values.labels is not None
            # Sorting the dictionary is far cheaper than sorting the rows.
            payloads = key.label_payloads(values.labels.dictionary.hashes)
            payloads, labelled, ranks = np.unique(payloads, return_index=True, return_inverse=True)
            own = ranks[values.labels.codes[rows]]
        else:
            numbers = (
                np.zeros(rows.sum()) if kind == key.OBJECT or values.numbers is None else values.numbers[rows]
            )
            is_number = kind == key.NUMBER
            of_rows = key.number_payloads(numbers) if is_number else np.minimum(numbers, key.LONG_LIST)
            payloads, own = np.unique(of_rows.astype(np.uint64), return_inverse=True)
            labelled = np.full(len(payloads), -1)
        codes[rows] = own + size
        keys.append(key.make_keys(0, kind, payloads))
        places.append(labelled)
        size += len(payloads)
    return np.concatenate(keys), codes, np.concatenate(places)
