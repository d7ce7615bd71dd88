"""Why a record cannot be used, and the limits that it must keep to."""

from typing import Literal, NamedTuple, Self, get_args

from indep_agent.errors import IndepError
from indep_agent.units import MIB, format_size

MAX_RECORD_BYTES = 8 * MIB
MAX_DEPTH = 128
MAX_LABEL_BYTES = 8192
MAX_WEIGHT = 10**12

# These are metric labels and header values, so none can be renamed.
Reason = Literal[
    "malformed",
    "not_utf8",
    "not_an_object",
    "too_large",
    "too_deep",
    "unknown_schema",
    "bad_envelope",
    "no_before_image",
    "label_too_long",
    "not_a_number",
    "bad_weight",
    "bad_time",
    "future",
]
REASONS: tuple[Reason, ...] = get_args(Reason)


class Rejection(NamedTuple):
    """A record that some monitors could not use, with the first fault found in it."""

    position: int
    reason: Reason
    detail: str
    # The names of the monitors that lost it, or a part of it.
    monitors: tuple[str, ...] = ()


class Unusable(Exception):
    """Raised while reading one record, to reject it."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail

    def kept(self) -> Self:
        """A copy with no traceback. One that is stored with its traceback keeps the whole batch alive."""
        return type(self)(self.reason, self.detail)

    def at(self, position: int) -> Rejection:
        """The rejection of the record at this position."""
        return Rejection(position, self.reason, self.detail)


class RegistryUnavailable(IndepError):
    """The Schema Registry gave no answer about a schema. No record is at fault: try the batch again."""


def too_large() -> Unusable:
    """The fault of a record over the limit on size."""
    return Unusable("too_large", f"the record is over the limit of {format_size(MAX_RECORD_BYTES)}.")


def too_deep() -> Unusable:
    """The fault of a record over the limit on nesting."""
    return Unusable("too_deep", f"the record is nested more than {MAX_DEPTH} levels deep.")


def quoted(value: object) -> str:
    """A user's value, short and with its control characters escaped, so it is safe in a log or header."""
    text = str(value)
    return repr(text[:60]) + ("..." if len(text) > 60 else "")
