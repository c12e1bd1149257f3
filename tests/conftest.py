import gc
import os
import signal
from collections import namedtuple

import pytest
from hypothesis import HealthCheck, settings

from tvws_abm.cli.commands import execute

Called = namedtuple("Called", "code out err")

# HYPOTHESIS_PROFILE=deep searches afresh and at length; the default is seeded and quick.
common = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("quick", derandomize=True, max_examples=150, **common)
settings.register_profile("deep", max_examples=3000, **common)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# As in the command line, the collector runs less often. Processes that tests start may keep their bytecode.
gc.set_threshold(50_000)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# A shell starts background jobs with Ctrl-C ignored, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = execute(list(map(str, arguments)))
        return Called(code, *capsys.readouterr())

    return call


@pytest.fixture(autouse=True, scope="module")
def quick_figures(request):
    """Drawing takes most of the time of a test that saves results. A module that looks at figures sets DRAWS."""
    with pytest.MonkeyPatch.context() as patch:
        if not getattr(request.module, "DRAWS", False):
            patch.setattr("tvws_abm.results.figures.plotting.figure_bytes", lambda figure, kind: b"")
        yield
