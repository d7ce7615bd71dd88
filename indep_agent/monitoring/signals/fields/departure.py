"""How far a window of whole records departs from a pool: one finding for each field."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from indep_agent.data.columns import Floats
from indep_agent.monitoring.drift.per_cell import CellNoise, PerCell
from indep_agent.monitoring.drift.signal import (
    Departure,
    Explanation,
    Finding,
    NeededValue,
    Statistic,
    Verdict,
)
from indep_agent.monitoring.drift.tuning import Tuning
from indep_agent.monitoring.phrases import in_segment, listed, plain, share_of_records, since
from indep_agent.monitoring.signals.fields.categories import Categories
from indep_agent.monitoring.signals.fields.evidence import Evidence
from indep_agent.monitoring.signals.fields.pool import FieldsPool
from indep_agent.monitoring.signals.fields.suspects import Cause, find_causes
from indep_agent.monitoring.signals.fields.symptoms import symptoms_of
from indep_agent.monitoring.signals.fields.wording import account_of
from indep_agent.topology import Monitor
from indep_agent.topology.alerts import MIN_EFFECTS

# So many records of the value that a fault was seen with can show that it is over.
_ENOUGH_TO_TELL = 10


class FieldsDeparture(Departure[FieldsPool]):
    """Each field has two statistics: the highest evidence among its cells, and among its ties.

    So a field has one limit however many partners it has. No limit is lower than a multiple of what the
    highest evidence of all fields usually is, so false alerts do not grow with the number of fields either.
    """

    def __init__(
        self,
        window: FieldsPool,
        reference: FieldsPool,
        noise: CellNoise,
        monitor: Monitor,
        segment: str | None,
        tuning: Tuning,
    ) -> None:
        super().__init__(window, reference)
        self._monitor, self._segment, self._causes = monitor, segment, dict[str, Cause]()
        # A baseline learns what chance does to its rare values and its ties. Other references allow for it.
        is_learned = monitor.alerts.reference.auto
        self.categories = categories = Categories(window, reference, doubts_rare_text=not is_learned)
        if not categories.names:
            return
        burst, least = monitor.alerts.burst, monitor.alerts.min_effect("pattern") or MIN_EFFECTS["pattern"]
        growth = math.sqrt(max(window.records * reference.windows / reference.records, 1))
        records = window.records / burst, reference.records / burst
        luck = 0 if is_learned else tuning.tie_luck
        self.evidence = evidence = Evidence(categories, records, growth, noise, least, tuning, luck)

        chance = max(tuning.field_errors, tuning.shared_factor * evidence.usual_highest)
        noises = np.array(_by_field(evidence, categories)) * evidence.is_sure
        if is_learned and evidence.windows_seen < tuning.windows_needed - 1.5:
            evidence.keep_only_gross()
        cells, ties = _by_field(evidence, categories)
        # A field's effect is the most records that a cell or a tie with some evidence has gained or lost.
        is_near = evidence.cells > np.minimum(cells[categories.fields], chance / 2) - 1e-9
        effects = np.maximum.reduceat((np.abs(evidence.gains) * is_near).max(axis=0), categories.starts)
        effects = np.maximum(effects, (evidence.lost_ties * (evidence.ties > chance / 2)).max(axis=1))
        error = math.sqrt(1 / records[0] + 1 / records[1]) / 2
        self.findings = [
            Finding(
                "field",
                effect,
                {
                    f"cells {name}": Statistic(cell, noises.item(0, at), chance, tuning.field_factor),
                    f"ties {name}": Statistic(tie, noises.item(1, at), chance, tuning.field_factor),
                },
                (f"cells {name}", error),
                name,
            )
            for at, name, effect, cell, tie in zip(
                range(len(cells)),
                categories.names,
                effects.tolist(),
                cells.tolist(),
                ties.tolist(),
                strict=True,
            )
        ]
        nearness = np.minimum(np.maximum(cells, ties) / chance, 1)
        self.misfit = float((effects * nearness**2).max())
        self.is_real = bool(nearness.max() > tuning.regime_nearness)

    def causes(self, verdicts: Sequence[Verdict], firing: Collection[str]) -> Sequence[Verdict]:
        in_breach = np.array([verdict.is_breach for verdict in verdicts], bool)
        if not in_breach.any():
            return []
        names = self.categories.names
        fields = [at for at, name in enumerate(names) if name in firing]
        at_once = self._monitor.alerts.reference.file is not None
        causes = find_causes(self.categories, self.evidence, limits_of(verdicts), in_breach, fields, at_once)
        self._causes = {names[cause.field]: cause for cause in causes}
        return [verdicts[cause.field] for cause in causes]

    def explain(self, verdict: Verdict) -> Explanation:
        categories, cause = self.categories, self._causes[verdict.finding.subject]
        was = "usually" if self._monitor.alerts.reference.auto else "was"
        account = account_of(cause, categories, self.evidence, was)
        where = in_segment(self._monitor, self._segment)
        when = f", {since(self.window.start, self._monitor)}" if self._monitor.window else ""
        message = f"{account.text} That is {share_of_records(account.affected)}{where}{when}."
        rivals = [categories.names[at] for at in cause.rivals]
        if rivals:
            message += (
                f" {listed(list(map(plain, rivals)), 'or')} changed with it, and could be the cause instead."
            )
        details = {
            "columns": (verdict.finding.subject, *rivals),
            "values": account.values,
            "affected": round(account.affected * self.window.records),
            "share": round(float(account.affected), 6),
            "symptoms": symptoms_of(cause.field, categories, self.evidence, self.window.records),
            "rank": list(self._causes).index(verdict.finding.subject),
        }
        needed = (
            []
            if account.given is None
            else [(0, int(categories.lasting_keys[account.given]), _ENOUGH_TO_TELL)]
        )
        return Explanation(message, details, needed_values=needed)

    def has_values(self, needed: Sequence[NeededValue]) -> bool:
        counts, keys = self.categories.now.diagonal() * self.window.records, self.categories.lasting_keys
        return all(counts[keys == np.uint64(value)].sum() >= fewest for _, value, fewest in needed)

    def squared_errors(self, most: float) -> PerCell:
        return self.evidence.squared_errors(most) if self.findings else PerCell()


def _by_field(evidence: Evidence, categories: Categories) -> tuple[Floats, Floats]:
    """Each field's highest evidence among its cells, and among its ties."""
    return np.maximum.reduceat(evidence.cells.max(axis=0), categories.starts), evidence.ties.max(axis=1)


def limits_of(verdicts: Sequence[Verdict]) -> Floats:
    """The evidence that starts an alert: a row for the fields' cells, and one for their ties."""
    return np.array([list(verdict.limits.values()) for verdict in verdicts]).T
