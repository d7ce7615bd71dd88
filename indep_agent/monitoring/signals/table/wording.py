"""The message of a `pattern` or `strength` alert. It leads with what changed, and guesses at no cause."""

from collections.abc import Sequence

from indep_agent.monitoring.drift.signal import Finding, Summary
from indep_agent.monitoring.phrases import columns_of, percent, plain, quoted
from indep_agent.monitoring.record import Label
from indep_agent.monitoring.signals.table.diagnosis import Diagnosis, ValueShare
from indep_agent.monitoring.signals.table.strength import TieChange
from indep_agent.topology import Monitor
from indep_agent.units import format_duration, format_instant


class Wording:
    """The messages of one monitor and segment."""

    def __init__(self, monitor: Monitor, segment: str | None) -> None:
        self.columns = monitor.column_names
        self._names = list(map(plain, self.columns))
        self.given = monitor.given.name if monitor.given else ""
        self._subject = columns_of(monitor, segment)
        self._is_learned = monitor.alerts.reference.auto
        self._file = plain(monitor.alerts.reference.file_name)
        self._was = "usually" if self._is_learned else "was"

    def change(self, finding: Finding, move: TieChange, reference: Summary, diagnosis: Diagnosis) -> str:
        """Why an alert fires."""
        swap = diagnosis.swap()
        share = diagnosis.leading_share(swap.column if swap else None)
        if finding.kind == "strength" and not swap:
            # A value that comes or goes moves the surplus of every cell, also of those that are as they were.
            share = diagnosis.arrival(abs(move.moved) / 2, beside=share) or share
            share = (diagnosis.takeover() if move.moved < 0 else None) or share
        lead = f"{self._share(share)}. " if share else ""
        if swap:
            one, other = map(quoted, swap.labels)
            lead = (
                f"{one} and {other} look swapped in {self._names[swap.column]}{': ' if lead else '. '}{lead}"
            )
        return lead + self._conclusion(finding, move, reference, is_swap=bool(swap))

    def change_within(
        self,
        finding: Finding,
        move: TieChange,
        reference: Summary,
        share: ValueShare,
        strata: Sequence[Label],
    ) -> str:
        """The same for a tie within strata. `strata` has the share's stratum, or none if it is of all."""
        where = "".join(f"Where {plain(self.given)}={quoted(stratum)}, " for stratum in strata)
        return f"{where}{self._share(share)}. {self._conclusion(finding, move, reference, is_swap=False)}"

    def _conclusion(self, finding: Finding, move: TieChange, reference: Summary, *, is_swap: bool) -> str:
        start = format_instant(reference.start).removesuffix("T00:00:00Z")
        then = self._file or f"the {format_duration(reference.end - reference.start)} from {start}"
        if finding.kind == "strength":
            since = "" if self._is_learned else f" since {then}"
            return f"The tie between {self._subject} has {self._move(move)}{since}."
        than = "usual" if self._is_learned else f"in {then}"
        moved = f"The values of {self._subject} go together differently than {than}"
        is_mostly_strength = not is_swap and abs(move.moved) >= max(finding.effect / 2, 3 * move.error)
        also = f", and their tie has {self._move(move)}" if is_mostly_strength and move.moved < 0 else ""
        return f"{moved} in about {percent(min(finding.effect, 1))} of the records{also}."

    def _share(self, share: ValueShare) -> str:
        value = "missing" if share.value is None else quoted(share.value)
        among = " and ".join(f"{self._names[at]}={quoted(label)}" for at, label in share.among.items())
        return (
            f"{self._names[share.column]} is {value} for {percent(share.now)} of "
            f"{f'the records with {among}' if among else 'all records'}, {self._was} {percent(share.before)}"
        )

    def _move(self, move: TieChange) -> str:
        direction = "loosened" if move.moved < 0 else "tightened"
        return f"{direction} ({move.measure} {move.now:z.2f}, {self._was} {move.before:z.2f})"
