"""Chat, pager and mail services, reached through Apprise."""

import re
from contextvars import ContextVar
from functools import cache
from typing import Any
from urllib.parse import parse_qs, urlencode, urlsplit

from indep_agent.errors import InputError
from indep_agent.incidents.attempts import ANSWER_SECONDS, Undelivered, failure_of
from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.wording import title_of

# PagerDuty refuses a summary of more than 1,024 characters, which holds the title and the facts too.
_TITLE_CHARACTERS, _MESSAGE_CHARACTERS = 150, 700
_SEVERITIES = ("critical", "error", "warning", "info")
_PAGERDUTY_REGIONS = {"events.pagerduty.com": "us", "events.eu.pagerduty.com": "eu"}
_PAGERDUTY_PATH = re.compile(r"/integration/(\w+)/enqueue/?")
# Mattermost runs on any host. Its keys have 26 lower-case letters and digits, which tells its address from a
# plain webhook under /hooks/.
_MATTERMOST_PATH = re.compile(r"(.*)/hooks/([a-z0-9]{26})/?")
# Every chat service builds its mentions and links from these. Their full-width forms only look the same.
_MARKUP = re.compile(r"[<>@]|&(?=#?\w+;)|(?<=\])\(")
_FULL_WIDTH = 0xFEE0

# While this thread sends a message: the HTTP answers that were no success, and the errors.
_failures: ContextVar[list[Any] | None] = ContextVar("failures", default=None)


class Service:
    """One service that Apprise knows."""

    def __init__(self, plugin: Any, url: str) -> None:
        self._plugin, self.name = plugin, str(plugin.service_name)
        self._is_pagerduty = self.name == "Pager Duty"
        self._severity = plugin.severity or "error" if self._is_pagerduty else None
        self._link = plugin.click if self._is_pagerduty else None
        options = parse_qs(urlsplit(url).query)
        # Apprise waits 4 seconds. For mail, its limit on connecting applies to every answer.
        if "rto" not in options:
            plugin.socket_read_timeout = ANSWER_SECONDS
        if "cto" not in options:
            plugin.socket_connect_timeout = ANSWER_SECONDS
        if self.name == "E-Mail":
            # Each gets a mail of their own. Otherwise one refused address has the whole mail sent again.
            copies = {*plugin.cc, *plugin.bcc} - {address for _, address in plugin.targets}
            plugin.targets += [(False, address) for address in sorted(copies)]
            plugin.cc, plugin.bcc = set(), set()

    @classmethod
    def at(cls, url: str) -> "Service | None":
        """The service of a URL, or None if Apprise knows none."""
        import apprise

        _record_http_failures()
        plugin = apprise.Apprise.instantiate(
            _in_apprise_form(url), apprise.AppriseAsset(app_id="indep-agent")
        )
        return None if plugin is None else cls(plugin, url)

    def send(self, event: IncidentEvent, reached: set[object]) -> None:
        """Send to the recipients not in `reached`, and add them. Raises Undelivered if any remain."""
        plugin, failures = self._plugin, list[Any]()
        facts = [
            f"About {event.affected:,} records affected. " if event.affected else "",
            f"Window from {event.window_start}. " if event.window_start else "",
            f"Incident {event.id}.",
            f"\n{event.url}" if event.url and not self._is_pagerduty else "",
        ]
        if self._is_pagerduty:
            # The end then closes the page that the start opened, and a repeat opens none.
            plugin.action, plugin.dedup, plugin.click = "map", event.id, event.url or self._link
            label = event.labels.get("severity")
            plugin.severity = label if label in _SEVERITIES else self._severity
        # A plugin asks and tells these two about each recipient. Apprise's own forget between attempts.
        earlier = frozenset(reached)
        plugin.is_delivered = lambda key, per_message=False: repr(key) in earlier
        plugin.mark_delivered = lambda key, per_message=False: reached.add(repr(key))
        recording = _failures.set(failures)
        try:
            if plugin.notify(
                title=as_text(title_of(event)[:_TITLE_CHARACTERS]),
                body=f"{as_text(event.message[:_MESSAGE_CHARACTERS])}\n{''.join(facts)}",
                notify_type="failure" if event.status == "firing" else "success",
                body_format="text",
            ):
                return
        except Exception as error:
            failures.append(error)
        finally:
            _failures.reset(recording)
        failure = failure_of(failures[-1]) if failures else Undelivered("it was refused, or not answered")
        if reached:
            raise Undelivered("only some of its recipients took it", "doubtful", failure.retry_after)
        if self._is_pagerduty and failure.kind == "doubtful":
            # PagerDuty drops repeats, so there is no reason to be sparing with them.
            failure.kind = "down"
        raise failure


def as_text(text: str) -> str:
    """Text that no service takes for a mention or a disguised link, on one line."""
    plain = "".join(character if character.isprintable() else " " for character in text)
    return _MARKUP.sub(lambda match: chr(ord(match[0]) + _FULL_WIDTH), plain)


def _in_apprise_form(url: str) -> str:
    """Apprise's form of the addresses that PagerDuty and Mattermost give out. Other URLs stay as they are."""
    parts = urlsplit(url)
    options = {name: values[-1] for name, values in parse_qs(parts.query).items()}
    if parts.scheme == "pagerduty" and "@" not in parts.netloc and "integrationkey" not in options:
        # Apprise insists on an API key as well, which the Events API does not ask for.
        return parts._replace(netloc=f"{parts.netloc}@{parts.netloc}").geturl()
    if parts.scheme not in ("http", "https"):
        return url
    if region := _PAGERDUTY_REGIONS.get(parts.hostname or ""):
        in_path = _PAGERDUTY_PATH.fullmatch(parts.path)
        if not (key := in_path[1] if in_path else options.pop("routing_key", None)):
            raise InputError("is PagerDuty's address without a key. Write pagerduty://INTEGRATION_KEY.")
        return f"pagerduty://{key}@{key}?{urlencode({**options, 'region': region})}"
    if hook := _MATTERMOST_PATH.fullmatch(parts.path):
        scheme = "mmosts" if parts.scheme == "https" else "mmost"
        return parts._replace(scheme=scheme, path=f"{hook[1]}/{hook[2]}").geturl()
    return url


@cache
def _record_http_failures() -> None:
    """Have `requests` note its failures in `_failures`, and do as before where that is not set.

    Apprise tells only whether a message went out. It hides a timeout, the status and `Retry-After`, and its
    plugins call `requests.post` themselves, so there is no session to hook. `HTTPAdapter.send` is the
    documented method that every request passes through. pyproject.toml keeps `requests` to the major version
    that has it.
    """
    from requests.adapters import HTTPAdapter

    send = HTTPAdapter.send

    def recording(*arguments: Any, **options: Any) -> Any:
        if (failures := _failures.get()) is None:
            return send(*arguments, **options)
        try:
            answer = send(*arguments, **options)
        except Exception as error:
            failures.append(error)
            raise
        if not answer.ok:
            failures.append(answer)
        return answer

    HTTPAdapter.send = recording  # type: ignore[method-assign]
