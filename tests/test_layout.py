"""Every module of the package can be imported, and is in the wheel."""

import subprocess
import sys
from configparser import ConfigParser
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
