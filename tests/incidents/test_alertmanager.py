"""The example route, as Alertmanager's own tool reads it."""

import subprocess

import pytest
import yaml

from tests.support.command import ROOT
from tests.support.tools import find_tool

CONFIG = ROOT / "config/alertmanager/alertmanager.yaml"
RULES = yaml.safe_load((ROOT / "config/prometheus/rules.yaml").read_text())


@pytest.mark.parametrize("group", RULES["groups"], ids=lambda group: group["name"])
def test_every_rule_reaches_someone_on_call(group):
    for rule in group["rules"]:
        command = ["config", "routes", "test", f"--config.file={CONFIG}", f"alertname={rule['alert']}"]
        receiver = subprocess.check_output([find_tool("amtool"), *command], text=True).strip()
        assert receiver == (
            "data-on-call" if rule["alert"] == "IndepDependenceChanged" else "platform-on-call"
        )
