"""Where a worker runs: a YAML file, then INDEP_* variables, then flags, each overriding the one before."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from indep_agent.errors import InputError
from indep_agent.schema import Duration, Section, Size, read_yaml, validate
from indep_agent.units import DAY, MIB, SECOND, format_size

ENVIRONMENT_PREFIX = "INDEP_"
MIN_MEMORY_LIMIT = 384 * MIB

_ADDRESS = re.compile(r"(?P<host>[\w.-]+|\[[0-9A-Fa-f:.]+\])(:(?P<port>\d{1,5}))?")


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

    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] | None = None
    sasl_username: str | None = None
    sasl_password: SecretStr | None = None

    registry_url: str | None = None
    registry_username: str | None = None
    registry_password: SecretStr | None = None
    registry_ca_file: Path | None = None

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

    notify: tuple[SecretStr, ...] = ()

    host: str = "127.0.0.1"
    port: int = Field(6066, ge=0, le=65535)
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["text", "json"] = "text"

    @property
    def uses_tls(self) -> bool:
        """Whether to use TLS: as `tls` says, or else if a TLS file is given."""
        return self.tls if self.tls is not None else bool(self.tls_ca_file or self.tls_cert_file)

    @field_validator("broker", mode="before")
    @classmethod
    def _addresses(cls, written: object) -> str:
        listed = written if isinstance(written, list) else str(written).split(",")
        addresses = [_ADDRESS.fullmatch(str(address).strip()) for address in listed]
        if not addresses or not all(match and 0 < int(match["port"] or 1) < 65536 for match in addresses):
            raise InputError("write it as HOST:PORT, with commas between several and no scheme in front.")
        return ",".join(f"{match['host']}:{match['port'] or 9092}" for match in addresses if match)

    @field_validator("tls_key_password", "sasl_password", "registry_password", mode="before")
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
        if not isinstance(written, str):
            return written
        with suppress(ValueError):
            return json.loads(written)
        return written.split()

    @field_validator("memory_limit")
    @classmethod
    def _room_for_a_worker(cls, limit: int | None) -> int | None:
        if limit is not None and limit < MIN_MEMORY_LIMIT:
            raise InputError(f"a worker needs at least {format_size(MIN_MEMORY_LIMIT)}.")
        return limit

    @field_validator("registry_url")
    @classmethod
    def _http_without_secrets(cls, url: str | None) -> str | None:
        if url is not None and not url.startswith(("http://", "https://")):
            raise InputError("must start with http:// or https://.")
        if url is not None and "@" in url:
            raise InputError("move the credentials to registry_username and registry_password.")
        return url

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for keys in (
            ("sasl_mechanism", "sasl_username", "sasl_password"),
            ("tls_cert_file", "tls_key_file"),
            ("registry_username", "registry_password"),
        ):
            absent = [key for key in keys if getattr(self, key) is None]
            if 0 < len(absent) < len(keys):
                raise InputError(f"{', '.join(keys)} go together. Set {' and '.join(absent)} too.")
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
