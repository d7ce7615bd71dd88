"""One set of settings, in the terms of each client: librdkafka, aiokafka and the Schema Registry's."""

import ssl
from typing import Any

from pydantic import SecretStr

from indep_agent.errors import InputError
from indep_agent.settings import Settings

CLIENT_ID = "indep-agent"
_LONGEST_SOCKET_TIMEOUT = 300_000


def librdkafka_config(settings: Settings) -> dict[str, Any]:
    """The properties that every librdkafka client of a worker starts from."""
    protocols = ("SASL_PLAINTEXT", "SASL_SSL") if settings.sasl_mechanism else ("PLAINTEXT", "SSL")
    config: dict[str, Any] = {
        "bootstrap.servers": settings.broker,
        "client.id": CLIENT_ID,
        "security.protocol": protocols[settings.uses_tls],
        "sasl.mechanism": settings.sasl_mechanism,
        "sasl.username": settings.sasl_username,
        "sasl.password": reveal(settings.sasl_password),
        "reconnect.backoff.max.ms": 1000,
        # As for Faust's client. Each connection that the network has silently dropped costs this long.
        "socket.timeout.ms": min(3 * settings.session_timeout, _LONGEST_SOCKET_TIMEOUT),
        "socket.keepalive.enable": True,
        "socket.nagle.disable": True,
        "enable.metrics.push": False,
        # Its own log goes straight to standard error and repeats itself. What matters comes back as errors.
        "log_level": 7 if settings.log_level == "debug" else 0,
    }
    if settings.uses_tls:
        # Python's view of the system's authorities, so that both clients trust the same ones.
        system = ssl.get_default_verify_paths()
        authorities = settings.tls_ca_file or system.cafile or system.capath
        config |= {
            "ssl.ca.location": authorities and str(authorities),
            "ssl.certificate.location": settings.tls_cert_file and str(settings.tls_cert_file),
            "ssl.key.location": settings.tls_key_file and str(settings.tls_key_file),
            "ssl.key.password": reveal(settings.tls_key_password),
            "ssl.endpoint.identification.algorithm": "https" if settings.tls_verify_hostname else "none",
        }
    return {key: value for key, value in config.items() if value is not None}


def tls_context(settings: Settings) -> ssl.SSLContext | None:
    """The TLS context for aiokafka, or None without TLS. Its errors name the setting at fault."""
    if not settings.uses_tls:
        return None
    try:
        context = ssl.create_default_context(cafile=settings.tls_ca_file)
    except OSError as error:
        raise InputError(f"Cannot use tls_ca_file ({settings.tls_ca_file}): {_cause(error)}.") from None
    context.check_hostname = settings.tls_verify_hostname
    # From Python 3.13 on, this flag refuses private authorities that librdkafka and Java accept.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.tls_cert_file:
        try:
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = reveal(settings.tls_key_password) or ""
            context.load_cert_chain(settings.tls_cert_file, settings.tls_key_file, password)
        except OSError as error:
            raise InputError(
                f"Cannot use tls_cert_file ({settings.tls_cert_file}) with tls_key_file "
                f"({settings.tls_key_file}): {_cause(error)}. "
                "An encrypted key needs the right tls_key_password."
            ) from None
    return context


def registry_config(settings: Settings) -> dict[str, Any] | None:
    """The properties of the Schema Registry's client, or None if no registry is set."""
    if settings.registry_url is None:
        return None
    config: dict[str, Any] = {"url": settings.registry_url}
    if settings.registry_username is not None:
        config["basic.auth.user.info"] = f"{settings.registry_username}:{reveal(settings.registry_password)}"
    if settings.registry_ca_file is not None:
        if not settings.registry_ca_file.is_file():
            raise InputError(f"Cannot use registry_ca_file ({settings.registry_ca_file}): no such file.")
        config["ssl.ca.location"] = str(settings.registry_ca_file)
    return config


def reveal(secret: SecretStr | None) -> str | None:
    """A secret's text."""
    return None if secret is None else secret.get_secret_value()


def _cause(error: OSError) -> str:
    return "it does not load as PEM" if isinstance(error, ssl.SSLError) else str(error.strerror)
