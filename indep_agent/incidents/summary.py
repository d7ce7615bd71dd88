"""One message that stands for several incidents which were over before anyone could be told."""

from collections.abc import Sequence

import xxhash

from indep_agent.incidents.record import IncidentEvent, within_limits
from indep_agent.incidents.wording import subject_of
from indep_agent.monitoring.phrases import listed


def summary_of(incidents: Sequence[tuple[IncidentEvent, IncidentEvent]]) -> IncidentEvent:
    """The summary of incidents, each given as its start and its end. It is sent, but not published."""
    starts, ends = zip(*incidents, strict=True)
    names = [
        subject_of(end) + (f" from {start.window_start}" if start.window_start else "") + f" ({end.outcome})"
        for start, end in sorted(incidents, key=lambda each: -(each[1].affected or 0))
    ]
    summary = IncidentEvent(
        topology=ends[0].topology,
        id=xxhash.xxh3_128_hexdigest(" ".join(["summary", *(end.id for end in ends)]).encode()),
        status="resolved",
        columns=tuple(dict.fromkeys(column for end in ends for column in end.columns[:1])),
        certain=False,
        monitors=tuple(dict.fromkeys(monitor for end in ends for monitor in end.monitors)),
        window_start=starts[0].window_start,
        window_end=ends[-1].window_end,
        message=f"{len(ends):,} incidents began and ended in records that were read late: {listed(names)}.",
        outcome=next((end.outcome for end in ends if end.outcome != "recovered"), "recovered"),
        affected=sum(end.affected or 0 for end in ends) or None,
        url=ends[0].url and ends[0].url.partition("#")[0],
        labels={k: v for k, v in ends[0].labels.items() if all(end.labels.get(k) == v for end in ends)},
        summarises=tuple(end.id for end in ends),
    )
    return within_limits(summary)
