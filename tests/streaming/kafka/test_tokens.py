"""Tokens from a server on loopback, and from MSK's signer with made-up keys."""

import asyncio
import base64
import hashlib
import hmac
import os
import socket
import sys
import time
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import pytest

from indep_agent.errors import InputError
from indep_agent.settings import Settings
from indep_agent.streaming.fold.faust_app import _faust_settings
from indep_agent.streaming.kafka import tokens
from indep_agent.streaming.kafka.clients import librdkafka_config
from indep_agent.streaming.kafka.tokens import TokenError, kafka_tokens
from tests.support.credentials import PASSWORD, make_certificates, server_context, token_server
from tests.support.kafka import free_port

KEY_ID, KEY = "MADEUPKEYID", "made-up-secret-key"


def settings_for(server, **more):
    return Settings(sasl_mechanism="OAUTHBEARER", **server.settings() | more)


@pytest.fixture
def server():
    with token_server(lifetime=100) as running:
        yield running


@pytest.fixture
def clock(monkeypatch):
    """Seconds to add to the time that the tokens go by."""
    ahead = SimpleNamespace(seconds=0)
    shifted = SimpleNamespace(
        time=lambda: time.time() + ahead.seconds, monotonic=time.monotonic, sleep=time.sleep
    )
    monkeypatch.setattr(tokens, "time", shifted)
    return ahead


def test_clients_share_a_token_for_half_its_life(server, clock):
    settings = settings_for(server, oauth_scope="read write")
    first = kafka_tokens(settings).current()
    clock.seconds = 45
    assert librdkafka_config(settings)["oauth_cb"](None)[:2] == (first.text, server.issued[first.text])
    assert server.forms == [{"grant_type": "client_credentials", "scope": "read write"}]
    clock.seconds = 55
    assert kafka_tokens(settings).current().text != first.text
    assert first.text not in repr(first)


def test_a_token_serves_through_an_outage_until_it_expires(server, clock):
    source = kafka_tokens(settings_for(server))
    first = source.current()
    server.instead, clock.seconds = (503, {}), 90
    assert source.current() == source.current() == first
    assert len(server.forms) == 2, "a failure is not retried at once"
    clock.seconds = 101
    with pytest.raises(TokenError, match="HTTP 503"):
        source.current()
    server.instead, clock.seconds = None, 103
    assert source.current() != first


@pytest.mark.parametrize(
    ("said", "seconds"),
    [({"expires_in": 60}, 60), ({"expires_in": "60"}, 60), ({"expires_in": "soon"}, 300), ({}, 300)],
)
def test_the_life_of_an_opaque_token(server, said, seconds):
    server.instead = 200, {"access_token": "a.b.c", **said}
    token = kafka_tokens(settings_for(server)).current()
    assert token.expires_at - time.time() == pytest.approx(seconds, abs=10)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, r"refused the client 'ada' \(invalid_client\)"),
        ((400, {"error": "wrong-horse"}), r"refused the client 'ada' \(HTTP 400\)"),
        ((200, "wrong-horse"), "without a token"),
        ((200, {"access_token": "wrong-horse\x01auth=x"}), "without a token"),
        ((302, {}), "HTTP 302"),
    ],
)
def test_a_failure_is_named_without_the_secret(server, answer, message):
    server.instead = answer
    with pytest.raises(TokenError, match=message) as raised:
        kafka_tokens(settings_for(server, oauth_client_secret="wrong-horse")).first(0)
    assert "horse" not in str(raised.value)


def test_an_absent_server_is_named_without_its_query(server):
    url = f"http://127.0.0.1:{free_port()}/token"
    with pytest.raises(TokenError, match=f"{url} gave no answer"):
        kafka_tokens(settings_for(server, oauth_token_url=f"{url}?key={PASSWORD}")).first(0)


def test_the_servers_certificate_is_checked(tmp_path):
    make_certificates(tmp_path)
    with token_server(tls=server_context(tmp_path)) as server:
        with pytest.raises(TokenError, match="oauth_ca_file"):
            kafka_tokens(settings_for(server, oauth_ca_file=tmp_path / "stranger.pem")).current()
        assert not server.forms
        assert server.is_good(
            kafka_tokens(settings_for(server, oauth_ca_file=tmp_path / "ca.pem")).current().text
        )


@pytest.fixture
def msk(monkeypatch, tmp_path):
    """Settings for MSK, in a process that has only made-up keys and can reach no address."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    variables = {"ACCESS_KEY_ID": KEY_ID, "SECRET_ACCESS_KEY": KEY, "EC2_METADATA_DISABLED": "true"}
    variables |= dict.fromkeys(("CONFIG_FILE", "SHARED_CREDENTIALS_FILE"), str(tmp_path / "absent"))
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    for owner, name in ((socket.socket, "connect"), (socket, "getaddrinfo")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("It tried to use the network."))
    tokens._msk_tokens.cache_clear()
    yield Settings(sasl_mechanism="OAUTHBEARER", msk_region="eu-west-1")
    tokens._msk_tokens.cache_clear()


def signature_of(host, query):
    """AWS Signature Version 4, from its specification."""
    signed = urlencode(sorted(query.items()), quote_via=quote)
    request = f"GET\n/\n{signed}\nhost:{host}\n\nhost\n{hashlib.sha256().hexdigest()}"
    scope = query["X-Amz-Credential"].partition("/")[2]
    text = f"AWS4-HMAC-SHA256\n{query['X-Amz-Date']}\n{scope}\n{hashlib.sha256(request.encode()).hexdigest()}"
    key = f"AWS4{KEY}".encode()
    for part in (*scope.split("/"), text):
        key = hmac.digest(key, part.encode(), "sha256")
    return key.hex()


def test_both_clients_get_a_token_that_is_signed_for_msk(msk):
    config, credentials = librdkafka_config(msk), _faust_settings(msk)["broker_credentials"]
    token, expires_at, *_ = config["oauth_cb"](None)
    assert asyncio.run(credentials.oauth_cb.token()) == token
    assert config["security.protocol"] == credentials.protocol.value == "SASL_SSL"
    assert time.time() < expires_at <= time.time() + 900

    url = urlsplit(base64.urlsafe_b64decode(token + "==").decode())
    query = dict(parse_qsl(url.query))
    signature, _ = query.pop("X-Amz-Signature"), query.pop("User-Agent")
    assert (url.netloc, query["Action"]) == ("kafka.eu-west-1.amazonaws.com", "kafka-cluster:Connect")
    assert query["X-Amz-Credential"].startswith(KEY_ID)
    assert signature == signature_of(url.netloc, query)


@pytest.mark.parametrize("chosen", [None, "mine"])
def test_every_token_on_eks_has_the_same_role_session_name(msk, monkeypatch, tmp_path, chosen):
    (tmp_path / "identity").write_text("made-up")
    variables = {
        "WEB_IDENTITY_TOKEN_FILE": str(tmp_path / "identity"),
        "ROLE_ARN": "arn:aws:iam::123456789012:role/r",
    }
    monkeypatch.setattr(os, "environ", {name: own for name, own in os.environ.items() if "_KEY" not in name})
    os.environ |= {f"AWS_{name}": own for name, own in variables.items()}
    os.environ |= {"AWS_ROLE_SESSION_NAME": chosen} if chosen else {}
    names = []

    def assume_role(_, operation, request):
        """Stands in for every call to AWS."""
        assert operation == "AssumeRoleWithWebIdentity"
        names.append(request["RoleSessionName"])
        keys = {"AccessKeyId": KEY_ID, "SecretAccessKey": KEY, "SessionToken": "made-up"}
        return {"Credentials": keys | {"Expiration": "2100-01-01T00:00:00Z"}}

    monkeypatch.setattr("botocore.client.BaseClient._make_api_call", assume_role)
    for _ in range(2):
        kafka_tokens(msk)._fetch()
    assert names == [chosen or "indep-agent"] * 2


def test_a_signer_that_fails_or_is_absent_is_named(msk, monkeypatch):
    def fail(region):
        raise RuntimeError(KEY)

    signer = "aws_msk_iam_sasl_signer.MSKAuthTokenProvider"
    monkeypatch.setitem(sys.modules, signer, None)
    with pytest.raises(InputError, match="'msk' extra"):
        kafka_tokens(msk)
    monkeypatch.setitem(sys.modules, signer, SimpleNamespace(generate_auth_token=fail))
    with pytest.raises(TokenError, match="AWS credentials") as raised:
        kafka_tokens(msk).first(60)
    assert KEY not in str(raised.value)
