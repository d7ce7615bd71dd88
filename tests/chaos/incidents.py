"""Checks that no incident was lost, left open or left untold, going only by what was published and sent."""

import json
from collections import Counter

from tests.chaos import stream

# An incident that has flapped may wait so many windows before it ends.
CALM_WINDOWS = 5


def latest_incidents(run):
    """The latest record of each incident, by id."""
    records = [json.loads(message.value()) for message in run.messages(".incidents")]
    return {each["id"]: each for each in sorted(records, key=lambda each: each["revision"])}


def flaws(incidents, alerts, told, monitors, horizon):
    """What is wrong, in words.

    Only the alerts of `monitors`, up to the stream's second `horizon`, are due.
    """
    starts, ends = (
        {a["id"]: a for a in alerts if a["status"] == status} for status in ("firing", "resolved")
    )
    holders = Counter(alert for incident in incidents.values() for alert in incident["alerts"])
    for key, alert in starts.items():
        is_due = (
            alert["monitor"] in monitors
            and (stream.seconds_of(alert["window_end"]) or horizon + 1) <= horizon
        )
        if holders[key] > 1 or (is_due and not holders[key]):
            yield f"{holders[key]} incidents hold the alert {alert}"
    heard = {(each["id"], each["status"]) for each in told}
    heard |= {
        (key, status) for each in told for key in each["summarises"] for status in ("firing", "resolved")
    }
    for key, incident in incidents.items():
        is_over = all(alert in ends for alert in incident["alerts"])
        if incident["status"] == "resolved" and not is_over:
            yield f"it ended while an alert fires: {incident}"
        if (
            incident["status"] == "firing"
            and is_over
            and not _may_wait([ends[a] for a in incident["alerts"]], horizon)
        ):
            yield f"it is left open: {incident}"
        if not incident["history"] and not heard >= {(key, "firing"), (key, incident["status"])}:
            yield f"nobody was told: {incident}"


def _may_wait(ends, horizon):
    """Whether its last alert ended too lately to tell, or it has flapped and must first stay calm."""
    windows = [
        [stream.seconds_of(each[edge]) or 0 for edge in ("window_start", "window_end")] for each in ends
    ]
    has_flapped = len({(each["monitor"], each["segment"]) for each in ends}) < len(ends)
    longest = max(end - start for start, end in windows)
    return max(end for _, end in windows) + has_flapped * (CALM_WINDOWS + 1) * longest > horizon
