"""Every example in the README and the manual is run, or checked by the tool that would read it."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib.util import find_spec
from itertools import pairwise

import pytest
import yaml

from indep_agent.incidents.record import IncidentEvent
from indep_agent.scanning import check_sizes
from indep_agent.schema import read_yaml
from indep_agent.settings import load_settings
from indep_agent.topology import Monitor, Topology, parse_topology
from tests.support import flights, helm, kafka
from tests.support.command import COMMAND, ROOT, run_command
from tests.support.tools import find_tool
from tests.support.watching import watching
from tests.support.workers import wait_for

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GETTING_STARTED = ROOT / "docs" / "getting-started.md"
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
NEED_A_BROKER = (
    "watch",
    "worker",
    "incidents",
    "examples",
    "accept",
    "silence",
    "broker",
    "produce",
    "reset",
    "demo",
)


def blocks(language, pages=PAGES):
    found = ((page, block) for page in pages for block in FENCE.finditer(page.read_text()))
    return [pytest.param(block[2], id=page.stem) for page, block in found if block[1] == language]


def commands(pages=PAGES):
    lines = (line for block in blocks("sh", pages) for line in block.values[0].splitlines())
    return list(dict.fromkeys(tuple(words) for line in lines if (words := shlex.split(line, comments=True))))


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """The files that the examples name."""
    directory = tmp_path_factory.mktemp("docs")
    for folder in ("topologies", "config"):
        shutil.copytree(ROOT / folder, directory / folder)
    shutil.copy(flights.flights_path(), directory)
    (generator,) = (words for words in commands([GETTING_STARTED]) if words[0] == "python")
    subprocess.run([sys.executable, *generator[1:]], cwd=directory, check=True)
    (topology,) = blocks("yaml", [GETTING_STARTED])
    (directory / "payments.yaml").write_text(topology.values[0])
    return directory


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_no_block_escapes_its_check(page):
    text = page.read_text()
    assert {block[1] for block in FENCE.finditer(text)} <= {"sh", "yaml", "python", "text"}
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", text)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], link


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in (ROOT / "docs").glob("*.md") if f"(docs/{page.name})" not in readme] == []


def test_the_incident_reference_has_every_field():
    reference = (ROOT / "docs" / "incidents.md").read_text()
    assert [field for field in IncidentEvent.__struct_fields__ if f"`{field}`" not in reference] == []


def test_the_topology_reference_has_every_key():
    reference = (ROOT / "docs" / "topology.md").read_text()
    keys = [own.alias or name for model in (Topology, Monitor) for name, own in model.model_fields.items()]
    assert [key for key in keys if f"`{key}`" not in reference] == []


@pytest.mark.parametrize("text", blocks("yaml"))
def test_yaml_examples_are_valid(text, tmp_path):
    file = tmp_path / "example.yaml"
    file.write_text(text)
    if text.startswith("# values.yaml"):
        helm.lint(yaml.safe_load(text))
    elif text.startswith("# settings.yaml"):
        assert load_settings(file).model_fields_set >= read_yaml(file).keys()
    else:
        rest = {"name": "example", "topics": ["in"], "monitors": {"m": {"columns": ["a", "b"]}}}
        check_sizes(parse_topology(rest | read_yaml(file)))


@pytest.mark.parametrize("text", blocks("python"))
def test_python_examples_run(text, tmp_path):
    done = subprocess.run([sys.executable, "-c", text], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("words", commands(), ids=" ".join)
def test_commands_run_or_are_valid(words, workspace):
    match [word for word in words if not re.match(r"[A-Z_]+=", word)]:
        case ["indep-agent", command, *arguments] if command in NEED_A_BROKER or "--topic" in arguments:
            assert_parses(command, arguments, workspace)
        case ["indep-agent", *arguments]:
            done = run_command(*arguments, cwd=workspace)
            assert (done.returncode, bool(done.stdout)) == (0, True), done.stderr
        case ["make", *targets]:
            subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)
        case ["python", "-m", module, *_]:
            assert find_spec(module)
        case ["pip", "install", target]:
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            assert target in [".", *(f".[{extra}]" for extra in extras)]
        case ["source", path]:
            assert path == ".venv/bin/activate"
            assert "VENV := .venv" in (ROOT / "Makefile").read_text()
        case ["promtool", *arguments]:
            subprocess.run([find_tool("promtool"), *arguments], cwd=ROOT, check=True, capture_output=True)
        case ["helm", "install", *arguments]:
            assert "kind: Service" in helm.helm("template", *arguments)
        # Docker cannot run in a test. tests/deploy checks the two files themselves.
        case ["docker", "build", "--tag", image, "."]:
            assert (
                image
                == f"indep-agent:{yaml.safe_load((helm.CHART / 'Chart.yaml').read_text())['appVersion']}"
            )
        case ["docker", "compose", "up", "--build"]:
            services = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"].values()
            assert any("build" in service for service in services)
        case _:
            pytest.fail("nothing checks this command")


def assert_parses(command, arguments, workspace):
    """The command line is taken by the real parser, and the files that it names are there."""
    from typer.main import get_command

    from indep_agent.cli import app

    get_command(app).commands[command].make_context(command, list(arguments))
    for flag, argument in pairwise(["", *arguments]):
        if flag != "--write" and argument.endswith((".yaml", ".jsonl", ".zip")):
            assert (workspace / argument).exists(), argument


@pytest.mark.slow
def test_getting_started_leads_to_an_incident(workspace, tmp_path):
    port = str(kafka.free_port())
    steps = {
        words[1]: [word.replace("9092", port) for word in words[1:]] for words in commands([GETTING_STARTED])
    }
    with subprocess.Popen([*COMMAND, *steps["broker"]], stdout=subprocess.PIPE, text=True) as broker:
        try:
            address = broker.stdout.readline().strip()
            assert run_command(*steps["produce"], cwd=workspace).returncode == 0
            with (
                watching(*steps["watch"][1:], cwd=tmp_path) as watch,
                kafka.Reader(address, "payments-watch.incidents") as reader,
            ):

                def published():
                    events = [json.loads(message.value()) for message in reader.poll()]
                    is_over = any(
                        (e["status"], e["columns"][:1]) == ("resolved", ["acquirer"]) for e in events
                    )
                    return events if is_over else None

                events = wait_for(published, lambda: watch.log)
        finally:
            broker.terminate()
    assert re.search(r"2024-03-01T12:30:00Z  .*acquirer", watch.output)
    assert [(e["status"], e["window_start"][11:16]) for e in events if e["columns"][:1] == ["acquirer"]] == [
        ("firing", "12:30"),
        ("resolved", "12:40"),
    ]
