"""Whole records as people are shown them, for a reader that picks some out of each batch."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from indep_agent.data.columns import Ints


class WholeRecord(NamedTuple):
    """A record as JSON text, and where it is, such as {"line": 12}."""

    place: Mapping[str, object]
    value: str


# Gives the whole records at some positions of a batch. They are decoded only when asked for.
Fetch = Callable[[Ints], list[WholeRecord]]
