"""The worker's log, on standard error."""

import json
import logging
from datetime import UTC, datetime

from indep_agent.errors import printable
from indep_agent.settings import Settings


class _Formatter(logging.Formatter):
    """Writes an entry as one line of text or JSON."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = (
            datetime.fromtimestamp(record.created, UTC)
            .isoformat(timespec="milliseconds")
            .replace("+00:00", "Z")
        )
        level, message = record.levelname.lower(), record.getMessage().strip()
        trace = self.formatException(record.exc_info) if record.exc_info and record.exc_info[0] else ""
        if self._as_json:
            entry = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(entry | ({"traceback": trace} if trace else {}))
        # Text from records must not forge a line, steer a terminal, or reverse the direction of writing.
        return "\n".join(map(printable, [f"{time} {level:7} {message}", *trace.split("\n")])).rstrip()


def configure_logging(settings: Settings) -> None:
    """Send the log to standard error, at the level and in the format of the settings."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(settings.log_format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("indep_agent").setLevel(settings.log_level.upper())
    # They report every routine rebalance as an error. Never at debug, where aiokafka logs its SASL exchange.
    for library in ("faust", "mode", "aiokafka", "asyncio", "indep_agent.streaming.fold.faust_internals"):
        logging.getLogger(library).setLevel(
            logging.INFO if settings.log_level == "debug" else logging.CRITICAL
        )
