"""Runs the examples of the README, the docs and examples/."""

import doctest
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, needs, run

import cse_compiler as cc

GEM5 = os.environ.get("GEM5")
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
TOOLS = {"model.md": ["arm-none-eabi-gcc", "qemu-system-arm", "make", "cmake"], "verilog.md": ["iverilog"]}
BLOCK = re.compile(r"^(?:<!-- needs (\w+) -->\n)?```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FIGURE = r"\d+(?:[,.]\d+)+"


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """Runs a script in a scratch folder that holds a copy of examples/."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GEM5", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return lambda script: run("sh", "-ec", f"exec 2>&1\n{script}")


def check_output(shown, printed):
    """`...` stands for any text. A figure with a comma or a point may be off by 5%, as machines differ."""
    shown, printed = (" ".join(text.split()) for text in (shown, re.sub("Compiling inner .*", "", printed)))
    pieces = re.split(rf"( ?\.\.\.(?: \.\.\.)* ?|{FIGURE})", shown)
    pattern = "".join(
        re.escape(piece) if at % 2 == 0 else ".*" if "..." in piece else r"([\d,.]+)"
        for at, piece in enumerate(pieces)
    )
    found = re.fullmatch(pattern, printed)
    assert found, f"the page shows\n{shown}\nfor\n{printed}"
    wanted, got = (
        [float(figure.replace(",", "")) for figure in figures]
        for figures in (re.findall(FIGURE, shown), found.groups())
    )
    assert got == pytest.approx(wanted, rel=0.05)


def run_page(page, shell, available=None):
    """Every block runs, but for console lines without `$`, which name files that only the reader has."""
    names = {"__name__": __name__}
    for need, language, code in BLOCK.findall(page.read_text()):
        if need and need != available:
            assert need in ("gem5", "train")
        elif language == "python":
            exec(code, names)
        elif language == "pycon":
            session = doctest.DocTestParser().get_doctest(code, names, page.name, None, 0)
            assert not doctest.DocTestRunner().run(session, clear_globs=False).failed
            names = session.globs
        elif language == "sh":
            shell(code)
        elif language == "console":
            for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE):
                if command.startswith("cd "):
                    os.chdir(command.removeprefix("cd "))
                else:
                    check_output(shown, shell(command))
        elif language == "graph":
            assert cc.Graph.from_text(code).to_text() == code
        elif language in ("make", "cmake"):
            assert any(code in file.read_text() for file in (ROOT / "examples" / "firmware").iterdir())
        else:
            assert language in ("text", "c")


def with_marks(page):
    is_slow = page.name in ("cli.md", "model.md")
    marks = [needs("cc", *TOOLS.get(page.name, ())), *[pytest.mark.slow] * is_slow]
    return pytest.param(page, marks=marks, id=page.name)


@pytest.mark.parametrize("page", [*map(with_marks, PAGES)])
def test_page(page, shell):
    run_page(page, shell)


@pytest.mark.train
@needs(*TOOLS["model.md"])
def test_the_tutorial_with_fine_tuning(shell):
    pytest.importorskip("torch", reason="fine-tuning needs the extra 'train'")
    run_page(DOCS / "tutorials" / "model.md", shell, "train")


@pytest.mark.skipif(not GEM5, reason="GEM5 does not name a gem5 binary")
def test_the_tutorial_with_gem5(shell):
    run_page(DOCS / "tutorials" / "matrix.md", lambda line: shell(line.replace("$GEM5", GEM5)), "gem5")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings], path


def test_the_readme_has_the_picture_of_its_matrix(shell):
    printed = shell("csec show examples/small.csv --format svg")
    assert printed == (DOCS / "images" / "graph.svg").read_text()


def test_the_readme_has_the_figures_of_the_tables():
    figures = run(sys.executable, "-m", "benchmarks.readme", cwd=ROOT).strip().split("\n\n\n")
    assert figures == re.findall(r"<!-- \w+ -->\n(.*?)\n<!-- /", (ROOT / "README.md").read_text(), re.DOTALL)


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
