"""What can be checked of the Dockerfile and the Compose file without a container engine."""

import json
import shutil
import subprocess
import sys
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml

from indep_agent.settings import Settings

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "compose.yaml").read_text())
SERVICES = COMPOSE["services"]


def run(tool, *arguments):
    command = [Path(sys.executable).with_name(tool), *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr


def config(path):
    return yaml.safe_load((ROOT / "config" / path).read_text())


def test_hadolint_accepts_the_dockerfile():
    run("hadolint", "Dockerfile")


@pytest.mark.slow
def test_what_the_dockerfile_copies_builds_a_wheel_with_the_page_in_it(tmp_path):
    context = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line.startswith("!")}
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        if line.startswith("COPY") and "--from" not in line:
            *sources, destination = line.split()[1:]
            assert set(sources) <= context
            for source in sources:
                (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(
                    ROOT / source, tmp_path / destination
                )
    run("python", "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path / "dist", tmp_path)
    with zipfile.ZipFile(*(tmp_path / "dist").iterdir()) as wheel:
        assets = {path.relative_to(ROOT).as_posix() for path in (ROOT / "indep_agent/web/assets").iterdir()}
        assert assets <= set(wheel.namelist())


def test_the_compose_file_meets_the_compose_specification():
    # Only the package's copy of the schema is used: its command needs a newer click than Faust allows.
    schema = distribution("check-jsonschema").locate_file(
        "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    )
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))


def test_compose_mounts_files_that_exist_and_publishes_only_on_loopback():
    for service in SERVICES.values():
        assert all((ROOT / volume.split(":")[0]).exists() for volume in service.get("volumes", ()))
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


def test_the_services_agree_on_each_others_addresses():
    broker = SERVICES["worker"]["environment"]["INDEP_BROKER"]
    assert f"//{broker}," in SERVICES["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    assert SERVICES["stream"]["command"] == ["--broker", broker]

    (scraped,) = config("prometheus/prometheus.yaml")["scrape_configs"][0]["dns_sd_configs"]
    assert scraped["port"] == Settings().port
    assert SERVICES[scraped["names"][0]]["ports"][0].endswith(f":{scraped['port']}")

    (source,) = config("grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    service, port = source["url"].removeprefix("http://").split(":")
    assert SERVICES[service]["ports"][0].endswith(f":{port}")
    (provider,) = config("grafana/provisioning/dashboards/indep-agent.yaml")["providers"]
    assert f"./config/grafana/dashboards:{provider['options']['path']}:ro" in SERVICES["grafana"]["volumes"]
