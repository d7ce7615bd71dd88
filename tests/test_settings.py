import json
import logging
import re
from pathlib import Path

import pytest

from indep_agent.errors import InputError
from indep_agent.settings import Settings, load_settings
from indep_agent.streaming.logs import _Formatter

ROOT = Path(__file__).parents[1]


def test_variables_override_the_file_and_flags_override_both(tmp_path, monkeypatch):
    path = tmp_path / "settings.yaml"
    path.write_text("broker: file\nport: 1\nshards: 1\n")
    for name, value in {"BROKER": "variable:1", "PORT": "2", "SHARDS": "", "AGENT_PORT": "tcp://x"}.items():
        monkeypatch.setenv(f"INDEP_{name}", value)
    settings = load_settings(path, broker="a, [::1]:5", port=None)
    assert (settings.broker, settings.port, settings.shards) == ("a:9092,[::1]:5", 2, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sasl_pasword: hunter2", "Did you mean 'sasl_password'?"),
        ("sasl_password: hunter2", "Set sasl_mechanism and sasl_username too"),
        ("broker: kafka://ada:hunter2@host:9092", "HOST:PORT"),
        ("broker: host:99999", "HOST:PORT"),
        ("registry_url: https://ada:hunter2@registry", "registry_password"),
        ("sasl_password: [hunter2]", "sasl_password"),
        ("sasl_mechanism: oauthbearer", "needs oauth_token_url"),
        ("{sasl_mechanism: oauthbearer, msk_region: a, sasl_password: hunter2}", "takes oauth_client_id"),
        ("oauth_client_secret: hunter2", "Set oauth_token_url and oauth_client_id too"),
        ("oauth_token_url: https://ada:hunter2@login", "oauth_client_secret"),
        ("{oauth_token_url: 'https://a', oauth_client_id: a, oauth_client_secret: hunter2}", "OAUTHBEARER"),
        ("oauth_extensions: {auth: hunter2}", "not 'auth'"),
        ("msk_region: eu-west-1", "OAUTHBEARER"),
        ("registry_token: Bearer hunter2", "the token alone"),
        ("{registry_token: hunter2, registry_username: a, registry_password: hunter2}", "only one of"),
        ("registry_oauth: true", "needs oauth_token_url"),
        ("registry_cert_file: a.pem", "Set registry_key_file too"),
        ("kafka: hunter2", "NAME=VALUE"),
        ("- hunter2", "expected a mapping"),
        ("checkpoint_every: 5", "not a duration"),
    ],
)
def test_a_mistake_is_named_and_no_secret_is_repeated(tmp_path, text, message):
    (tmp_path / "settings.yaml").write_text(text)
    with pytest.raises(InputError, match=re.escape(message)) as raised:
        load_settings(tmp_path / "settings.yaml")
    assert "hunter2" not in str(raised.value)


def test_a_password_of_digits_stays_as_written_and_out_of_repr(tmp_path):
    (tmp_path / "settings.yaml").write_text("sasl_mechanism: plain\nsasl_username: 7\nsasl_password: 12345")
    settings = load_settings(tmp_path / "settings.yaml")
    assert settings.sasl_password.get_secret_value() == "12345"
    assert "12345" not in repr(settings)


def test_the_example_file_holds_the_defaults_and_the_docs_every_key():
    assert load_settings(ROOT / "config" / "settings.yaml") == Settings()
    page = (ROOT / "docs" / "settings.md").read_text()
    assert [key for key in Settings.model_fields if f"`{key}`" not in page] == []


def test_text_from_a_record_cannot_forge_a_log_line():
    record = logging.makeLogRecord({"msg": "saw %s here", "args": ("a\nb\x1b[2J",), "levelname": "INFO"})
    assert _Formatter(as_json=False).format(record).endswith(r"saw a\nb\x1b[2J here")
    assert json.loads(_Formatter(as_json=True).format(record))["message"] == "saw a\nb\x1b[2J here"


def test_the_log_spells_out_direction_characters_in_a_message_and_its_traceback():
    text = "a\u202eb\u2066c\x1b[2J"
    entry = logging.LogRecord("x", logging.ERROR, "", 0, text, (), (ValueError, ValueError(text), None))
    for as_json in (False, True):
        written = _Formatter(as_json).format(entry)
        assert written.isascii() and "\x1b" not in written and written.count("u202e") == 2


def test_notify_takes_urls_and_entries_with_match_and_shows_neither(monkeypatch):
    monkeypatch.setenv(
        "INDEP_NOTIFY", '["http://a/hunter2", {"url": "http://b/hunter2", "match": {"tier": 1}}]'
    )
    settings = load_settings()
    assert [entry.match for entry in settings.notify] == [(), (("tier", "1"),)]
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    "url", ["page.example.com", "https://ada:hunter2@page", "https://page/#x", "http://a b"]
)
def test_a_public_url_that_makes_no_link_is_refused(url):
    with pytest.raises(InputError, match="public_url") as refusal:
        load_settings(public_url=url)
    assert "hunter2" not in str(refusal.value)
