"""Every module of the package can be imported and is in the wheel, and imports point one way."""

import ast
import re
import subprocess
import sys
from configparser import ConfigParser
from graphlib import TopologicalSorter
from importlib.util import find_spec

from tests.processes import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.glob("tvws_abm/**/*.py"))
}


def test_every_module_can_be_imported():
    names = [name for name in MODULES if find_spec("solara") or not name.startswith("tvws_abm.viz.")]
    # In a process of its own, since Solara changes the widgets of the one that imports it.
    subprocess.run([sys.executable, "-c", f"import {', '.join(names)}"], cwd=ROOT, check=True)


def test_every_package_is_listed_for_the_wheel():
    config = ConfigParser()
    config.read(ROOT / "setup.cfg")
    packages = {name for name, path in MODULES.items() if path.name == "__init__.py"}
    assert set(config["options"]["packages"].split()) == packages | {"tvws_abm.shipped"}


def imported_by(name):
    """Of our own modules, wherever in the file the import stands."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                found.add(inner if (inner := f"{node.module}.{alias.name}") in MODULES else node.module)
        elif isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
    return found & MODULES.keys() - {name, "tvws_abm"}  # the latter loads its names on first use


def test_imports_have_no_circles():
    assert set(TopologicalSorter({name: imported_by(name) for name in MODULES}).static_order()) == set(MODULES)


def test_imports_follow_the_tree_in_the_manual():
    manual = (ROOT / "docs/development.md").read_text(encoding="utf-8")
    layers = ["errors", "limits", *re.findall(r"(?m)^(\w+)/ ", manual)]
    for name in MODULES.keys() - {"tvws_abm"}:
        allowed = layers[: layers.index(name.split(".")[1]) + 1]
        from_above = [other for other in imported_by(name) if other.split(".")[1] not in allowed]
        assert from_above == (["tvws_abm.results.run"] if name == "tvws_abm.simulation.model" else []), name


def test_each_file_that_the_tree_names_exists():
    tree = re.search(r"(?s)```tree(.*?)```", (ROOT / "docs/development.md").read_text(encoding="utf-8"))[1]
    assert set(re.findall(r"\w+\.py", tree)) <= {path.name for path in MODULES.values()}


def test_no_test_module_imports_another():
    for path in ROOT.glob("tests/**/*.py"):
        assert not re.search(r"(?m)^\s*from tests\S*\.test_", path.read_text(encoding="utf-8")), path
