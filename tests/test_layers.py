"""Imports point one way, and only the layers that face Kafka or HTTP know their libraries."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import indep_agent

PACKAGE = Path(indep_agent.__file__).parent
# Within each of these packages, a member may import from itself and from the lines below its own.
LAYERS = {
    "": [
        {"__main__"},
        {"cli"},
        {"__init__"},
        {"analysis", "demo", "service"},
        {"comparing"},
        {"discovery"},
        {"streaming", "web"},
        {"status", "settings", "scanning", "terminal"},
        {"incidents"},
        {"monitoring", "records"},
        {"api"},
        {"topology", "sketches"},
        {"data", "schema"},
        {"units", "frames"},
        {"errors", "progress"},
    ],
    "data": [
        {"__init__"},
        {"typed_values"},
        {"lost_rows", "values", "bins", "rows", "runs", "splitmix", "time_grid", "unit_groups"},
        {"record_fields"},
        {"columns", "arrow_values"},
    ],
    "streaming": [
        {"__init__"},
        {"worker", "tools", "references"},
        {"incidents"},
        {"fold"},
        {"ingest"},
        {"job", "history"},
        {"kafka", "wire"},
        {"heap", "logs", "stalls", "throttle"},
    ],
    "sketches": [
        {"__init__"},
        {"together"},
        {"sampled", "paper", "fields", "adjusted"},
        {"base", "significance"},
        {"envelope", "grouping", "noise", "stack", "table"},
    ],
    "monitoring.drift": [
        {"__init__"},
        {"judge"},
        {"baseline", "kept_windows", "file_reference"},
        {"rhythm", "alerting"},
        {"reference", "stored"},
        {"assessment"},
        {"model"},
        {"signal"},
        {"per_cell", "tuning"},
    ],
}
LIBRARY_USERS = {
    "faust": ("streaming/fold/",),
    "prometheus_client": ("web/",),
    "typer": ("cli/", "demo/"),
    "indep_agent.sketches": ("sketches/", "api.py", "monitoring/", "discovery/"),
}
ROOT = Path(__file__).parents[1]
SOURCES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    """The dotted name of everything that a module imports."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    folder = PACKAGE.joinpath(*package.split("."))
    prefix = f"indep_agent.{package}".rstrip(".") + "."
    depth = {name: depth for depth, layer in enumerate(LAYERS[package]) for name in layer}
    members = {path: path.relative_to(folder).with_suffix("").parts[0] for path in folder.rglob("*.py")}
    assert set(members.values()) == depth.keys()
    for path, member in members.items():
        for name in imports(path):
            target = name.removeprefix(prefix).split(".")[0]
            if name.startswith(prefix) and target not in (member, "__version__"):
                assert depth[target] > depth[member], f"{path} imports {name}"


@pytest.mark.parametrize("library", LIBRARY_USERS)
def test_a_library_stays_in_its_layers(library):
    users = [
        path.relative_to(PACKAGE).as_posix()
        for path in SOURCES
        if any(f"{name}.".startswith(f"{library}.") for name in imports(path))
    ]
    assert users
    assert [user for user in users if not user.startswith(LIBRARY_USERS[library])] == []


def test_the_architecture_page_names_every_package():
    named = set(re.findall(r"`(\w+)`", (PACKAGE.parent / "docs" / "architecture.md").read_text()))
    top_level = {name for layer in LAYERS[""] for name in layer if not name.startswith("_")}
    assert (top_level | {path.parent.name for path in SOURCES if path.parent != PACKAGE}) - named == set()


def module_of(name):
    """The file of the module that an import of this dotted name runs, if it is one of this repository's."""
    whole = ROOT.joinpath(*name.split("."))
    files = (
        file for stem in (whole, whole.parent) for file in (stem.with_suffix(".py"), stem / "__init__.py")
    )
    return next((file for file in files if file.is_relative_to(ROOT) and file.exists()), None)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too. A CycleError names the modules."""
    graph = {path: set(filter(None, map(module_of, imports(path)))) - {path} for path in SOURCES}
    assert any(imported & graph.keys() for imported in graph.values())
    TopologicalSorter(graph).prepare()


def test_tests_do_not_import_benchmarks_and_benchmarks_import_only_their_shared_rigs():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not [name for name in imports(path) if name.startswith("benchmarks")], path
    for path in (ROOT / "benchmarks").rglob("*.py"):
        for name in imports(path):
            assert not name.startswith("tests") or name.startswith("tests.support."), f"{path} imports {name}"
            # No test runs the benchmarks, so nothing else would notice that a module has moved.
            if name.startswith(("tests.", "benchmarks.", "indep_agent.")):
                assert module_of(name), f"{path} imports {name}, which does not exist"
