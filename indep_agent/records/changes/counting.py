"""How one monitor counts the rows of a change stream, and which flaws in the stream make its counts wrong."""

from typing import NamedTuple

import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.records.cautions import BEFORE_ALL, Cautions
from indep_agent.records.changes.blanks import FLATTENED_KEYS
from indep_agent.records.changes.events import Changes, Trait
from indep_agent.records.times import NO_TIME
from indep_agent.topology import Monitor, Plan


class SignRule(NamedTuple):
    """What a monitor does with rows that have a sign."""

    # Whether a row's sign multiplies its weight. If so, a row whose sign is 0 is left out.
    applies: bool
    # Whether to lose all the rows of a record if it loses one, as with the old and the new row of an update.
    whole_records: bool


def sign_rule(plan: Plan, monitor: Monitor) -> SignRule:
    """A monitor that reads the keys of a flattened event counts the events, and not the table's rows."""
    if plan.format.envelope == "debezium":
        return SignRule(applies=True, whole_records=True)
    return SignRule(applies=monitor.field_names.isdisjoint(FLATTENED_KEYS), whole_records=False)


def flaws_for(monitor: Monitor, changes: Changes, positions: Ints, times: Ints | None) -> Cautions:
    """The flaws in these events that touch a monitor, given the record and the time of each of its rows."""
    found = {}
    for flaw, flawed in changes.flaws.items():
        # A monitor that reads the operation counts events, which only a second snapshot makes wrong.
        if flaw is not Trait.READ_AGAIN and monitor.field_names & {"__op", "$envelope.op"}:
            continue
        span = BEFORE_ALL, BEFORE_ALL
        if times is not None and (is_dated := times != NO_TIME).any():
            own = times[is_dated & np.isin(positions, flawed)]
            # Where the old row is lacking, so is the time of the window that it is in.
            is_placed = flaw is Trait.READ_AGAIN and len(own)
            span = (int(own.min()), int(own.max())) if is_placed else (BEFORE_ALL, int(times.max()))
        found[str(flaw.name).lower()] = span
    return found
