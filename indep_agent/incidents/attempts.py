"""What became of one attempt to send a message, and so when to try again."""

import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Literal

from indep_agent.errors import IndepError

if TYPE_CHECKING:
    from requests import Response

# How long a service may take to answer. Many that are slow have still taken the message.
ANSWER_SECONDS = 30
_LONGEST_RETRY_AFTER = 3600


class Undelivered(IndepError):
    """A service did not confirm a message. The text never holds the URL.

    `kind` is `down` if the service takes nothing just now, `refused` if it turned this message down, and
    `doubtful` if some or all of the recipients may have it. `retry_after` is the pause that it asked for.
    """

    def __init__(
        self, cause: str, kind: Literal["down", "refused", "doubtful"] = "down", retry_after: float = 0
    ) -> None:
        super().__init__(cause)
        self.kind, self.retry_after = kind, retry_after


def failure_of(answer: "Response | Exception") -> Undelivered:
    """The meaning of an HTTP answer that is no success, or of the error that came in its place."""
    from requests import ReadTimeout

    if isinstance(answer, ReadTimeout):
        return Undelivered("it gave no answer in time", "doubtful")
    if isinstance(answer, Exception):
        # The libraries' own messages quote the URL.
        return Undelivered(type(answer).__name__)
    status = answer.status_code
    kind: Literal["down", "refused"] = "down" if status in (408, 429) or status >= 500 else "refused"
    return Undelivered(f"HTTP {status}", kind, _seconds_in(answer.headers.get("Retry-After", "")))


def _seconds_in(retry_after: str) -> float:
    """The header holds either a number of seconds or a date."""
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        if retry_after.strip()[:1].isdigit():
            seconds = float(retry_after)
        else:
            seconds = parsedate_to_datetime(retry_after).timestamp() - time.time()
    return min(max(seconds, 0), _LONGEST_RETRY_AFTER)
