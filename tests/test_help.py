"""What a newcomer is told: docstrings, signatures, `--help`, missing extras and progress."""

import doctest
import inspect
import io
import pydoc
import re
import shlex
import shutil
import sys
import time
import tomllib
import typing
from functools import cached_property

import numpy as np
import pytest
from support import ROOT
from tflite_networks import Chain

import cse_compiler as cc
from cse_compiler.base import progress
from cse_compiler.base.extras import EXTRAS
from cse_compiler.base.sizes import byte_count
from cse_compiler.cli import csec as command
from cse_compiler.compiler.networks.network import Network

PUBLIC = [getattr(cc, name) for name in cc.__all__] + [Network]


@pytest.mark.parametrize("thing", [cc, *PUBLIC], ids=lambda thing: thing.__name__)
def test_docstrings(thing):
    text = inspect.getdoc(thing)
    example = doctest.DocTestParser().get_doctest(text, {}, thing.__name__, None, 0)
    assert not doctest.DocTestRunner().run(example).failed
    for name, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        is_ours = inspect.isfunction(member) or isinstance(member, property | cached_property)
        assert name.startswith("_") or not is_ours or inspect.getdoc(member), name
    assert "numpy._typing" not in pydoc.render_doc(thing) or thing is cc
    if "Args:" in text:
        described = re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", text, re.MULTILINE)))
        assert set(inspect.signature(thing).parameters) <= set(described)


@pytest.mark.parametrize("function", [cc.compile, cc.emit, cc.quantize])
def test_signatures_name_every_parameter(function):
    whole = inspect.signature(function).parameters
    forms = [inspect.signature(one).parameters for one in typing.get_overloads(function)] or [whole]
    assert {name for form in forms for name in form} == set(whole)
    for name, parameter in (item for form in forms for item in form.items()):
        assert (parameter.kind, parameter.default) == (whole[name].kind, whole[name].default)
        assert parameter.annotation not in (typing.Any, "Any", parameter.empty)


@pytest.fixture
def files(tmp_path):
    """Those that the examples of the help name."""
    np.savetxt(tmp_path / "weights.csv", np.random.default_rng(0).integers(-1, 2, (4, 6)), "%d", ",")
    np.savetxt(tmp_path / "x.csv", np.arange(6), "%d")
    chain = Chain(tmp_path, "int8", 3, (1, 4, 4, 2))
    chain.convolution()
    chain.dense()
    shutil.copy(chain.net.save(), tmp_path / "net.tflite")
    np.save(tmp_path / "samples.npy", chain.x(20))
    shutil.copy(ROOT / "examples" / "mnist_cnn.onnx", tmp_path / "net.onnx")
    np.save(tmp_path / "images.npy", np.random.default_rng(0).random((20, 1, 28, 28), np.float32))


@pytest.mark.parametrize("verb", ["", *command.commands])
def test_help_has_every_flag_and_ends_in_examples_that_run(csec, files, verb):
    pytest.importorskip("unicorn")
    text, _, examples = csec(*verb.split(), "--help")[1].rpartition("Examples:\n")
    for flag in command.commands.get(verb, command).params:
        assert flag.param_type_name == "argument" or flag.hidden or flag.opts[-1] in text
    assert examples and "...\n" not in text.partition("\n")[2]
    for line in examples.splitlines():
        without_training = ["--effort", 0] * ("--speedup" in line)
        status, _, err = csec(*shlex.split(line)[1:], *without_training)
        assert status == 0, err


def test_help_marks_what_suits_only_one_kind_of_file(csec):
    text = " ".join(csec("quantize", "--help")[1].split())
    assert "a scale of its own. [matrices only]" in text and "of inputs. [networks only]" in text
    assert "Budget [networks only]:" in text and "Default: 2, ternary. --per-row" in text


def test_sizes(csec):
    sizes = {"60000": 60_000, "60k": 60_000, "60 kB": 60_000, "1M": 10**6, "1.5m": 1_500_000, "64KiB": 65_536}
    assert {text: byte_count("size", text) for text in sizes} == sizes
    for text in "", "k", "-1k", "1.5", "1e3", "60x", "1kk", "0.0001k", "６k", "9" * 99, 1.5, True:
        with pytest.raises(cc.CompileError, match="size must be"):
            byte_count("size", text)
    np.save("m.npy", np.eye(9))
    assert "--max-ram" in csec("compile", "m.npy", "-o", "k.o", "--max-ram", "lots")[2]
    assert "in --max-flash 10;" in csec("compile", "m.npy", "-o", "k.o", "--max-flash", "0.01k")[2]
    with pytest.raises(cc.CompileError, match="in max_flash=10;"):
        cc.emit(np.eye(9), max_flash="0.01k")


@pytest.mark.parametrize(
    ("library", "extra", "line"),
    [
        ("matplotlib", "plot", "show weights.csv -o graph.png"),
        ("unicorn", "emulator", "bench weights.csv --target cortex-m0"),
        ("tflite", "tflite", "run net.tflite --model"),
        ("onnx", "onnx", "tensors net.onnx"),
        ("torch", "train", "quantize net.tflite --model --samples samples.npy --density 0.5"),
    ],
)
def test_a_missing_extra_is_named(csec, files, monkeypatch, library, extra, line):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, "cse_compiler.emulator", raising=False)
    status, _, err = csec(*line.split())
    assert status == 1 and f"needs the extra '{extra}': pip install {library}" in err


def test_each_extra_installs_its_library():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    for library, extra in EXTRAS.items():
        assert any(one.startswith(f"{library}>") for one in extras[extra])


@pytest.mark.parametrize("on_terminal", [True, False])
def test_a_long_compile_of_a_network_shows_progress(monkeypatch, on_terminal):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    screen.isatty = lambda: on_terminal
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    model = cc.Model(3).dense(np.ones((4, 3))).relu().dense(np.eye(4)).affine(1)
    cc.compile(model, after_each=lambda *_: time.sleep(0.01))
    cc.emit(model, target="cortex-m4")
    shown = screen.getvalue()
    assert ("compiling the network: 00:00" in shown and "0/2" in shown) if on_terminal else not shown
