"""A monitor's state as named parts, so that a checkpoint writes only those that changed.

head, outbox, firing             the monitor's own
quantiles, roster, relays        its own too, if it has learned bins, `by` or `spread`
silence                          its own too, if it watches for silence
counting                         its own too, if it has windows and alerts
segment/<key>                    a segment's name, panes and last record
alerts/<key>/<name>              its references and alert state
pane/<key>/<number>              a sketch
"""

from collections import defaultdict
from collections.abc import Mapping

from indep_agent.errors import StoredFormatError

OWN = ""


def required(parts: Mapping[str, bytes], name: str) -> bytes:
    """The part of that name, or a StoredFormatError."""
    if name not in parts:
        raise StoredFormatError(f"The stored state is damaged: its part {name!r} is missing.")
    return parts[name]


def by_owner(parts: Mapping[str, bytes]) -> dict[str, dict[str, bytes]]:
    """All parts but the panes, under their segment's key or OWN."""
    owners: dict[str, dict[str, bytes]] = defaultdict(dict)
    for name, part in parts.items():
        kind, owner, *_ = [*name.split("/"), OWN]
        if kind != "pane":
            owners[owner][name] = part
    return dict(owners)


class Ledger:
    """Knows what is stored, and collects what differs from it."""

    def __init__(self, parts: Mapping[str, bytes]) -> None:
        self._by_owner = by_owner(parts)
        self._sizes = {name: len(part) for name, part in parts.items()}
        self._changes: dict[str, bytes | None] = {}
        self.total_bytes = sum(self._sizes.values())

    def put(self, name: str, part: bytes | None) -> None:
        """Write one part, or delete it if it is None."""
        if part is None and name not in self._sizes:
            return
        self.total_bytes -= self._sizes.pop(name, 0)
        if part is not None:
            self._sizes[name] = len(part)
            self.total_bytes += len(part)
        self._changes[name] = part

    def replace(self, owner: str, parts: dict[str, bytes]) -> None:
        """Set all of an owner's parts. Only those that differ become changes."""
        before = self._by_owner.pop(owner, {})
        if parts:
            self._by_owner[owner] = parts
        for name in sorted(before.keys() | parts.keys()):
            if before.get(name) != parts.get(name):
                self.put(name, parts.get(name))

    def take_changes(self) -> dict[str, bytes | None]:
        """The changes since the last call."""
        changes, self._changes = self._changes, {}
        return changes
