"""Shows a job's progress on standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Self

from indep_agent.errors import printable

_SECONDS_BETWEEN_LINES = 5


class ProgressDisplay:
    """A `Progress` that draws a bar on a terminal, from the first call until `hide` or the end of its block.

    With `in_logs`, output that is no terminal gets a line every few seconds. Otherwise it gets nothing.
    """

    def __init__(self, *, in_logs: bool = False) -> None:
        self._in_logs = in_logs
        self._task = ""
        self._share: float | None = None
        self._shown: ExitStack | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.hide()

    def __call__(self, task: str, share: float | None) -> None:
        self._task, self._share = printable(task), share
        if self._shown is None:
            self._shown = ExitStack()
            if sys.stderr.isatty():
                self._shown.enter_context(self._bar())
            elif self._in_logs:
                self._shown.enter_context(self._lines())

    def hide(self) -> None:
        """Make way for other output. The next call shows it again."""
        if self._shown is not None:
            self._shown.close()
            self._shown = None

    @contextmanager
    def _bar(self) -> Iterator[None]:
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        def drawn() -> Table:
            share, row = self._share, Table.grid(padding=(0, 1))
            bar = ProgressBar(total=None if share is None else 1, completed=share or 0, width=40)
            row.add_row(Text(self._task), bar, "" if share is None else f"{share:.0%}")
            return row

        live = Live(get_renderable=drawn, console=Console(stderr=True), transient=True, redirect_stdout=False)
        with live:
            live.refresh()
            yield

    @contextmanager
    def _lines(self) -> Iterator[None]:
        """A thread prints the lines, so that they go on during a step that reports nothing."""
        stop = threading.Event()

        def print_lines() -> None:
            while not stop.wait(_SECONDS_BETWEEN_LINES):
                share = self._share
                print(
                    self._task + ("..." if share is None else f": {share:.0%}"), file=sys.stderr, flush=True
                )

        thread = threading.Thread(target=print_lines, name="progress", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()
