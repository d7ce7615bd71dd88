"""A Kubernetes control plane on loopback: etcd, the API server and the controllers of workloads.

It has no node, so pods are admitted and created but never start.
"""

import json
import secrets
import subprocess
from contextlib import ExitStack, contextmanager

import requests

from tests.support.kafka import free_port
from tests.support.tools import find_tool, run_server

_CONTROLLERS = "deployment,replicaset,statefulset,garbagecollector,serviceaccount"
# The operators are not installed, so their kinds take any content here. custom_resources.py checks it.
_OPERATORS_KINDS = {
    "ScaledObject": "keda.sh/v1alpha1",
    "ServiceMonitor": "monitoring.coreos.com/v1",
    "PrometheusRule": "monitoring.coreos.com/v1",
}


class ApiServer:
    """A client with all rights. `kubeconfig` is a file that gives the same to other programs."""

    def __init__(self, directory):
        self.port, self.token = free_port(), secrets.token_hex()
        self.certificate, self.kubeconfig = directory / "server.crt", directory / "kubeconfig"
        self._address = f"https://127.0.0.1:{self.port}"
        cluster = {"server": self._address, "certificate-authority": str(self.certificate)}
        config = {
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "test", "user": {"token": self.token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
            "current-context": "test",
        }
        self.kubeconfig.touch(0o600)
        self.kubeconfig.write_text(json.dumps(config))

    def request(self, method, path, body=None):
        headers = {"Authorization": f"Bearer {self.token}"}
        if method == "PATCH":
            headers["Content-Type"] = "application/merge-patch+json"
        response = requests.request(
            method, self._address + path, json=body, headers=headers, verify=self.certificate, timeout=30
        )
        response.raise_for_status()
        return response

    def define(self, kind, api_version):
        """Add a custom resource."""
        (group, version), plural = api_version.split("/"), f"{kind.lower()}s"
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        spec = {
            "group": group,
            "scope": "Namespaced",
            "names": {"kind": kind, "plural": plural},
            "versions": [{"name": version, "served": True, "storage": True, "schema": schema}],
        }
        definition = {"metadata": {"name": f"{plural}.{group}"}, "spec": spec}
        self.request("POST", "/apis/apiextensions.k8s.io/v1/customresourcedefinitions", definition)


@contextmanager
def run_control_plane(directory):
    api, key = ApiServer(directory), directory / "server.key"
    self_signed = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test"]
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", api.certificate]
    subprocess.run([find_tool("openssl"), *self_signed, *options], check=True, capture_output=True)
    (directory / "tokens.csv").write_text(f"{api.token},test,test,system:masters\n")
    clients, peers = (f"http://127.0.0.1:{free_port()}" for _ in range(2))

    with ExitStack() as running:

        def start(program, **options):
            flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
            return running.enter_context(
                run_server([find_tool(program), *flags], directory / f"{program}.log")
            )

        wait_until = start(
            "etcd",
            listen_client_urls=clients,
            advertise_client_urls=clients,
            listen_peer_urls=peers,
            initial_advertise_peer_urls=peers,
            initial_cluster=f"default={peers}",
        )
        wait_until(lambda: requests.get(f"{clients}/health", timeout=5).ok)
        wait_until = start(
            "kube-apiserver",
            etcd_servers=clients,
            bind_address="127.0.0.1",
            advertise_address="127.0.0.1",
            secure_port=api.port,
            # It would refuse to publish a loopback address as the cluster's own endpoint.
            endpoint_reconciler_type="none",
            service_cluster_ip_range="10.0.0.0/24",
            tls_cert_file=api.certificate,
            tls_private_key_file=key,
            token_auth_file="tokens.csv",
            authorization_mode="RBAC",
            service_account_issuer="test",
            service_account_key_file=key,
            service_account_signing_key_file=key,
        )
        wait_until(lambda: api.request("GET", "/readyz"))
        for kind, api_version in _OPERATORS_KINDS.items():
            api.define(kind, api_version)
        wait_until = start(
            "kube-controller-manager",
            kubeconfig=api.kubeconfig,
            controllers=_CONTROLLERS,
            secure_port=0,
            leader_elect="false",
        )
        wait_until(lambda: api.request("GET", "/api/v1/namespaces/default/serviceaccounts/default"))
        yield api
