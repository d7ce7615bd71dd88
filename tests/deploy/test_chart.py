import json
import re
import tomllib

import kubernetes_validate
import pytest
import yaml

from indep_agent.settings import Settings, load_settings
from indep_agent.topology import load_topology
from tests.deploy import custom_resources
from tests.deploy.pod import Pod
from tests.support.command import run_command
from tests.support.helm import CHART, HelmError, example, helm, lint, of_kind, render

pytestmark = pytest.mark.slow

ROOT = CHART.parents[1]
EXAMPLES = sorted(path.name.removesuffix("-values.yaml") for path in (CHART / "ci").iterdir())
WORKLOADS = ("Deployment", "StatefulSet")


def files_of(manifests):
    return [m["data"] for m in of_kind(manifests, "ConfigMap") if "topology.yaml" in m["data"]]


def pod_of(values):
    return of_kind(render(values), *WORKLOADS)[0]["spec"]["template"]


def test_the_defaults_lint_and_install_nothing():
    lint({})
    assert render({}) == []


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_lints_and_renders_valid_manifests(name):
    lint(example(name))
    manifests = render(example(name))
    assert len(of_kind(manifests, *WORKLOADS)) == len(example(name)["topologies"])
    for manifest in manifests:
        if manifest["kind"] not in custom_resources.KINDS:
            for version in ("1.28", "1.37"):
                kubernetes_validate.validate(manifest, version, strict=True)


def test_the_operators_resources_are_valid_and_a_stray_key_would_be_noticed():
    manifests = of_kind(render(example("everything")), *custom_resources.KINDS)
    spoiled = [manifest | {"spec": manifest["spec"] | {"stray": 1}} for manifest in manifests]
    problems = custom_resources.problems(manifests + spoiled)
    assert problems[:3] == [None] * 3
    assert ["spec.stray" in problem for problem in problems[3:]] == [True] * 3


def test_topologies_and_settings_reach_the_worker_as_written(tmp_path):
    def read(files):
        (tmp_path / "topology.yaml").write_text(files["topology.yaml"])
        settings = Settings.model_validate(yaml.safe_load(files["settings.yaml"]))
        return load_topology(tmp_path / "topology.yaml"), settings

    (clicks, shared), (orders, overridden) = map(read, files_of(render(example("everything"))))
    assert (clicks.name, clicks.null_values, orders.name) == ("clicks", ("007", "NO"), "orders")
    assert (shared.shards, shared.tls_verify_hostname) == (Settings().shards, True)
    assert (overridden.shards, overridden.tls_verify_hostname) == (16, False)
    minimal, _ = read(*files_of(render(example("minimal"))))
    assert minimal.monitors["country_method"].memory == 2_000_000


def test_secrets_become_the_workers_settings(tmp_path, monkeypatch):
    secrets = {
        ("kafka-user", "username"): "me",
        ("kafka-user", "password"): "pw",
        ("kafka-ca", "ca.crt"): "PEM",
    }
    pod = Pod(render(example("secured")), tmp_path, secrets)
    for name, value in pod.environment().items():
        monkeypatch.setenv(name, value)
    settings = load_settings(tmp_path / "etc/indep-agent/settings.yaml")
    assert (settings.sasl_username, settings.sasl_password.get_secret_value()) == ("me", "pw")
    assert (settings.tls_ca_file.read_text(), settings.uses_tls, settings.store) == ("PEM", True, "rocksdb")


def test_oauth_the_registrys_credentials_and_client_properties_reach_the_worker(tmp_path, monkeypatch):
    values = example("oauth")
    secrets = {(each["name"], each["key"]): name for name, each in values["fromSecrets"].items()}
    for name, value in Pod(render(values), tmp_path, secrets).environment().items():
        monkeypatch.setenv(name, value)
    settings = load_settings(tmp_path / "etc/indep-agent/settings.yaml")
    for name in values["fromSecrets"]:
        value = getattr(settings, name)
        assert (value.read_text() if name.endswith("_file") else value.get_secret_value()) == name
    assert settings.oauth_extensions == {"logicalCluster": "lkc-1"}
    assert settings.kafka == {
        "client.rack": "zone-a",
        "connections.max.idle.ms": "3600000",
        "socket.keepalive.enable": "false",
    }


def test_each_topology_selects_only_its_own_pods():
    manifests = render(example("everything"))
    pods = {m["metadata"]["name"]: m["spec"]["template"]["metadata"] for m in of_kind(manifests, *WORKLOADS)}
    for manifest in of_kind(manifests, "Service", "PodDisruptionBudget", *WORKLOADS):
        selector = manifest["spec"]["selector"].get("matchLabels", manifest["spec"]["selector"])
        selected = [name for name, pod in pods.items() if selector.items() <= pod["labels"].items()]
        assert selected == [manifest["metadata"]["name"]]
    scraped = of_kind(manifests, "ServiceMonitor")[0]["spec"]["selector"]["matchLabels"]
    assert all(scraped.items() <= m["metadata"]["labels"].items() for m in of_kind(manifests, "Service"))


def test_a_spread_constraint_counts_the_topologys_own_pods_unless_it_has_a_selector():
    values = example("everything")
    (bare,) = values["topologySpreadConstraints"]
    given = bare | {"topologyKey": "rack", "labelSelector": {"matchLabels": {"team": "data"}}}
    for workload in of_kind(render(values | {"topologySpreadConstraints": [bare, given]}), *WORKLOADS):
        own = bare | {"labelSelector": workload["spec"]["selector"]}
        assert workload["spec"]["template"]["spec"]["topologySpreadConstraints"] == [own, given]


def test_a_topology_finds_its_schema_and_what_that_imports(tmp_path):
    values = example("minimal")
    values["topologies"]["orders"]["format"] = {"type": "protobuf", "schema": "proto/shop/order.proto"}
    values["files"] = {
        "proto/shop/order.proto": 'syntax = "proto3"; import "common/order.proto";\n'
        "message Order { string country = 1; Method method = 2; }",
        "proto/common/order.proto": 'syntax = "proto3"; enum Method { CARD = 0; } // {{ as written }}',
    }
    Pod(render(values), tmp_path, {})
    folder = tmp_path / "etc/indep-agent"
    assert {path: (folder / path).read_text() for path in values["files"]} == values["files"]
    done = run_command("check", folder / "topology.yaml")
    assert done.returncode == 0, done.stderr


def test_a_binary_file_is_refused_and_can_be_mounted_from_a_volume(tmp_path):
    (tmp_path / "usual").write_bytes(b"PAR1\xff\x80")
    with pytest.raises(HelmError, match=r"usual is not UTF-8 .* extraVolumes"):
        helm("template", CHART, f"--set-file=files.usual={tmp_path / 'usual'}", values=example("minimal"))
    given = example("everything")["overrides"]["orders"]
    clicks, orders = (
        m["spec"]["template"]["spec"] for m in of_kind(render(example("everything")), *WORKLOADS)
    )
    assert orders["volumes"][-1:] == given["extraVolumes"] != clicks["volumes"][-1:]
    assert orders["containers"][0]["volumeMounts"][-1:] == given["extraVolumeMounts"]


def test_awkward_names_give_distinct_valid_ones():
    values = example("minimal")
    names = ("a.b", "a_b", "a-b", "A-b", "x" * 70 + "1", "x" * 70 + "2")
    values["topologies"] = dict.fromkeys(names, values["topologies"]["orders"])
    services = {m["metadata"]["name"] for m in of_kind(render(values, release="7"), "Service")}
    assert len(services) == len(names)
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,50}[a-z0-9]", name) for name in services)


def test_only_a_change_to_its_own_files_replaces_a_pod():
    def checksum(**changes):
        return pod_of(example("minimal") | changes)["metadata"]["annotations"]["checksum/config"]

    orders = example("minimal")["topologies"]["orders"]
    assert checksum() == checksum(replicas=5) == checksum(topologies={"orders": orders, "other": orders})
    assert checksum(files={"a.avsc": "1"}) != checksum(files={"a.avsc": "2"})
    assert checksum() != checksum(settings={"broker": "other:9092"})
    assert checksum() != checksum(topologies={"orders": orders | {"publish_every": "1s"}})


def test_the_container_is_confined_and_runs_as_the_images_user():
    pod = pod_of(example("minimal"))["spec"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert f"USER {pod['securityContext']['runAsUser']}:" in (ROOT / "Dockerfile").read_text()
    assert pod["containers"][0]["securityContext"]["readOnlyRootFilesystem"]


def test_the_autoscaler_owns_the_replicas_of_its_topology_alone():
    manifests = render(example("everything"))
    (scaler,) = of_kind(manifests, "ScaledObject")
    unscaled = [m["metadata"]["name"] for m in of_kind(manifests, *WORKLOADS) if "replicas" not in m["spec"]]
    assert unscaled == [scaler["spec"]["scaleTargetRef"]["name"]] == ["indep-orders"]
    assert scaler["spec"]["triggers"][0]["metadata"]["threshold"] == "2000000"


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        ({"replicaCount": 2}, "replicaCount"),
        ({"settings": {}}, "settings.broker"),
        ({"settings": {"broker": "kafka", "sasl_password": "x"}}, "sasl_password"),
        ({"settings": {"broker": "kafka", "notify": ["json://hook"]}}, "notify"),
        ({"settings": {"broker": "kafka", "kafka": {"sasl.password": "x"}}}, "sasl.password"),
        ({"fromSecrets": {"password": {"name": "a", "key": "b"}}}, "password"),
        ({"topologies": {"orders": {"topics": ["orders"]}}}, "monitors"),
        ({"overrides": {"order": {"replicas": 2}}}, "overrides.order"),
        ({"autoscaling": {"enabled": True}}, "prometheusUrl"),
        ({"files": {"../order.avsc": "{}"}}, "../order.avsc"),
        ({"files": {"/order.avsc": "{}"}}, "/order.avsc"),
        ({"files": {"settings.yaml": "{}"}}, "settings.yaml"),
        ({"terminationGracePeriodSeconds": 5}, "terminationGracePeriodSeconds"),
    ],
)
def test_a_mistake_in_the_values_is_refused_by_name(mistake, named):
    with pytest.raises(HelmError, match=named):
        render(example("minimal") | mistake)


def test_the_schema_keeps_every_secret_setting_out_of_the_config_map():
    definitions = json.loads((CHART / "values.schema.json").read_text())["definitions"]
    secrets = {name for name, field in Settings.model_fields.items() if "SecretStr" in str(field.annotation)}
    assert secrets <= set(definitions["settings"]["propertyNames"]["not"]["enum"])
    assert secrets <= set(definitions["fromSecrets"]["propertyNames"]["enum"]) <= set(Settings.model_fields)


def test_a_packaged_chart_carries_the_rules_and_dashboards_of_config(tmp_path):
    assert all(path.is_symlink() for path in (CHART / "files").iterdir())
    values = {"prometheusRule": {"enabled": True}, "dashboards": {"enabled": True}}
    helm("package", CHART, "--destination", tmp_path)
    manifests = render(values, chart=next(tmp_path.iterdir()))
    rules = yaml.safe_load((ROOT / "config/prometheus/rules.yaml").read_text())
    assert of_kind(manifests, "PrometheusRule")[0]["spec"] == rules
    dashboards = {text for m in of_kind(manifests, "ConfigMap") for text in m["data"].values()}
    assert dashboards == {path.read_text() for path in (ROOT / "config/grafana/dashboards").iterdir()}


def test_alerts_and_dashboards_link_to_the_runbook_where_it_is_served():
    manifests = render(example("everything"))
    files = (file for m in of_kind(manifests, "ConfigMap") for file in m["data"].items())
    dashboards = [json.loads(text) for name, text in files if name.endswith(".json")]
    links = [v["query"] for each in dashboards for v in each["templating"]["list"] if v["name"] == "runbook"]
    assert links == ["https://wiki.example.com/indep-agent"] * 4
    (rules,) = of_kind(manifests, "PrometheusRule")
    link = rules["spec"]["groups"][0]["rules"][0]["annotations"]["runbook_url"]
    assert link == "https://wiki.example.com/indep-agent#indepdependencechanged"


def test_the_chart_is_for_this_release():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == project["version"]
