"""Secured listeners on Apache Kafka. Each test needs both clients, since a count has passed through both."""

import subprocess
from types import SimpleNamespace

import pytest

from tests.support.command import run_command
from tests.support.kafka import Kafka, require_kafka
from tests.support.tools import find_tool
from tests.support.workers import Deployment

PAIR = {"monitors": {"pair": {"columns": ["a", "b"]}}}
PASSWORD = "correct-horse"


def make_certificates(directory):
    def openssl(arguments):
        subprocess.run(
            [find_tool("openssl"), *arguments.split()], cwd=directory, check=True, capture_output=True
        )

    new = "req -x509 -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1"
    signed = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE"
    for name in ("ca", "stranger"):
        openssl(f"{new} -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem")
    loopback = "-addext subjectAltName=IP:127.0.0.1"
    openssl(f"{new} {signed} {loopback} -nodes -subj /CN=broker -keyout broker.key -out broker.pem")
    openssl(f"{new} {signed} -passout pass:{PASSWORD} -subj /CN=client -keyout client.key -out client.pem")
    (directory / "keystore.pem").write_text(
        (directory / "broker.key").read_text() + (directory / "broker.pem").read_text()
    )


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    require_kafka()
    files = tmp_path_factory.mktemp("secured")
    make_certificates(files)
    modules = "org.apache.kafka.common.security"
    plain = f'{modules}.plain.PlainLoginModule required user_ada="{PASSWORD}";'
    scram = f"{modules}.scram.ScramLoginModule required;"
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": files / "keystore.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": files / "ca.pem",
        "listener.name.mutual.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
    }
    for listener in ("sasl_ssl", "sasl_plaintext"):
        for mechanism, module in (("plain", plain), ("scram-sha-256", scram), ("scram-sha-512", scram)):
            properties[f"listener.name.{listener}.{mechanism}.sasl.jaas.config"] = module
    listeners = {"SSL": "SSL", "MUTUAL": "SSL", "SASL_SSL": "SASL_SSL", "SASL_PLAINTEXT": "SASL_PLAINTEXT"}
    users = [f"SCRAM-SHA-{bits}=[name=ada,password={PASSWORD}]" for bits in (256, 512)]
    with Kafka(files / "kafka", listeners=listeners, properties=properties, scram=users) as cluster:
        yield SimpleNamespace(cluster=cluster, files=files)


def sasl(mechanism, password=PASSWORD):
    return {"sasl_mechanism": mechanism, "sasl_username": "ada", "sasl_password": password}


def in_directory(files, settings):
    return {key: files / value if key.endswith("_file") else value for key, value in settings.items()}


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
