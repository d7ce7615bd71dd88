"""What a monitor still owes its readers when it is removed or changed. Its settings are gone by then."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from indep_agent.monitoring import codec
from indep_agent.monitoring.record import AlertEvent, EstimateRecord, Output

_MESSAGE = "The monitor was removed or changed, so this alert ends here; the data may not have gone back."


def pack_owed(outbox: list[Output], firing: Iterable[AlertEvent]) -> dict[str, bytes]:
    """The stored parts for unpublished records and for alerts that are firing."""
    owed = {
        "outbox": [(entry, None) if isinstance(entry, EstimateRecord) else (None, entry) for entry in outbox],
        "firing": list(firing),
    }
    return {name: codec.pack(entries) for name, entries in owed.items() if entries}


def unpack_owed(parts: Mapping[str, bytes]) -> tuple[list[Output], list[AlertEvent]]:
    """What was not yet published, and the event that began each open incident."""
    nothing = codec.pack([])
    pairs = codec.unpack(
        parts.get("outbox", nothing), list[tuple[EstimateRecord | None, AlertEvent | None]], "outbox"
    )
    firing = codec.unpack(parts.get("firing", nothing), list[AlertEvent], "list of firing alerts")
    return [entry for pair in pairs for entry in pair if entry is not None], firing


def farewell(parts: Mapping[str, bytes]) -> list[Output]:
    """The unpublished records, and an end to each alert. Publish these before the state is deleted."""
    outbox, firing = unpack_owed(parts)
    return outbox + [
        replace(event, status="resolved", outcome="removed", message=_MESSAGE, cells=(), symptoms=())
        for event in firing
    ]
