"""Inputs and hand-written files survive every command."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from support import SAMPLES, needs

import cse_compiler as cc

MATRIX = SAMPLES / "matrix.csv"


def names():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    "command",
    [
        "run m.csv -o m.csv",
        "run m.csv --save ./m.csv",
        "opt m.csv -o m.csv",
        "show m.csv --format dot -o m.csv",
        "compress m.csv -o m.csv",
        "quantize m.csv -o m.csv",
        "quantize m.csv --scales m.csv",
        "quantize link.csv --codes m.csv",
    ],
)
def test_an_input_is_moved_aside(csec, command):
    shutil.copy(MATRIX, "m.csv")
    Path("link.csv").symlink_to("m.csv")
    Path("m.csv.bak").write_text("older")
    status, _, err = csec(*command.split())
    assert status == 0
    assert "is an input, so it was moved to" in err and "m.csv.bak2" in err
    assert Path("m.csv.bak2").read_bytes() == MATRIX.read_bytes() != Path("m.csv").read_bytes()
    assert Path("m.csv.bak").read_text() == "older"


def test_x_is_an_input_too_but_only_for_its_own_command(csec):
    np.save("x.npy", np.arange(6))
    assert csec("run", MATRIX, "x.npy", "-o", "x.npy")[0] == 0
    assert np.array_equal(np.load("x.npy"), cc.load_matrix(MATRIX) @ np.load("x.npy.bak"))
    assert csec("run", MATRIX, "-o", "x.npy")[2] == ""


def test_only_our_own_unedited_header_is_replaced(csec):
    for dtype in "int8", "float32":
        assert csec("compile", MATRIX, "-o", "k.o", "--dtype", dtype)[2] == ""
    ours, released = Path("k.h").read_text(), (SAMPLES / "header-0.1.0.h").read_text()
    Path("k.h").write_text(released)
    assert csec("compile", MATRIX, "-o", "k.o")[2] == ""
    assert names() == ["k.h", "k.o"]
    for text in "int mine;\n", ours + "int mine;\n", ours.replace("float", "real"), released + "int mine;\n":
        Path("k.h").write_text(text)
        assert "moved to k.h.bak" in csec("compile", MATRIX, "-o", "k.o")[2]
        assert (Path("k.h.bak").read_text(), Path("k.h").read_text()) == (text, ours)
        Path("k.h.bak").unlink()


def test_emit_keeps_a_header_too(tmp_path):
    (tmp_path / "k.h").write_text("mine")
    with pytest.warns(UserWarning, match="moved to"):
        cc.emit([[1]], tmp_path / "k.o")
    assert (tmp_path / "k.h.bak").read_text() == "mine"


@needs("cc")
def test_gem5_keeps_a_makefile(csec):
    Path("Makefile").write_text("mine:\n")
    for _ in range(2):
        assert csec("gem5", MATRIX, "-o", ".", "--methods", "csr")[0] == 0
    assert [name for name in names() if ".bak" in name] == ["Makefile.bak"]
    assert Path("Makefile.bak").read_text() == "mine:\n"


@pytest.mark.parametrize(
    "flags",
    [
        "quantize -o a.csv --codes ./a.csv",
        "quantize --codes a.npy --scales a.npy",
        "run -o a.npy --save a.npy",
    ],
)
def test_two_outputs_with_one_name_are_refused(csec, flags):
    status, _, err = csec(*flags.split(), MATRIX)
    assert (status, names()) == (1, [])
    assert "two outputs" in err


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "k.o").write_text("old")
    (tmp_path / "k.h").mkdir()
    with pytest.raises(cc.CompileError, match="cannot write"):
        cc.emit([[1]], tmp_path / "k.o")
    assert (tmp_path / "k.o").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["k.h", "k.o"]
