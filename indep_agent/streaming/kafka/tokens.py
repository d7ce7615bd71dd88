"""Bearer tokens, from an OAuth server or Amazon MSK's signer. All of a process's clients share one."""

import base64
import json
import logging
import math
import os
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from pydantic import SecretStr

from indep_agent.errors import IndepError, InputError
from indep_agent.settings import BEARER_TOKEN, Settings
from indep_agent.streaming.throttle import Throttle

log = logging.getLogger(__name__)

# For connecting and for the answer each. A new librdkafka client waits ten seconds for its first token.
_REQUEST_SECONDS = 4
_RETRY_SECONDS = 1
# For a token that does not say how long it lasts.
_ASSUMED_SECONDS = 300
# The keys that sign MSK's token may expire before it does, and the signer does not say when.
_SIGNED_SECONDS = 120


class TokenError(IndepError):
    """No token can be had just now. The message holds no secret."""


class _Refused(TokenError):
    """Trying again would not help."""


@dataclass(frozen=True)
class Token:
    """A bearer token, and when it expires in epoch seconds."""

    text: str = field(repr=False)
    expires_at: float


class Tokens:
    """Keeps a token, and renews it when half of its life is over. Safe to share between threads."""

    def __init__(self, fetch: Callable[[], Token]) -> None:
        self._fetch = fetch
        self._lock = threading.Lock()
        self._throttle = Throttle(30)
        self._renew_at = -math.inf
        self._failure: TokenError | None = None
        self._latest: Token | None = None

    def first(self, seconds: float) -> Token:
        """As `current`, but gives a server that does not answer this long to come up."""
        deadline = time.monotonic() + seconds
        while True:
            try:
                return self.current()
            except TokenError:
                if isinstance(self._failure, _Refused) or time.monotonic() > deadline:
                    raise
            time.sleep(_RETRY_SECONDS / 4)

    def current(self) -> Token:
        """A token that has not expired. Raises TokenError if there is none."""
        # Whoever has a good token does not queue behind a slow renewal.
        if self._lock.acquire(blocking=self._unexpired() is None):
            try:
                if time.time() >= self._renew_at:
                    self._renew()
            finally:
                self._lock.release()
        if token := self._unexpired():
            return token
        raise TokenError(str(self._failure or "The new token has expired already."))

    def _unexpired(self) -> Token | None:
        token = self._latest
        return token if token and time.time() < token.expires_at else None

    def _renew(self) -> None:
        try:
            self._latest, self._failure = self._fetch(), None
            self._renew_at = (time.time() + self._latest.expires_at) / 2
        except TokenError as error:
            self._failure, self._renew_at = error, time.time() + _RETRY_SECONDS
            # A failure at the start is the caller's to report.
            if self._latest and self._throttle.allows():
                log.warning("Cannot renew the token, and will keep trying. %s", error)


@dataclass(frozen=True)
class _Client:
    """What an OAuth server is asked with."""

    url: str
    id: str
    secret: SecretStr
    scope: str | None
    audience: str | None
    ca_file: Path | None


def kafka_tokens(settings: Settings) -> Tokens:
    """The tokens for `sasl_mechanism: OAUTHBEARER`."""
    return _msk_tokens(settings.msk_region) if settings.msk_region else oauth_tokens(settings)


def oauth_tokens(settings: Settings, scope: str | None = None) -> Tokens:
    """The tokens of `oauth_token_url`, for `oauth_scope` unless another is given."""
    url, client, secret = settings.oauth_token_url, settings.oauth_client_id, settings.oauth_client_secret
    assert url is not None and client is not None and secret is not None
    scope = scope or settings.oauth_scope
    return _oauth_tokens(_Client(url, client, secret, scope, settings.oauth_audience, settings.oauth_ca_file))


@cache
def _oauth_tokens(client: _Client) -> Tokens:
    if client.ca_file is not None and not client.ca_file.is_file():
        raise InputError(f"Cannot use oauth_ca_file ({client.ca_file}): no such file.")
    return Tokens(partial(_ask_server, client))


@cache
def _msk_tokens(region: str) -> Tokens:
    try:
        from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
    except ImportError:
        raise InputError(
            "msk_region needs Amazon's signer. Install indep-agent with its 'msk' extra."
        ) from None
    # The session's name is part of the principal, which MSK lets no connection change. On EKS, botocore would
    # put the time in the name, and so the name would differ with each token.
    if "AWS_WEB_IDENTITY_TOKEN_FILE" in os.environ:
        os.environ.setdefault("AWS_ROLE_SESSION_NAME", "indep-agent")
    return Tokens(partial(_sign, generate_auth_token, region))


def _ask_server(client: _Client) -> Token:
    """OAuth's client credentials grant. What the server says is not repeated, as it may echo the request."""
    import requests
    from requests.auth import HTTPBasicAuth

    asked_at, server = time.time(), f"The token server at {client.url.partition('?')[0]}"
    try:
        response = requests.post(
            client.url,
            {"grant_type": "client_credentials", "scope": client.scope, "audience": client.audience},
            auth=HTTPBasicAuth(client.id.encode(), client.secret.get_secret_value().encode()),
            headers={"Accept": "application/json"},
            verify=str(client.ca_file) if client.ca_file else True,
            timeout=_REQUEST_SECONDS,
            allow_redirects=False,
        )
    except requests.exceptions.SSLError:
        raise _Refused(f"{server} failed the TLS handshake. Check oauth_ca_file.") from None
    except (OSError, ValueError) as error:
        raise TokenError(
            f"{server} gave no answer ({type(error).__name__}). Check oauth_token_url."
        ) from None
    answer, status = _object_in(response.content), response.status_code
    if status in (400, 401, 403):
        code = re.fullmatch(
            r"(invalid|unauthorized|unsupported|access)_[a-z_]{1,20}", str(answer.get("error"))
        )
        raise _Refused(
            f"{server} refused the client {client.id!r} ({code[0] if code else f'HTTP {status}'}). "
            "Check oauth_client_id, oauth_client_secret, oauth_scope and oauth_audience."
        )
    text = answer.get("access_token")
    if status != 200 or not isinstance(text, str) or not BEARER_TOKEN.fullmatch(text):
        raise TokenError(f"{server} answered without a token (HTTP {status}). Check oauth_token_url.")
    return Token(text, _expiry(text, answer, asked_at))


def _expiry(text: str, answer: dict[str, Any], asked_at: float) -> float:
    """The earlier of what the server says and what a JWT says, which is what the broker goes by."""
    ends = []
    with suppress(LookupError, TypeError, ValueError, OverflowError):
        ends.append(asked_at + float(answer["expires_in"]))
    with suppress(LookupError, TypeError, ValueError, OverflowError):
        ends.append(float(_object_in(base64.urlsafe_b64decode(text.split(".")[1] + "=="))["exp"]))
    # One in the past comes from a clock that differs from ours.
    return min((end for end in ends if asked_at < end < math.inf), default=asked_at + _ASSUMED_SECONDS)


def _object_in(text: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(found := json.loads(text), dict):
            return found
    return {}


def _sign(generate: Callable[[str], tuple[str, int]], region: str) -> Token:
    try:
        text, expires_at = generate(region)
    except Exception as error:
        # Without credentials, the signer trips over a None. Other messages can quote a credential helper.
        cause = "none were found" if isinstance(error, AttributeError) else type(error).__name__
        raise _Refused(
            f"Cannot sign in to Amazon MSK with this machine's AWS credentials ({cause}). "
            "Check its role, AWS_PROFILE or AWS_ACCESS_KEY_ID."
        ) from None
    return Token(text, min(expires_at / 1000, time.time() + _SIGNED_SECONDS))
