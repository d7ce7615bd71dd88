"""Looks in a file's other columns for a `unit` that a monitor needs and does not have."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import product

from indep_agent.data.columns import Column
from indep_agent.errors import InputError
from indep_agent.monitoring.unit_trial import UnitTrial, likely_units
from indep_agent.scanning.tables import FileTable, Table, is_pipe
from indep_agent.topology import Monitor, Plan

# It reads about so many of the first records again, for at most so many pairs of a monitor and a column.
_RECORDS, _MOST_TRIALS = 100_000, 100


def unit_warnings(table: Table, plan: Plan) -> dict[str, str]:
    """By monitor, the warning that asks for a `unit`. Only monitors of the whole table are tried."""
    monitors = {name: monitor for name, monitor in plan.monitors.items() if _is_worth_a_trial(monitor)}
    if not monitors or not isinstance(table, FileTable) or any(map(is_pipe, table.paths)):
        return {}
    trials: list[tuple[str, Monitor, UnitTrial]] = []
    # A column that the scan had no need of may be unreadable, and that is no reason to fail.
    with suppress(InputError), _without_warnings(), table.open() as source:
        for candidate, (name, monitor) in product(likely_units(source.names), monitors.items()):
            if candidate not in (*monitor.field_names, plan.weight) and len(trials) < _MOST_TRIALS:
                trial = UnitTrial(candidate, len(monitor.columns), has_given=monitor.given is not None)
                trials.append((name, _segmented(monitor, candidate), trial))
        reading = plan.model_copy(update={"monitors": {str(at): each[1] for at, each in enumerate(trials)}})
        records = 0
        for batch in source.batches(reading) if trials else ():
            for _, monitor, trial in trials:
                rows, _ = batch.select(monitor)
                assert rows.segment is not None
                trial.add(
                    [each for each in rows.columns if isinstance(each, Column)], rows.segment, rows.weights
                )
            if (records := records + batch.records) >= _RECORDS:
                break
    found: dict[str, str] = {}
    for name, _, trial in trials:
        if name not in found and (warning := trial.warning()):
            found[name] = warning
    return found


def _is_worth_a_trial(monitor: Monitor) -> bool:
    """Whether it gives one p-value for the whole table, and could be given a unit as it stands."""
    return (
        2 <= len(monitor.counted_columns) < 8
        and (monitor.unit, monitor.window, monitor.by, monitor.alerts.burst) == (None, None, None, 1)
        and monitor.estimator in ("sketch", "exact")
        and not any(column.learns_bins for column in monitor.counted_columns)
    )


def _segmented(monitor: Monitor, candidate: str) -> Monitor:
    """A monitor with the same rows, which come with the candidate as their segment."""
    kept = {key: getattr(monitor, key) for key in ("columns", "given", "each", "where", "missing")}
    return Monitor.model_validate({**kept, "by": candidate})


@contextmanager
def _without_warnings() -> Iterator[None]:
    """Whatever is odd about the file was logged when it was first read."""
    log = logging.getLogger("indep_agent.records")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
