"""Where a worker runs: a YAML file, then INDEP_* variables, then flags, each overriding the one before."""

import json
import os
import re
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, ValidationInfo, field_validator, model_validator

from indep_agent.errors import InputError
from indep_agent.incidents.notify_entry import NotifyEntry
from indep_agent.schema import Duration, Section, Size, read_yaml, validate
from indep_agent.units import DAY, MIB, SECOND, format_size

ENVIRONMENT_PREFIX = "INDEP_"
MIN_MEMORY_LIMIT = 384 * MIB

_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(:(?P<port>\d{1,5}))?")
# Visible ASCII: anything else could break out of an HTTP header or a SASL message.
BEARER_TOKEN = re.compile(r"[!-~]+")
_PAGE_ADDRESS = re.compile(r"https?://[^\s/?#@<>]+(/[^\s?#<>]*)?")
_NEXT_PAIR = re.compile(r"[,\s]+(?=[\w.]+=)")
_OAUTH_CLIENT = ("oauth_token_url", "oauth_client_id", "oauth_client_secret")


class Settings(Section):
    """A worker's settings. Each key has one variable: `sasl_password` is INDEP_SASL_PASSWORD."""

    broker: str = "127.0.0.1:9092"
    connect_timeout: Duration = Field(10 * SECOND, gt=0)

    tls: bool | None = None
    tls_ca_file: Path | None = None
    tls_cert_file: Path | None = None
    tls_key_file: Path | None = None
    tls_key_password: SecretStr | None = None
    tls_verify_hostname: bool = True

    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"] | None = None
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None

    oauth_token_url: str | None = None
    oauth_client_id: str | None = None
    oauth_client_secret: SecretStr | None = None
    oauth_scope: str | None = None
    oauth_audience: str | None = None
    oauth_ca_file: Path | None = None
    oauth_extensions: dict[str, str] = Field(default_factory=dict)
    msk_region: str | None = Field(None, pattern=r"^[a-z0-9-]+$")

    # Further properties of the clients. streaming/kafka/properties.py checks them.
    kafka: dict[str, str] = Field(default_factory=dict)

    registry_url: str | None = None
    registry_username: str | None = None
    registry_password: SecretStr | None = None
    registry_token: SecretStr | None = None
    registry_oauth: bool = False
    registry_oauth_scope: str | None = None
    registry_cluster: str | None = None
    registry_ca_file: Path | None = None
    registry_cert_file: Path | None = None
    registry_key_file: Path | None = None
    registry_key_password: SecretStr | None = None

    store: Literal["memory", "rocksdb"] = "memory"
    state_dir: Path = Path("indep-agent-state")
    checkpoint_every: Duration = Field(5 * SECOND, ge=100)
    session_timeout: Duration = Field(10 * SECOND, ge=SECOND)
    stall_timeout: Duration = Field(120 * SECOND, ge=SECOND)
    memory_limit: Size | None = None

    # These three apply when a worker creates the topology's topics.
    shards: int = Field(8, ge=1, le=1000)
    replication_factor: int | None = Field(None, ge=1)
    updates_retention: Duration = Field(3 * DAY, ge=SECOND)

    notify: tuple[NotifyEntry, ...] = ()
    public_url: str | None = None

    host: str = "127.0.0.1"
    port: int = Field(6066, ge=0, le=65535)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"

    @property
    def uses_tls(self) -> bool:
        """Whether to use TLS: as `tls` says, or else if a TLS file is given or the cluster is MSK."""
        implied = bool(self.tls_ca_file or self.tls_cert_file or self.msk_region)
        return self.tls if self.tls is not None else implied

    @field_validator("broker", mode="before")
    @classmethod
    def _addresses(cls, written: object) -> str:
        listed = written if isinstance(written, list) else str(written).split(",")
        addresses = [_ADDRESS.fullmatch(str(address).strip()) for address in listed]
        if not addresses or not all(match and 0 < int(match["port"] or 1) < 65536 for match in addresses):
            raise InputError("write it as HOST:PORT, with commas between several and no scheme in front.")
        return ",".join(f"{match['host']}:{match['port'] or 9092}" for match in addresses if match)

    @field_validator(
        "tls_key_password",
        "sasl_password",
        "oauth_client_secret",
        "registry_password",
        "registry_token",
        "registry_key_password",
        mode="before",
    )
    @classmethod
    def _digits_are_text(cls, written: object) -> object:
        return str(written) if type(written) is int else written

    @field_validator("sasl_mechanism", mode="before")
    @classmethod
    def _upper_case(cls, written: object) -> object:
        return written.upper() if isinstance(written, str) else written

    @field_validator("store", "log_level", "log_format", mode="before")
    @classmethod
    def _lower_case(cls, written: object) -> object:
        return written.lower() if isinstance(written, str) else written

    @field_validator("notify", mode="before")
    @classmethod
    def _one_or_several(cls, written: object) -> object:
        """A variable holds several with spaces between, or as a JSON list. A URL may have commas."""
        if isinstance(written, str):
            try:
                written = json.loads(written)
            except ValueError:
                written = written.split()
        return [written] if isinstance(written, dict) else written

    @field_validator("public_url")
    @classmethod
    def _address_of_a_page(cls, url: str | None) -> str | None:
        if url is not None and not (_PAGE_ADDRESS.fullmatch(url) and url.isprintable()):
            raise InputError("give the page's http(s):// address, without credentials, a '?' or a '#'.")
        return url

    @field_validator("kafka", "oauth_extensions", mode="before")
    @classmethod
    def _names_and_values(cls, written: object) -> object:
        """A variable holds them as `a=1 b=2`, or as a JSON object."""
        if isinstance(written, str):
            try:
                written = json.loads(written)
            except ValueError:
                pairs = [pair.partition("=") for pair in _NEXT_PAIR.split(written.strip())]
                written = {name: value for name, _, value in pairs} if "=" in pairs[0] else written
        if not isinstance(written, dict):
            raise InputError("write it as a mapping, or in a variable as NAME=VALUE with spaces between.")
        return {name: str(value).lower() if type(value) is bool else value for name, value in written.items()}

    @field_validator("oauth_extensions")
    @classmethod
    def _fit_for_sasl(cls, extensions: dict[str, str]) -> dict[str, str]:
        for name, value in extensions.items():
            if name == "auth" or not re.fullmatch("[A-Za-z]+", name) or not re.fullmatch("[ -~]+", value):
                raise InputError(
                    "a name takes only letters and is not 'auth', and a value takes plain ASCII."
                )
        return extensions

    @field_validator("registry_token")
    @classmethod
    def _fit_for_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        """One that was read from a file often ends in a line break."""
        if token is not None and not BEARER_TOKEN.fullmatch(token.get_secret_value().strip()):
            raise InputError("give the token alone, without 'Bearer' or spaces.")
        return token and SecretStr(token.get_secret_value().strip())

    @field_validator("memory_limit")
    @classmethod
    def _room_for_a_worker(cls, limit: int | None) -> int | None:
        if limit is not None and limit < MIN_MEMORY_LIMIT:
            raise InputError(f"a worker needs at least {format_size(MIN_MEMORY_LIMIT)}.")
        return limit

    @field_validator("registry_url", "oauth_token_url")
    @classmethod
    def _http_without_secrets(cls, url: str | None, info: ValidationInfo) -> str | None:
        if url is not None and not url.startswith(("http://", "https://")):
            raise InputError("must start with http:// or https://.")
        if url is not None and "@" in url:
            is_registry = info.field_name == "registry_url"
            keys = ("registry_username", "registry_password") if is_registry else _OAUTH_CLIENT[1:]
            raise InputError(f"move the credentials to {' and '.join(keys)}.")
        return url

    @model_validator(mode="after")
    def _complete(self) -> Self:
        by_token = self.sasl_mechanism == "OAUTHBEARER"
        for keys in (
            () if by_token else ("sasl_mechanism", "sasl_username", "sasl_password"),
            _OAUTH_CLIENT,
            ("registry_cert_file", "registry_key_file"),
            ("tls_cert_file", "tls_key_file"),
            ("registry_username", "registry_password"),
        ):
            absent = [key for key in keys if getattr(self, key) is None]
            if 0 < len(absent) < len(keys):
                raise InputError(f"{', '.join(keys)} go together. Set {' and '.join(absent)} too.")
        return self

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        by_token = self.sasl_mechanism == "OAUTHBEARER"
        if by_token and (self.sasl_username or self.sasl_password):
            raise InputError(
                "OAUTHBEARER takes oauth_client_id and oauth_client_secret, not a sasl_username."
            )
        if by_token and not (self.oauth_token_url or self.msk_region):
            raise InputError(f"OAUTHBEARER needs {', '.join(_OAUTH_CLIENT)}, or msk_region for Amazon MSK.")
        if self.msk_region and not by_token:
            raise InputError("msk_region needs 'sasl_mechanism: OAUTHBEARER'.")
        if self.oauth_token_url and not self.registry_oauth and (self.msk_region or not by_token):
            raise InputError(
                "oauth_token_url needs registry_oauth, or 'sasl_mechanism: OAUTHBEARER' without msk_region."
            )
        if self.registry_oauth and not self.oauth_token_url:
            raise InputError(f"registry_oauth needs {', '.join(_OAUTH_CLIENT)}.")
        ways = [
            key for key in ("registry_username", "registry_token", "registry_oauth") if getattr(self, key)
        ]
        if len(ways) > 1:
            raise InputError(f"Set only one of {' and '.join(ways)}.")
        return self


def load_settings(path: Path | None = None, **flags: object) -> Settings:
    """Read and check the settings. A flag that is None and a variable that is empty count as not given."""
    written = (read_yaml(path) if path else None) or {}
    if not isinstance(written, dict):
        raise InputError(f"{path}: expected a mapping, such as 'broker: kafka:9092'.")
    # Unknown variables are let be: Kubernetes adds INDEP_AGENT_PORT and the like for a Service.
    variables = {key: os.environ.get(ENVIRONMENT_PREFIX + key.upper()) for key in Settings.model_fields}
    written |= {key: value for key, value in variables.items() if value}
    written |= {key: value for key, value in flags.items() if value is not None}
    return validate(Settings, written, f"settings ({path or 'flags'} and INDEP_* variables)")
