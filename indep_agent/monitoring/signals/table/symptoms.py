"""The combinations of values by which to recognise the records behind a `pattern` or `strength` alert."""

from collections.abc import Sequence

import numpy as np

from indep_agent.monitoring.record import Symptom, ValueTest
from indep_agent.monitoring.signals.table.pairing import Pairing
from indep_agent.monitoring.signals.table.profile import Profile, shortened
from indep_agent.monitoring.symptoms import is_label, is_not_label, surest_symptoms


def symptoms_of(columns: Sequence[str], current: Profile, reference: Profile) -> tuple[Symptom, ...]:
    """The cells that have grown by more than the traffic of any of their values explains.

    A wide pair that is shuffled fills no one cell. So for a pair, the records that have one of a cell's
    values and lack the other are candidates too.
    """
    pairing = Pairing(current, reference)
    # For each column and cell, how many records have the cell's value in that column.
    now, before = (
        np.array(
            [
                own.counts_of(both)[at]
                for own, both, at in zip(side.axes, pairing.axes, pairing.cells.T, strict=True)
            ]
        )
        for side in (current, reference)
    )
    # Of a value that the reference lacks, nothing is expected.
    growth = now / np.maximum(before, 1e-9) * (before > 0)
    observed, expected = [pairing.now], [pairing.before * growth.max(axis=0)]
    if len(columns) == 2:
        observed += list((now - pairing.now) * (pairing.before > 0))
        expected += list((before - pairing.before) * growth)
    is_listed = (pairing.cells >= 0).all(axis=1)

    def tests_of(at: int) -> list[ValueTest]:
        part, row = divmod(at, len(pairing.cells))
        return [
            (is_label if part in (0, place + 1) else is_not_label)(column, shortened(label))
            for place, (column, label) in enumerate(zip(columns, pairing.labels(row), strict=True))
        ]

    # In a sampled table, one draw stands for `scale` records.
    draws = (np.ravel(np.array(counts) * is_listed) / current.scale for counts in (observed, expected))
    return surest_symptoms(next(draws), next(draws), tests_of)
