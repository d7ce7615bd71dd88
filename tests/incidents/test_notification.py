"""What each service is sent, and how delivery is retried. Nothing here leaves loopback."""

import json
import logging
import smtplib
import time
from contextlib import closing
from email import message_from_string, policy
from email.utils import formatdate
from unittest import mock
from urllib.parse import parse_qs, urlsplit

import pytest
import requests

from indep_agent.errors import InputError
from indep_agent.incidents import attempts, services
from indep_agent.incidents import courier as couriers
from indep_agent.incidents.attempts import Undelivered
from indep_agent.incidents.courier import Courier
from indep_agent.incidents.targets import targets_of
from indep_agent.settings import load_settings
from tests.support.incidents import incident
from tests.support.kafka import free_port
from tests.support.mail import mail_server
from tests.support.webhook import SECRET, webhook
from tests.support.workers import wait_for

MENTIONS = "<!channel> &lt;!here&gt; <@U123> @everyone <at>Ann</at> [safe](http://127.0.0.1/x) <b>bold</b>"
CHATS = {
    "slack": "slack://T0000000/B0000000/XXXXXXXXXXXXXXXXXXXXXXXX",
    "slack-blocks": "slack://T0000000/B0000000/XXXXXXXXXXXXXXXXXXXXXXXX?blocks=yes",
    "slack-native": "https://hooks.slack.com/services/T0000000/B0000000/XXXXXXXXXXXXXXXXXXXXXXXX",
    "teams": "workflows://teams.example.invalid:443/0a1b2c3d/signature",
}

_INVOKE = "workflows/0a1b2c3d/triggers/manual/paths/invoke?sp=%2Ftriggers%2Fmanual%2Frun&sv=1.0&sig=S_g-n"
_POWER_PLATFORM = (
    "https://default0a.1b.environment.api.powerplatform.com:443/powerautomate/automations/direct"
)
# The forms of address that each service gives out, and the key under which it takes a message.
OWN_ADDRESSES = {
    "slack": (CHATS["slack-native"], "attachments"),
    "mattermost": ("https://chat.example.invalid/hooks/" + "a1" * 13, "text"),
    "teams": (f"{_POWER_PLATFORM}/{_INVOKE}&api-version=1", "attachments"),
    "teams-routed": (f"{_POWER_PLATFORM}/cu/08/{_INVOKE}&api-version=1", "attachments"),
    "teams-azure": (
        f"https://prod-05.westeurope.logic.azure.com:443/{_INVOKE}&api-version=2016-06-01",
        "attachments",
    ),
}


def targets(*urls):
    return targets_of(load_settings(notify=urls).notify)


@pytest.fixture
def service(monkeypatch):
    """A server on loopback that gets every request, whichever host it is for. `addresses` lists those."""
    send = requests.Session.send
    with webhook() as hook:
        hook.addresses = []

        def to_loopback(session, request, **options):
            hook.addresses.append(request.url)
            request.url = hook.url
            return send(session, request, **options | {"proxies": {}})

        monkeypatch.setattr(requests.Session, "send", to_loopback)
        yield hook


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
def test_a_value_cannot_mention_a_channel_or_hide_a_link(service, url):
    targets(url)[0].send(incident(message=f"Suspect {MENTIONS}", columns=("<!channel>",)))
    (body,) = service.taken
    text = json.dumps(body, ensure_ascii=False)
    assert "Suspect" in text and "everyone" in text
    assert [mark for mark in ("<", "&lt;", "@", "](", "mention") if mark in text] == []


def test_pagerduty_opens_one_page_for_an_incident_and_closes_it(service):
    (target,) = targets("pagerduty://integrationkey@apikey")
    target.send(incident(message="long " * 1000))
    target.send(incident("resolved"))
    assert [(body["event_action"], body["dedup_key"]) for body in service.taken] == [
        ("trigger", "0123abcd"),
        ("resolve", "0123abcd"),
    ]
    assert len(service.taken[0]["payload"]["summary"]) <= 1024


def test_an_email_holds_the_values_as_text(monkeypatch):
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


def test_a_refused_recipient_costs_the_others_no_copies_and_holds_up_no_end(monkeypatch):
    monkeypatch.setattr(couriers, "DOUBTFUL_PAUSES", (0.05,))
    with mail_server({"gone@example.invalid", "left@example.invalid"}) as mail:
        to = "to=ann@example.invalid,gone@example.invalid&cc=bob@example.invalid,left@example.invalid"
        with closing(Courier(targets(f"mailto://{mail.address}?from=m@example.invalid&{to}"))) as courier:
            courier.add(courier.address(incident()))
            wait_for(lambda: mail.refusals >= 6, "three attempts")
            courier.add(courier.address(incident("resolved", outcome="recovered")))
            wait_for(lambda: len(mail.taken) == 4 and len(courier.undelivered()) == 1, "the end")
            mail.refused.clear()
            wait_for(lambda: not courier.undelivered(), "the other two")
    heard = {
        name: [s.split()[0] for to, s in mail.taken if to.startswith(name)] for name in ("ann", "bob", "gone")
    }
    assert heard == {"ann": ["FIRING", "RESOLVED"], "bob": ["FIRING", "RESOLVED"], "gone": ["RESOLVED"]}


def test_a_slack_answer_that_takes_five_seconds_is_waited_for(service):
    service.delay = 5
    targets(CHATS["slack-native"])[0].send(incident())
    assert service.attempts == 1


@pytest.mark.parametrize("url", [*CHATS.values(), "pagerduty://key", OWN_ADDRESSES["mattermost"][0]])
@pytest.mark.parametrize(("status", "kind"), [(429, "down"), (503, "down"), (400, "refused")])
def test_each_service_s_status_and_retry_after_are_heard(service, url, status, kind):
    service.status, service.headers = status, {"Retry-After": "30"}
    with pytest.raises(Undelivered) as failure:
        targets(url)[0].send(incident())
    assert (failure.value.kind, failure.value.retry_after, service.attempts) == (kind, 30, 1)


@pytest.mark.parametrize(("url", "key"), OWN_ADDRESSES.values(), ids=OWN_ADDRESSES)
def test_the_address_that_a_service_gives_out_gets_that_service_s_message(service, url, key):
    targets(url)[0].send(incident())
    wanted, used = urlsplit(url), urlsplit(service.addresses[0])
    assert (used.scheme, used.hostname, used.port or 443, used.path) == (
        "https",
        wanted.hostname,
        443,
        wanted.path,
    )
    assert parse_qs(used.query) == parse_qs(wanted.query)
    assert "FIRING shop: a" in json.dumps(service.taken[0][key])


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_a_message_that_got_no_answer_is_not_repeated_at_once_and_its_end_goes_ahead(scheme, monkeypatch):
    for module in (attempts, services):
        monkeypatch.setattr(module, "ANSWER_SECONDS", 1)
    with webhook() as hook, closing(Courier(targets(f"{scheme}://{hook.address}/{SECRET}"))) as courier:
        hook.delay = 2
        courier.add(courier.address(incident()))
        wait_for(lambda: courier.failing, "the timeout")
        hook.delay = 0
        time.sleep(1)
        courier.add(courier.address(incident("resolved")))
        wait_for(lambda: not courier.undelivered(), "the end", seconds=10)
    assert hook.attempts == 2


def test_an_end_does_not_wait_behind_a_start_that_is_refused():
    with webhook() as hook, closing(Courier(targets(hook.url))) as courier:
        hook.refuses = lambda message: message["status"] == "firing"
        courier.add(courier.address(incident()) + courier.address(incident("resolved")))
        wait_for(lambda: not courier.undelivered(), "the end")
    assert [each["status"] for each in hook.taken] == ["resolved"]


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_retry_after_pauses_every_message_to_that_url(scheme):
    with webhook() as hook, closing(Courier(targets(f"{scheme}://{hook.address}/{SECRET}"))) as courier:
        hook.status, hook.headers, began = 429, {"Retry-After": "2"}, time.monotonic()
        courier.add(courier.address(incident()) + courier.address(incident(id="other")))
        wait_for(lambda: courier.failing, "the first attempt")
        hook.status = 200
        wait_for(lambda: hook.taken, "the second")
        assert time.monotonic() - began >= 2
        wait_for(lambda: not courier.undelivered(), "both")
    assert hook.attempts == 3


@pytest.mark.parametrize(("header", "seconds"), [("in 90", 90), ("9" * 400, 3600), ("-5", 0), ("soon", 0)])
def test_retry_after_may_be_a_date_or_nonsense(header, seconds):
    answer = requests.Response()
    answer.status_code = 503
    answer.headers["Retry-After"] = formatdate(time.time() + 90, usegmt=True) if header == "in 90" else header
    assert attempts.failure_of(answer).retry_after == pytest.approx(seconds, abs=5)


@pytest.mark.parametrize(
    ("url", "host"),
    [
        ("pagerduty://R0uTingKey", "events.pagerduty.com"),
        ("pagerduty://R0uTingKey?region=eu", "events.eu.pagerduty.com"),
        ("https://events.pagerduty.com/v2/enqueue?routing_key=R0uTingKey", "events.pagerduty.com"),
        ("https://events.eu.pagerduty.com/integration/R0uTingKey/enqueue", "events.eu.pagerduty.com"),
    ],
)
def test_pagerduty_needs_only_its_integration_key(service, url, host):
    long = {"message": "long " * 999, "columns": ("c" * 999,), "id": "f" * 32, "affected": 10**12}
    targets(url)[0].send(incident(url="https://page.example.invalid/#incident=1", **long))
    (body,) = service.taken
    assert (service.addresses[0], body["routing_key"]) == (f"https://{host}/v2/enqueue", "R0uTingKey")
    assert body["links"] == [{"href": "https://page.example.invalid/#incident=1"}]
    assert len(body["payload"]["summary"]) <= 1024


def test_pagerdutys_address_without_a_key_is_refused_with_the_cure():
    with pytest.raises(InputError, match=r"URL number 1 .* pagerduty://INTEGRATION_KEY"):
        targets("https://events.pagerduty.com/v2/enqueue")


def test_the_severity_is_the_labels_or_else_the_urls_or_else_error(service):
    plain, written = targets("pagerduty://key", "pagerduty://key?severity=warning")
    for target, labels in [(written, {"severity": "critical"}), (written, {}), (plain, {"severity": "p1"})]:
        target.send(incident(labels=labels))
    assert [body["payload"]["severity"] for body in service.taken] == ["critical", "warning", "error"]


def test_a_mattermost_address_gets_text_with_the_link_and_the_count():
    path = "/chat/hooks/" + "a1" * 13
    with webhook() as hook:
        event = incident(url="https://page.example.invalid/#incident=0123abcd", affected=1234)
        targets(f"http://{hook.address}{path}")[0].send(event)
        targets(f"http://{hook.address}/hooks/incidents")[0].send(event)
    chat, plain = hook.taken
    assert (hook.paths[0], plain["id"]) == (path, event.id)
    assert all(part in chat["text"] for part in ("FIRING shop: a", "About 1,234 records", event.url))


@pytest.mark.parametrize("outcome", ["recovered", "accepted", "expired", "removed"])
def test_a_title_says_how_it_ended_and_resolved_only_if_the_data_recovered(service, outcome):
    targets("json://127.0.0.1:1/")[0].send(incident("resolved", outcome=outcome))
    title = service.taken[0]["title"]
    assert (outcome in title, "RESOLVED" in title) == (True, outcome == "recovered")


def test_each_url_gets_the_incidents_that_it_matches_once():
    pay, risk = {"team": "pay", "tier": "1"}, {"team": "risk"}
    entries = [
        "http://127.0.0.1:1/all",
        {"url": "http://127.0.0.1:1/pay", "match": {"team": "pay", "tier": 1}},
        {"url": "http://127.0.0.1:1/risk", "match": risk},
        {"url": "http://127.0.0.1:1/risk", "match": {"team": "fraud"}},
    ]
    keys = [target.key for target in targets(*entries)]
    with closing(Courier(targets(*entries))) as courier:

        def told(*audiences):
            return [keys.index(notice.target) for notice in courier.address(incident(), *audiences)]

        assert (told([pay]), told([{"team": "pay"}]), told([{"team": "fraud"}, risk])) == (
            [0, 1],
            [0],
            [0, 2],
        )
        assert (told([risk], [pay]), told([])) == ([2], [])


def test_held_incidents_that_are_over_become_one_summary_and_the_rest_go_as_they_are():
    with webhook() as hook, closing(Courier(targets(hook.url))) as courier:
        events = [incident("resolved", id="told before"), incident(id="still firing")]
        for name in "xyz":
            events += [incident(id=name), incident("resolved", id=name, columns=(name,), outcome="recovered")]
        courier.add([notice for event in events for notice in courier.address(event)], hold=True)
        time.sleep(0.2)
        assert (hook.attempts, len(courier.undelivered())) == (0, 8)
        courier.release()
        wait_for(lambda: not courier.undelivered(), "the delivery")
    *others, summary = hook.taken
    assert [each["id"] for each in others] == ["told before", "still firing"]
    assert (summary["status"], summary["summarises"]) == ("resolved", ["x", "y", "z"])
    assert summary["message"].startswith("3 incidents began and ended")
