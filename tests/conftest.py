import gc
import os
import sys
import warnings

import pytest
from hypothesis import HealthCheck, settings

from cse_compiler.cli import main

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

settings.register_profile(
    "quick", max_examples=20, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("quick"), max_examples=600, derandomize=False)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


def pytest_collection_finish():
    """Otherwise the garbage collector spends a sixth of the time looking through the imported libraries."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def csec(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, in a scratch folder. Returns (status, stdout, stderr)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GEM5", raising=False)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["csec", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            main()
        out, err = capsys.readouterr()
        return stop.value.code or 0, out, "".join(f"{note.message}\n" for note in notes) + err

    return call
