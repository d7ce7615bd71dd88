"""Sends one incident event to one URL: as JSON to a plain webhook, or as text through Apprise."""

import hashlib
import logging
import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

import msgspec
from pydantic import SecretStr

from indep_agent.errors import IndepError, InputError
from indep_agent.incidents.record import IncidentEvent

_TIMEOUT_SECONDS = 10
# PagerDuty refuses a summary of more than 1,024.
_MOST_CHARACTERS = 800
# Every chat service builds its mentions and links from these. Their full-width forms only look the same.
_MARKUP = re.compile(r"[<>@]|&(?=#?\w+;)|(?<=\])\(")
_FULL_WIDTH = 0xFEE0


class Undelivered(IndepError):
    """A service did not take a message. The text never holds the URL."""


class Target:
    """One entry of the setting `notify`. Logs call it by `name`, and stored state by `key`."""

    def __init__(self, url: SecretStr, number: int) -> None:
        # They log URLs, whose paths are the secrets.
        for library in ("apprise", "urllib3"):
            logging.getLogger(library).propagate = False
            logging.getLogger(library).handlers = [logging.NullHandler()]
        import apprise

        self._url = url.get_secret_value()
        self.key = hashlib.sha256(self._url.encode()).hexdigest()[:16]
        self._service: Any = None
        try:
            self._service = apprise.Apprise.instantiate(self._url, apprise.AppriseAsset(app_id="indep-agent"))
            parts = urlsplit(self._url)
            usable = self._service or (
                parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            )
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                f"notify: URL number {number} is neither a webhook's http(s):// address nor one that "
                "Apprise can use, such as slack://, pagerduty://, workflows:// or mailtos://."
            )
        self.name = f"notify URL {number} ({self._service.service_name if self._service else 'webhook'})"

    def send(self, event: IncidentEvent) -> None:
        """Returns once the service has taken the event, or raises Undelivered."""
        try:
            if self._service is None:
                self._post(event)
            else:
                self._tell(event)
        except Undelivered:
            raise
        except Exception as error:
            # The libraries' own messages quote the URL.
            raise Undelivered(type(error).__name__) from None

    def _post(self, event: IncidentEvent) -> None:
        import requests

        with requests.post(
            self._url,
            msgspec.json.encode(event),
            headers={"Content-Type": "application/json"},
            timeout=_TIMEOUT_SECONDS,
            # A redirect would turn the POST into a GET, and drop the incident.
            allow_redirects=False,
            stream=True,
        ) as answer:
            if answer.status_code // 100 != 2:
                raise Undelivered(f"HTTP {answer.status_code}")

    def _tell(self, event: IncidentEvent) -> None:
        firing = event.status == "firing"
        if self._service.service_name == "Pager Duty":
            # The end then closes the page that the start opened, and a repeat opens none.
            self._service.action, self._service.dedup = "map", event.id
        suspects = event.columns[0] if event.certain else " or ".join(event.columns[:3]) or "volume"
        window = f"Window from {event.window_start}. " if event.window_start else ""
        if not self._service.notify(
            title=as_text(f"{event.status.upper()} {event.topology}: {suspects}"[:150]),
            body=f"{as_text(event.message[:_MOST_CHARACTERS])}\n{window}Incident {event.id}.",
            notify_type="failure" if firing else "success",
            body_format="text",
        ):
            raise Undelivered("it was refused, or not answered")


def targets_of(urls: Sequence[SecretStr]) -> list[Target]:
    """A target for each distinct URL. Raises InputError for one that cannot be used."""
    targets = (Target(url, number) for number, url in enumerate(urls, 1))
    return list({target.key: target for target in targets}.values())


def as_text(text: str) -> str:
    """Text that no service takes for a mention or a disguised link, on one line."""
    plain = "".join(character if character.isprintable() else " " for character in text)
    return _MARKUP.sub(lambda match: chr(ord(match[0]) + _FULL_WIDTH), plain)
