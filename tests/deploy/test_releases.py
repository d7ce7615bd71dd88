"""The chart installed, upgraded and removed by Helm, on a real API server."""

import pytest

from tests.deploy.kubernetes import run_control_plane
from tests.support.helm import CHART, example, helm
from tests.support.kafka import unique
from tests.support.release import SECOND_RELEASE, released_source
from tests.support.workers import wait_for

pytestmark = pytest.mark.slow

GROUPS = {
    "api/v1": ("configmaps", "services", "pods", "persistentvolumeclaims", "serviceaccounts"),
    "apis/apps/v1": ("deployments", "statefulsets"),
    "apis/policy/v1": ("poddisruptionbudgets",),
    "apis/keda.sh/v1alpha1": ("scaledobjects",),
    "apis/monitoring.coreos.com/v1": ("servicemonitors", "prometheusrules"),
}
GROUP_OF = {kind: group for group, kinds in GROUPS.items() for kind in kinds}
AUTOSCALED = {
    "autoscaling": {"enabled": True, "prometheusUrl": "http://prometheus:9090", "maxReplicas": 8},
    "serviceMonitor": {"enabled": True},
}


class Release:
    """A release called `indep`, in a new namespace that admits only pods of the `restricted` standard."""

    def __init__(self, api, server_side):
        self._api, self._namespace, self._server_side = api, unique("data"), server_side
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        api.request("POST", "/api/v1/namespaces", {"metadata": {"name": self._namespace, "labels": labels}})
        api.request("POST", self._path("serviceaccounts"), {"metadata": {"name": "indep"}})

    def helm(self, *arguments, values=None):
        helm(*arguments, "--namespace", self._namespace, values=values, kubeconfig=self._api.kubeconfig)

    def apply(self, values, *flags, chart=CHART):
        self.helm(
            "upgrade",
            "--install",
            "indep",
            chart,
            f"--server-side={self._server_side}",
            *flags,
            values=values,
        )

    def all(self, *kinds):
        return [item for kind in kinds for item in self._api.request("GET", self._path(kind)).json()["items"]]

    def workload(self):
        (only,) = self.all("deployments", "statefulsets")
        return only

    def scale(self, kind, replicas):
        """As an autoscaler does."""
        path = f"{self._path(kind)}/{name_of(self.workload())}/scale?fieldManager=autoscaler"
        self._api.request("PATCH", path, {"spec": {"replicas": replicas}})

    def wait_for_pods(self, count):
        wait_for(lambda: len(self.all("pods")) == count, lambda: self.all("deployments", "statefulsets"), 30)

    def volumes_in_use(self):
        """The size and class of each pod's claim."""
        claims = {name_of(claim): claim["spec"] for claim in self.all("persistentvolumeclaims")}
        volumes = (volume for pod in self.all("pods") for volume in pod["spec"]["volumes"])
        used = (
            claims.get(each["persistentVolumeClaim"]["claimName"])
            for each in volumes
            if each["name"] == "state"
        )
        return [
            claim and (claim["resources"]["requests"]["storage"], claim["storageClassName"]) for claim in used
        ]

    def _path(self, kind):
        return f"/{GROUP_OF[kind]}/namespaces/{self._namespace}/{kind}"


def name_of(resource):
    return resource["metadata"]["name"]


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with run_control_plane(tmp_path_factory.mktemp("kubernetes")) as api:
        api.request(
            "POST", "/apis/scheduling.k8s.io/v1/priorityclasses", {"metadata": {"name": "low"}, "value": 0}
        )
        yield api


@pytest.fixture(params=["true", "false"], ids=["applied-by-the-server", "patched-as-by-helm-3"])
def release(api, request):
    return Release(api, server_side=request.param)


@pytest.mark.parametrize(("name", "pods"), [("minimal", 1), ("oauth", 1), ("secured", 3), ("everything", 2)])
def test_an_example_installs_pods_that_are_admitted_and_leaves_only_its_volumes(api, name, pods):
    release = Release(api, server_side="true")
    release.apply(example(name))
    release.wait_for_pods(pods)
    release.helm("uninstall", "indep")
    removed = GROUP_OF.keys() - {"persistentvolumeclaims", "serviceaccounts"}
    wait_for(lambda: not release.all(*removed), lambda: release.all(*removed), 30)
    assert len(release.all("persistentvolumeclaims")) == (pods if name == "secured" else 0)


@pytest.mark.parametrize("name", ["minimal", "secured"])
def test_an_upgrade_from_the_last_release_replaces_no_pod(release, name):
    def identity():
        workload = release.workload()
        return workload["metadata"]["uid"], workload["spec"]

    release.apply(example(name), chart=released_source(SECOND_RELEASE) / "helm/indep-agent")
    before = identity()
    # This takes the old chart's defaults too, which lack the newer keys.
    release.apply({}, "--reuse-values")
    assert identity() == before
    release.apply(example(name))
    assert identity() == before


def test_another_volume_size_or_class_reaches_the_pods(release):
    def change(expected, **persistence):
        release.apply(example("secured") | AUTOSCALED | {"persistence": {"enabled": True, **persistence}})
        wait_for(lambda: release.volumes_in_use() == [expected] * 3, release.volumes_in_use, 30)
        assert release.all("scaledobjects")[0]["spec"]["scaleTargetRef"]["name"] == name_of(
            release.workload()
        )
        return release.workload()["metadata"]["uid"]

    release.apply(example("secured"), chart=released_source(SECOND_RELEASE) / "helm/indep-agent")
    grown = change(("20Gi", "fast"), size="20Gi", storageClass="fast")
    assert change(("20Gi", "fast"), size="20Gi", storageClass="fast") == grown
    change(("20Gi", "slow"), size="20Gi", storageClass="slow")


def test_a_size_that_the_server_respells_is_no_change(release):
    values = example("minimal") | {"persistence": {"enabled": True, "size": "1.5Gi"}}
    for _ in range(2):
        release.apply(values)
        assert name_of(release.workload()) == "indep-orders"


@pytest.mark.parametrize(("name", "kind"), [("minimal", "deployments"), ("secured", "statefulsets")])
def test_an_upgrade_with_autoscaling_keeps_the_workers_that_run(release, name, kind):
    values = example(name) | {"replicas": 3}
    release.apply(values)
    release.apply(values | AUTOSCALED)
    assert release.workload()["spec"]["replicas"] == 3
    release.scale(kind, 6)
    release.apply(values | AUTOSCALED | {"image": {"tag": "next"}})
    assert release.workload()["spec"]["replicas"] == 6


def test_the_autoscaler_keeps_the_replicas_through_a_rollback_until_it_is_turned_off(api):
    release, values = Release(api, server_side="true"), example("minimal") | {"replicas": 3}
    release.apply(values | AUTOSCALED)
    release.apply(values | AUTOSCALED | {"image": {"tag": "next"}})
    release.apply(values | AUTOSCALED | {"image": {"tag": "broken"}})
    release.scale("deployments", 6)
    release.helm("rollback", "indep")
    assert release.workload()["spec"]["replicas"] == 6
    release.apply(values, "--force-conflicts")
    assert (release.workload()["spec"]["replicas"], release.all("scaledobjects")) == (3, [])
