"""The URLs of the setting `notify`: which incidents each wants, and how one event is sent to it."""

import hashlib
import logging
from collections.abc import Iterable, Mapping
from urllib.parse import urlsplit

import msgspec
from pydantic import SecretStr

from indep_agent.errors import InputError
from indep_agent.incidents import attempts
from indep_agent.incidents.notify_entry import NotifyEntry
from indep_agent.incidents.record import IncidentEvent
from indep_agent.incidents.services import Service


class Target:
    """One URL: a plain webhook, which gets the record as JSON, or a service, which gets text.

    Logs call it by `name`, and stored state by `key`.
    """

    def __init__(self, url: SecretStr, number: int) -> None:
        # They log URLs, whose paths are the secrets.
        for library in ("apprise", "urllib3"):
            logging.getLogger(library).propagate = False
            logging.getLogger(library).handlers = [logging.NullHandler()]
        self._url = url.get_secret_value()
        self.key = hashlib.sha256(self._url.encode()).hexdigest()[:16]
        # The `match` of each entry that has this URL.
        self.matches: list[Mapping[str, str]] = []
        try:
            self._service, parts = Service.at(self._url), urlsplit(self._url)
            usable = self._service or (
                parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            )
        except InputError as error:
            raise InputError(f"notify: URL number {number} {error}") from None
        except ValueError:
            usable = False
        if not usable:
            raise InputError(
                f"notify: URL number {number} is neither a webhook's http(s):// address nor one that "
                "Apprise can use, such as slack://, pagerduty://, workflows:// or mailtos://."
            )
        self.name = f"notify URL {number} ({self._service.name if self._service else 'webhook'})"

    def wants(self, label_sets: Iterable[Mapping[str, str]]) -> bool:
        """Whether it is to be told of a monitor that has any one of these sets of labels."""
        return any(match.items() <= labels.items() for labels in label_sets for match in self.matches)

    def send(self, event: IncidentEvent, reached: set[object] | None = None) -> None:
        """Returns once the service has taken the event, or raises Undelivered.

        Give every attempt at one event the same `reached`, and a recipient who has it is passed over.
        """
        if self._service is None:
            self._post(event)
        else:
            self._service.send(event, set() if reached is None else reached)

    def _post(self, event: IncidentEvent) -> None:
        import requests

        try:
            answer = requests.post(
                self._url,
                msgspec.json.encode(event),
                headers={"Content-Type": "application/json"},
                timeout=attempts.ANSWER_SECONDS,
                # A redirect would turn the POST into a GET, and drop the incident.
                allow_redirects=False,
                stream=True,
            )
        except Exception as error:
            raise attempts.failure_of(error) from None
        with answer:
            if answer.status_code // 100 != 2:
                raise attempts.failure_of(answer)


def targets_of(entries: Iterable[NotifyEntry]) -> list[Target]:
    """A target for each distinct URL. Raises InputError for one that cannot be used."""
    targets: dict[str, Target] = {}
    for number, entry in enumerate(entries, 1):
        target = Target(entry.url, number)
        targets.setdefault(target.key, target).matches.append(dict(entry.match))
    return list(targets.values())
