"""What the demo shows: a live table on a terminal, and plain lines anywhere else."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from indep_agent import terminal
from indep_agent.incidents.record import IncidentEvent
from indep_agent.monitoring.record import AlertEvent, EstimateRecord
from indep_agent.terminal.table import short_instant
from indep_agent.topology import Topology

_MOST_ROWS = 30
_INCIDENT_LINES = 4


class View:
    """Prints estimates, alerts and incidents as they arrive. Any thread may put them into `arrivals`."""

    def __init__(self, topology: Topology) -> None:
        self.arrivals: SimpleQueue[EstimateRecord | AlertEvent | IncidentEvent] = SimpleQueue()
        self.last_arrival = time.monotonic()
        self.interactive = sys.stdout.isatty()
        self._console = Console(highlight=False, markup=False, emoji=False, soft_wrap=not self.interactive)
        self._order = {name: place for place, name in enumerate(topology.monitors)}
        self._shown: dict[tuple[int, str], EstimateRecord] = {}
        self._last_fired: dict[str, str] = {}
        self._incidents = 0
        # The latest incident's firing event, and then its resolution.
        self._latest: list[IncidentEvent] = []
        self._live = Live(console=self._console, auto_refresh=False) if self.interactive else None

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Keep the live table on the screen while the block runs."""
        if self._live is None:
            yield
        else:
            with self._live:
                yield

    def say(self, text: str | Text) -> None:
        """Print a line above the table."""
        self._console.print(text)

    def update(self, *status: str) -> None:
        """Take in what has arrived, and redraw with these lines of status at the bottom."""
        while not self.arrivals.empty():
            arrival, self.last_arrival = self.arrivals.get(), time.monotonic()
            if isinstance(arrival, AlertEvent):
                self._note_alert(arrival)
                continue
            if isinstance(arrival, IncidentEvent):
                self._note_incident(arrival)
                continue
            key = self._order[arrival.monitor], arrival.segment or ""
            # As with the gauges: the last closed window, and the open one only until there is one.
            if arrival.final or key not in self._shown or not self._shown[key].final:
                self._shown[key] = arrival
                if self._live is None:
                    self.say(terminal.estimate_line(arrival))
        if self._live is not None:
            self._live.update(Group(*self._frame(status)), refresh=True)

    def _note_alert(self, event: AlertEvent) -> None:
        if self._live is None:
            self.say(terminal.alert_line(event))
        elif event.status == "firing":
            when = f"last {short_instant(event.window_start)}" if event.window_start else "fired earlier"
            self._last_fired[terminal.title(event)] = when

    def _note_incident(self, event: IncidentEvent) -> None:
        is_latest = bool(self._latest) and self._latest[0].id == event.id
        if self._live is None:
            self.say(_incident_line(event))
        elif event.status == "firing":
            self._incidents += event.revision == 0
            # Of two that begin together, the one with a clear suspect stays.
            is_outranked = any(e.certain and e.window_end == event.window_end for e in self._latest)
            if is_latest or (event.revision == 0 and not is_outranked):
                self._latest = [event]
        elif is_latest:
            self._latest[1:] = [event]

    def _frame(self, status: tuple[str, ...]) -> list[Text]:
        """Never taller than the terminal: the table gives way, and keeps its firing rows longest."""
        width, height = self._console.size
        records = [self._shown[key] for key in sorted(self._shown)]
        below = [
            *terminal.legend(records).wrap(self._console, width),
            Text(),
            *self._incident_lines(width),
            Text(),
            *(line for text in status for line in Text(text, "bold").wrap(self._console, width)),
        ]
        # Two blank lines, the heading, and the line that the cursor rests on at the end.
        room = min(max(height - len(below) - 4, 1), _MOST_ROWS)
        kept = sorted(sorted(range(len(records)), key=lambda at: not records[at].alerts)[:room])
        table = terminal.estimate_table([records[at] for at in kept], width, self._last_fired)
        hidden = len(records) - len(kept)
        return [Text(), *table, Text(f"and {hidden:,} more on the page" if hidden else "", "dim"), *below]

    def _incident_lines(self, width: int) -> list[Text]:
        if not self._latest:
            return [Text("No incident so far.")]
        firing, *resolved = map(_incident_line, self._latest)
        lines = list(firing.wrap(self._console, width))
        if len(lines) > _INCIDENT_LINES:
            lines[_INCIDENT_LINES - 1 :] = [Text(" ").join(lines[_INCIDENT_LINES - 1 :])]
        lines += resolved
        for line in lines:
            line.rstrip()
            line.truncate(width, overflow="ellipsis")
        return [Text(f"Latest incident, of {self._incidents:,} so far:"), *lines]


def _incident_line(event: IncidentEvent) -> Text:
    label, colour = ("INCIDENT", "bold red") if event.status == "firing" else ("OVER", "bold green")
    when = f" {short_instant(event.window_start)}" if event.window_start else ""
    return Text.assemble((label, colour), f"{when}: {terminal.printable(event.message)}")
