"""Errors whose message is written for the user. The command prints them without a traceback."""

import difflib
from collections.abc import Iterable


def printable(text: str) -> str:
    """Users' text with its control characters spelled out, so that it cannot drive the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


class IndepError(Exception):
    """Something the user can put right: a call, a topology, a file, a broker or stored state."""

    def __str__(self) -> str:
        # A message may quote any name. Its own further lines are indented.
        return "\n  ".join(map(printable, super().__str__().split("\n  ")))


class InputError(IndepError, ValueError):
    """A mistake in an argument, a topology, the settings or a file."""


class StoredFormatError(IndepError, ValueError):
    """Stored bytes are damaged, or come from a newer release."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or lists them when none is near."""
    names = list(valid)
    by_lower_case = {candidate.lower(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    listed = ", ".join(map(repr, names[:30])) + (", ..." if len(names) > 30 else "")
    return f"Choose from {listed}." if names else ""
