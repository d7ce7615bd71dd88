"""The chart, put through the `helm` program."""

import json
import os
import subprocess

import yaml

from tests.support.command import ROOT
from tests.support.tools import find_tool

CHART = ROOT / "helm" / "indep-agent"


class HelmError(Exception):
    """Helm failed, with this output."""


def helm(*arguments, values=None, kubeconfig=os.devnull):
    """What it prints. It knows no cluster but that of `kubeconfig`, whatever the environment says."""
    command = [find_tool("helm"), *map(str, arguments), *(() if values is None else ("--values", "-"))]
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("HELM_", "KUBE"))
    }
    environment["KUBECONFIG"] = str(kubeconfig)
    done = subprocess.run(
        command,
        input=json.dumps(values),
        env=environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=120,
    )
    if done.returncode:
        raise HelmError(done.stdout + done.stderr)
    return done.stdout


def example(name):
    return yaml.safe_load((CHART / "ci" / f"{name}-values.yaml").read_text())


def lint(values):
    """Raises if Helm has any warning on the chart with these values."""
    helm("lint", "--strict", CHART, values=values)


def render(values, *, release="indep", chart=CHART):
    """The manifests that an install would apply. Values that break the schema raise, as they would there."""
    text = helm("template", release, chart, "--namespace=data", values=values)
    return [manifest for manifest in yaml.safe_load_all(text) if manifest]


def of_kind(manifests, *kinds):
    return [manifest for manifest in manifests if manifest["kind"] in kinds]
