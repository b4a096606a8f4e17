"""Runs the examples of the README, the docs and examples/."""

import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, needs, run

import cse_compiler as cc

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs a script in a scratch folder that holds a copy of examples/."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GEM5", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return lambda script: run("sh", "-ec", f"exec 2>&1\n{script}")


@needs("cc")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, shell):
    """Blocks marked python, sh or graph run. Those marked console need a download or gem5, and do not."""
    text, names = page.read_text(), {"__name__": __name__}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        assert language in ("python", "sh", "graph", "console", "text", "c")
        if language == "python":
            exec(code, names)
        elif language == "sh":
            shell(code)
        elif language == "graph":
            assert cc.Graph.from_text(code).to_text() == code
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert "://" in link or (page.parent / link).exists(), link


def test_demo(shell):
    printed = shell("python examples/demo.py")
    assert printed.count("agrees with numpy") == 2
    accuracies = [float(share) for share in re.findall(r"(\d+\.\d)%", printed)]
    assert len(accuracies) == 2 and min(accuracies) > 94
    flash, ram = re.search(r"([\d,]+) bytes of flash and ([\d,]+) of RAM", printed).groups()
    assert int(flash.replace(",", "")) < 32 * 1024 and int(ram.replace(",", "")) + 784 < 4 * 1024


def commands_of(example):
    return "\n".join(re.findall(r"^ \* {5}(.*)", Path("examples", example).read_text(), re.MULTILINE))


@needs("cc")
def test_c_example(shell):
    layer = cc.load_matrix("examples/mnist_ternary.npz").reshape(-1, 28, 28)
    assert shell(commands_of("link_kernel.c")).split()[-8:] == list(
        map(str, 255 * layer[:8, 4:24, 14].sum(axis=1, dtype=np.int64))
    )


@needs("cc")
def test_c_program_classifies_digits(shell):
    labels = np.load("examples/mnist_classifier.npz")["labels"]
    assert shell(commands_of("classify_digit.c")).endswith(f"This is a {labels[0]}.\n")
    answers = re.findall(r"This is a (\d)", shell("./classify_digit < digits.bin"))
    assert np.mean(np.array(answers, int) == labels) > 0.94


@needs("cc")
def test_gem5_example_up_to_the_simulation(shell):
    assert shell("sh examples/gem5_run.sh && gem5-run/harness-native").count("ok ") == 4
