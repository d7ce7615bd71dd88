"""What each service would be sent, and how delivery is retried. Nothing here leaves loopback."""

import json
import logging
import smtplib
import socket
import time
from contextlib import closing
from email import message_from_string, policy
from unittest import mock

import pytest
import requests
from pydantic import SecretStr

from indep_agent.errors import InputError
from indep_agent.incidents import courier as couriers
from indep_agent.incidents.courier import Courier
from indep_agent.incidents.targets import Undelivered, targets_of
from tests.support.incidents import incident
from tests.support.kafka import free_port
from tests.support.webhook import SECRET, webhook
from tests.support.workers import wait_for

MENTIONS = "<!channel> &lt;!here&gt; <@U123> @everyone <at>Ann</at> [safe](http://127.0.0.1/x) <b>bold</b>"
CHATS = {
    "slack": "slack://T0000000/B0000000/XXXXXXXXXXXXXXXXXXXXXXXX",
    "slack-blocks": "slack://T0000000/B0000000/XXXXXXXXXXXXXXXXXXXXXXXX?blocks=yes",
    "slack-native": "https://hooks.slack.com/services/T0000000/B0000000/XXXXXXXXXXXXXXXXXXXXXXXX",
    "teams": "workflows://teams.example.invalid:443/0a1b2c3d/signature",
}


def targets(*urls):
    return targets_of([SecretStr(url) for url in urls])


@pytest.fixture
def would_send(monkeypatch):
    """The bodies that the library would post. No socket can be opened."""
    bodies = []

    def answer(_, request, **__):
        bodies.append(json.loads(request.body))
        response = requests.Response()
        response.status_code, response._content = 200, b"ok"
        return response

    monkeypatch.setattr(requests.Session, "send", answer)
    for name in ("socket", "getaddrinfo"):
        monkeypatch.setattr(socket, name, mock.Mock(side_effect=AssertionError("the network is off limits")))
    return bodies


def test_a_plain_webhook_gets_the_record_itself():
    with webhook() as hook:
        targets(hook.url)[0].send(incident(message=MENTIONS))
    (taken,) = hook.taken
    assert (taken["id"], taken["status"], taken["columns"]) == ("0123abcd", "firing", ["a"])
    assert taken["message"] == MENTIONS


def test_an_apprise_url_gets_a_title_and_the_incidents_id():
    with webhook() as hook:
        targets(f"json://{hook.address}/{SECRET}")[0].send(incident())
    assert hook.taken[0]["title"] == "FIRING shop: a"
    assert "Incident 0123abcd" in hook.taken[0]["message"]


@pytest.mark.parametrize("url", CHATS.values(), ids=CHATS)
def test_a_value_cannot_mention_a_channel_or_hide_a_link(would_send, url):
    targets(url)[0].send(incident(message=f"Suspect {MENTIONS}", columns=("<!channel>",)))
    (body,) = would_send
    text = json.dumps(body, ensure_ascii=False)
    assert "Suspect" in text and "everyone" in text
    assert [mark for mark in ("<", "&lt;", "@", "](", "mention") if mark in text] == []


def test_pagerduty_opens_one_page_for_an_incident_and_closes_it(would_send):
    (target,) = targets("pagerduty://integrationkey@apikey")
    target.send(incident(message="long " * 1000))
    target.send(incident("resolved"))
    assert [(body["event_action"], body["dedup_key"]) for body in would_send] == [
        ("trigger", "0123abcd"),
        ("resolve", "0123abcd"),
    ]
    assert len(would_send[0]["payload"]["summary"]) <= 1024


def test_an_email_holds_the_values_as_text(would_send, monkeypatch):
    server = mock.MagicMock()
    server.sendmail.return_value = {}
    monkeypatch.setattr(smtplib, "SMTP", lambda *_, **__: server)
    url = "mailto://127.0.0.1:2525?from=monitor@example.invalid&to=oncall@example.invalid"
    targets(url)[0].send(incident(message=MENTIONS, columns=("a\r\nBcc: someone",)))
    _, recipients, text = server.sendmail.call_args.args
    mail = message_from_string(text, policy=policy.default)
    assert (recipients, mail["Bcc"]) == (["oncall@example.invalid"], None)
    assert mail["Subject"].startswith("FIRING shop: a")
    body = mail.get_body().get_content()
    assert "bold" in body and "<b>" not in body


@pytest.mark.parametrize("url", [SECRET, f"nosuch://{SECRET}", f"slack://{SECRET}!", f"http://[{SECRET}", ""])
def test_a_url_that_cannot_be_used_is_named_by_its_place(url, caplog, capsys):
    caplog.set_level(logging.DEBUG)
    with pytest.raises(InputError, match="URL number 2") as refusal:
        targets("http://127.0.0.1:1/", url)
    assert SECRET not in str(refusal.value) + caplog.text + capsys.readouterr().err


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_a_failure_never_shows_the_url(scheme, caplog, capsys):
    caplog.set_level(logging.DEBUG)
    with webhook() as hook:
        hook.status = 500
        for address in (hook.address, f"127.0.0.1:{free_port()}"):
            with pytest.raises(Undelivered) as failure:
                targets(f"{scheme}://{address}/{SECRET}")[0].send(incident())
            assert SECRET not in str(failure.value) + caplog.text + capsys.readouterr().err


def test_a_target_that_is_down_is_retried_in_order_and_holds_up_no_other():
    with webhook() as down, webhook() as up, closing(Courier(targets(down.url, up.url))) as courier:
        down.status = 503
        courier.add(courier.address(incident()) + courier.address(incident("resolved")))
        wait_for(lambda: len(up.taken) == 2 and down.attempts >= 2, "the first attempts")
        assert courier.failing == {"notify URL 1 (webhook)"}
        down.status = 200
        wait_for(lambda: not courier.undelivered() and not courier.failing, "the retry")
    assert [each["status"] for each in down.taken] == ["firing", "resolved"]


def test_what_waited_for_a_wrong_url_goes_to_the_corrected_one_only():
    with webhook() as kept, webhook() as corrected:
        earlier = [target.key for target in targets(kept.url, f"{corrected.url}-wrong")]
        with closing(Courier(targets(kept.url, corrected.url))) as courier:
            courier.resume([couriers.Notice(earlier[1], incident(), int(time.time()))], earlier)
            wait_for(lambda: not courier.undelivered(), "the delivery")
    assert (len(kept.taken), len(corrected.taken)) == (0, 1)


def test_an_incident_that_is_always_refused_blocks_no_other_and_is_given_up(monkeypatch):
    with webhook() as hook, closing(Courier(targets(hook.url))) as courier:
        hook.refuses = lambda message: message["id"] == "refused"
        courier.add(courier.address(incident(id="refused")) + courier.address(incident()))
        wait_for(lambda: len(courier.undelivered()) == 1, "the second incident")
        monkeypatch.setattr(couriers, "GIVE_UP_SECONDS", 0)
        wait_for(lambda: not courier.undelivered(), "it to give up")
    assert [each["id"] for each in hook.taken] == ["0123abcd"]
