"""Secured listeners on Apache Kafka. Each test needs both clients, since a count has passed through both."""

import json
import re
import time
from types import SimpleNamespace

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from indep_agent.settings import Settings
from indep_agent.streaming.kafka.cluster import Cluster, ClusterError
from tests.support import kafka
from tests.support.command import ROOT, run_command
from tests.support.credentials import (
    AUDIENCE,
    ISSUER,
    PASSWORD,
    in_directory,
    make_certificates,
    public_keys,
    token_server,
)
from tests.support.incidents import orders
from tests.support.kafka import Kafka, require_kafka
from tests.support.webhook import webhook
from tests.support.workers import Deployment

pytestmark = pytest.mark.slow

PAIR = {"monitors": {"pair": {"columns": ["a", "b"]}}}


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    require_kafka()
    files = tmp_path_factory.mktemp("secured")
    make_certificates(files)
    modules = "org.apache.kafka.common.security"
    plain = f'{modules}.plain.PlainLoginModule required user_ada="{PASSWORD}";'
    scram = f"{modules}.scram.ScramLoginModule required;"
    bearer, keys = "listener.name.sasl_ssl.oauthbearer", files / "keys.json"
    classes = f"{modules}.oauthbearer.OAuthBearer"
    keys.write_text(public_keys())
    system = {"org.apache.kafka.sasl.oauthbearer.allowed.urls": keys.as_uri()}
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": files / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": files / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
        "listener.name.sasl_ssl.sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
        f"{bearer}.sasl.jaas.config": f"{classes}LoginModule required;",
        f"{bearer}.sasl.server.callback.handler.class": f"{classes}ValidatorCallbackHandler",
        # Without this, a connection outlives its token.
        f"{bearer}.connections.max.reauth.ms": 3_600_000,
        "sasl.oauthbearer.jwks.endpoint.url": keys.as_uri(),
        "sasl.oauthbearer.expected.audience": AUDIENCE,
        "sasl.oauthbearer.expected.issuer": ISSUER,
        "sasl.oauthbearer.clock.skew.seconds": 0,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS;User:ada;User:CN=client",
    }
    for listener in ("sasl_ssl", "sasl_plaintext"):
        for mechanism, module in (("plain", plain), ("scram-sha-256", scram), ("scram-sha-512", scram)):
            properties[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = module
    listeners = {"SSL": "SSL", "MUTUAL": "SSL", "SASL_SSL": "SASL_SSL", "SASL_PLAINTEXT": "SASL_PLAINTEXT"}
    users = [f"SCRAM-SHA-{bits}=[name=ada,password={PASSWORD}]" for bits in (256, 512)]
    with Kafka(
        files / "kafka", listeners=listeners, properties=properties, scram=users, system=system
    ) as cluster:
        yield SimpleNamespace(cluster=cluster, files=files)


def sasl(mechanism, password=PASSWORD):
    return {"sasl_mechanism": mechanism, "sasl_username": "ada", "sasl_password": password}


def oauth(secured, server, client="ada"):
    return {
        "tls_ca_file": secured.files / "ca.pem",
        "sasl_mechanism": "OAUTHBEARER",
        **server.settings(client),
    }


def as_variables(settings):
    return {f"INDEP_{key.upper()}": str(value) for key, value in settings.items()}


TRUST = {"tls_ca_file": "ca.pem"}
CERTIFICATE = {"tls_cert_file": "client.pem", "tls_key_file": "client.key", "tls_key_password": PASSWORD}


@pytest.mark.parametrize(
    ("listener", "settings"),
    [
        ("SASL_SSL", TRUST | sasl("SCRAM-SHA-512")),
        ("SASL_SSL", TRUST | sasl("PLAIN")),
        ("SASL_PLAINTEXT", sasl("SCRAM-SHA-256")),
        ("SSL", TRUST),
        ("MUTUAL", TRUST | CERTIFICATE),
    ],
)
def test_a_worker_runs_and_logs_no_secret(secured, tmp_path, listener, settings):
    with Deployment(secured.cluster.address, tmp_path, PAIR) as run:
        run.send([{"a": 1, "b": 2}] * 10 + [b"junk"])
        address = secured.cluster.address_of(listener)
        worker = run.start(address=address, log_level="debug", **in_directory(secured.files, settings))
        run.wait_for_count("pair", 10)
        run.wait_for(
            lambda: '"count":10' in worker.get("/api/estimates")[1].replace(" ", ""), "the page's reader"
        )
        shown = worker.get("/")[1] + worker.get("/metrics")[1]
        worker.stop()
        assert PASSWORD not in worker.log + shown


@pytest.mark.parametrize(
    ("listener", "settings", "message"),
    [
        ("SASL_SSL", TRUST | sasl("SCRAM-SHA-512", "wrong-horse"), "refused the user 'ada'"),
        ("SASL_SSL", TRUST | sasl("PLAIN", "wrong-horse"), "refused the user 'ada'"),
        ("SASL_SSL", TRUST, "sasl settings"),
        ("SSL", {}, "tls"),
        ("SSL", {"tls_ca_file": "stranger.pem"}, "certificate verify failed"),
        ("SSL", {"tls_ca_file": "absent.pem"}, "Cannot use tls_ca_file"),
        ("MUTUAL", TRUST, "tls_cert_file"),
        ("MUTUAL", TRUST | CERTIFICATE | {"tls_key_password": "wrong-horse"}, "tls_key_password"),
    ],
)
def test_a_wrong_setting_gives_one_message_without_the_secret(secured, tmp_path, listener, settings, message):
    with Deployment(secured.cluster.address, tmp_path, PAIR, partitions=0) as run:
        address = secured.cluster.address_of(listener)
        worker = run.start(address=address, connect_timeout="2s", **in_directory(secured.files, settings))
        assert worker.wait() == 2
    (line,) = worker.log.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert "horse" not in line


def test_produce_takes_the_same_settings_file(secured, tmp_path):
    config = tmp_path / "settings.yaml"
    config.write_text(
        f"broker: {secured.cluster.address_of('SASL_SSL')}\ntls_ca_file: {secured.files / 'ca.pem'}\n"
        "sasl_mechanism: scram-sha-256\nsasl_username: ada\n"
    )
    arguments = ["produce", "-", "--topic", "rows", "--config", config]
    done = run_command(*arguments, env={"INDEP_SASL_PASSWORD": PASSWORD}, input="a,b\n1,2\n")
    assert done.stdout == "Sent 1 records to rows.\n", done.stderr


def test_a_worker_counts_exactly_as_tokens_expire_and_while_none_can_be_had(secured, tmp_path):
    with token_server(lifetime=5) as server, Deployment(secured.cluster.address, tmp_path, PAIR) as run:
        more = {"log_level": "debug", "oauth_extensions": "logicalCluster=one", "kafka": "client.id=mine"}
        worker = run.start(address=secured.cluster.address_of("SASL_SSL"), **oauth(secured, server), **more)
        worker.wait_until_ready()
        sent = 0

        def send_until_every_token_has_expired():
            nonlocal sent
            expiry = max(server.issued.values())
            while time.time() < expiry + 1.5:
                run.send([{"a": sent % 3, "b": at % 2} for at in range(50)])
                sent += 50
                time.sleep(0.2)

        send_until_every_token_has_expired()
        run.wait_for_count("pair", sent)
        assert worker.log.count("Owning") == 1, "a renewal must not cost a rebalance"
        client = kafka.admin(run.address)
        groups = client.describe_consumer_groups([f"{run.name}-indep-{half}" for half in ("ingest", "fold")])
        assert [member.client_id for each in groups.values() for member in each.result(30).members] == [
            "mine"
        ] * 2

        server.instead = 503, {}
        send_until_every_token_has_expired()
        assert run.estimates("pair")[-1]["count"] < sent, "the broker must have ended the sessions"
        server.instead = None
        run.wait_for_count("pair", sent)
        shown = worker.get("/")[1] + worker.get("/metrics")[1] + worker.get("/_page/overview")[1]
        worker.stop()
    assert "Cannot renew the token" in worker.log
    assert not any(secret in worker.log + shown for secret in (PASSWORD, *server.issued))


def test_a_token_that_the_broker_refuses_gives_one_message(secured):
    with token_server() as server:
        env = as_variables(oauth(secured, server) | {"oauth_audience": "another"})
        done = run_command(
            "discover", "--topic", "t", "--broker", secured.cluster.address_of("SASL_SSL"), env=env
        )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and "refused the token" in line and "oauth_audience" in line
    assert not any(secret in line for secret in (PASSWORD, *server.issued))


def grant_as_documented(run, user, command):
    """Gives the user the rows of the docs' table that are for this command."""
    resources = {
        "The source topics": (ResourceType.TOPIC, run.topic, ResourcePatternType.LITERAL),
        "Topics that start": (ResourceType.TOPIC, run.name, ResourcePatternType.PREFIXED),
        "Groups that start": (ResourceType.GROUP, run.name, ResourcePatternType.PREFIXED),
    }
    section = (ROOT / "docs/settings.md").read_text().partition("### Permissions")[2].partition("\n#")[0]
    rows = [line.split(" | ") for line in section.splitlines() if line.startswith("| `")]
    operations = {each.name.replace("_", "").lower(): each for each in AclOperation}
    bindings = [
        AclBinding(
            *resources[what[:17]], f"User:{user}", "*", operations[each.lower()], AclPermissionType.ALLOW
        )
        for commands, what, allowed in rows
        if f"`{command}" in commands
        for each in re.findall(r"\w+", allowed)
    ]
    client = kafka.admin(run.address)
    for answer in client.create_acls(bindings).values():
        answer.result(30)


def test_every_command_works_with_a_token_and_only_its_documented_permissions(secured, tmp_path):
    monitors = {"m": {"columns": ["country", "currency"], "window": "1h", "grace": "0s"}}
    monitors["all"] = {"columns": ["country", "carrier"]}
    topology = {"time": "time", "monitors": monitors}
    address = secured.cluster.address_of("SASL_SSL")
    with (
        token_server() as server,
        webhook() as hook,
        Deployment(secured.cluster.address, tmp_path, topology, partitions=0) as run,
    ):
        # Outside the topology's prefix, whose permissions would cover it.
        run.topic, run.partitions = kafka.unique("orders"), 1
        run.edit(topology)
        for user in ("produce", "scan", "worker", "incidents", "examples", "accept", "silence", "reset"):
            grant_as_documented(run, user, user)

        def command(name, *arguments, user=None, status=0, **options):
            env = as_variables(oauth(secured, server, user or name))
            done = run_command(name, *arguments, "--broker", address, env=env, **options)
            assert done.returncode == status, done.stderr
            return done.stdout + done.stderr

        history, fault = orders(range(4)), orders([4, 5], "currency")
        command("produce", "-", "--topic", run.topic, input="\n".join(map(json.dumps, history)))
        scan = ["--topic", run.topic, "--columns", "country,carrier", "--since", "1h", "--json"]
        assert json.loads(command("scan", *scan))["count"] == len(history)
        assert "denies this user" in command("scan", *scan, user="reset", status=2)

        worker = run.start(address=address, notify=hook.url, **oauth(secured, server, "worker"))
        worker.wait_until_ready()
        run.send([*fault, b"junk"])
        run.wait_for_count("all", len(history) + len(fault))
        run.wait_for(lambda: hook.taken and run.messages(".incidents"), "the incident")
        run.wait_for(lambda: json.loads(worker.get("/_page/overview")[1])["incidents"], "the page's reader")
        assert "Silenced until" in command("silence", run.topology_file, "--for", "1h", "--monitor", "all")
        assert "1 firing, 0 ended.\nSilenced until" in command("incidents", run.topology_file)
        assert command("examples", run.topology_file, hook.taken[0]["id"]).count('"offset"') == 10
        assert "m has ended" in command("accept", run.topology_file, "--incident", hook.taken[0]["id"])
        run.wait_for(lambda: hook.taken[-1]["status"] == "resolved", "the incident's end")
        worker.stop()
        assert len(run.messages(".rejected")) == 1
        assert not re.search("[Aa]uthoriz|denies|Cannot| error ", worker.log), worker.log

        command("reset", run.topology_file, "--yes")
        assert not kafka.partitions_of(run.address, f"{run.name}-indep-changelog")


def test_a_group_that_the_user_may_not_see_is_named(secured):
    with token_server() as server:
        settings = Settings(broker=secured.cluster.address_of("SASL_SSL"), **oauth(secured, server, "nobody"))
        with pytest.raises(ClusterError, match="denies this user access to the group 'other'"):
            Cluster(settings).committed("other", [("orders", 0)])
