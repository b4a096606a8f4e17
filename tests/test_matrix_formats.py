"""Matrices from other programs: pasted, listed as entries, or saved in those programs' own formats."""

import io
import json
import re
import shutil
import subprocess
import sys
import warnings
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from click.testing import CliRunner
from support import DATA, needs_data
from test_readers import read, saved  # noqa: F401

import cse_compiler as cc
from cse_compiler.cli.opt import opt

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

P = [[1, 0, -1], [0, 1, 1]]
TRIPLETS = "1 1 1\n1 3 -1\n2 2 1\n2 3 1\n"
BLOCKS = "T =\n\n  Columns 1 through 2\n\n  1  0\n  0  1\n\n  Column 3\n\n  -1\n  1\n"
SCIPY = (  # older releases print no header
    "<Compressed Sparse Row sparse array of dtype 'int64'\n"
    "\twith 1 stored elements and shape (2, 2)>\n  Coords\tValues\n  (0, 0)\t3"
)
OCTAVE = "# Created by Octave\n# name: T\n# type: "


def boeing(kind, size, formats, *blocks, right_side=""):
    cards = " ".join(str(block.count("\n") + 1) for block in (*blocks, "")[:3])
    return "\n".join(
        [f"Title\n9 {cards} {int(bool(right_side))}\n{kind} {size} 0\n{formats}{right_side}", *blocks, ""]
    )


FORMS_OF_P = [
    str(np.array(P)),
    repr(np.array(P, np.int8)),
    repr(np.array(P, np.float32)),
    "import numpy as np\nT = np.array([\n  [1, 0, -1],  # first\n  [0, 1, 1],\n], dtype=np.int8)\n",
    ">>> T\narray([[ 1,  0, -1],\n       [ 0,  1,  1]])\n>>> ",
    "In [3]: T\nOut[3]: \narray([[ 1,  0, -1],\n       [ 0,  1,  1]])",
    "Weights:\n[1, 0, -1]\n[0, 1, 1]\n",
    str([list(row) for row in np.array(P)]),
    "Parameter containing:\ntensor([[ 1.,  0., -1.],\n  [ 0.,  1.,  1.]], requires_grad=True)",
    "[1 0 -1; 0 1 1]",
    "% weights\nT = [1, 0, ...\n -1 % first\n 0 2/2 1];\n",
    BLOCKS,
    BLOCKS.replace("through 2", "and 2:"),
    "T =\n\n   1.0e+03 *\n\n  0.0010  0  -0.0010\n  0  0.0010  0.0010\n",
    "T =\n\n  2×3 int8 matrix\n\n  1 0 -1\n  0 1 1\n",
    str(scipy.sparse.csr_array(P)),
    "  (0, 0)\t1\n  (0, 2)\t-1\n  (1, 1)\t1\n  (1, 2)\t1\n",
    "T =\n\n   (1,1)        1\n   (2,2)        1\n   (1,3)       -1\n   (2,3)        1\n",
    "Compressed Column Sparse (rows = 2, cols = 3, nnz = 4 [67%])\n\n"
    "  (1, 1) -> 1\n  (2, 2) -> 1\n  (1, 3) -> -1\n  (2, 3) -> 1\n",
    OCTAVE + "sparse matrix\n# nnz: 4\n# rows: 2\n# columns: 3\n" + TRIPLETS,
    OCTAVE + "int8 matrix\n# ndims: 2\n 2 3\n 1\n 0\n 0\n 1\n -1\n 1\n",
    OCTAVE + "matrix\n# rows: 2\n# columns: 3\n 1 0 -1\n 0 1 1\n",
    "#define N 3\nstatic const int8_t T[2][N] = {\n {1, 0, 0xFF}, /* {7} */\n {0, 1u, 01}, // 9\n};\n",
    "float T[][3] = {1.f, 0, -1.0f, 0, 0x1p0, 1};",
    "{{1, 0, -1}, {0, 1, 1}}",
    "{1, 0, -1},\n{0, 1, 1},\n",
    "[1, 0, -1],\n[0, 1, 1],\n",
    "enum { ROWS = 2, COLUMNS = 3 };\nint T[ROWS][COLUMNS]{1, 0, -1, 0, 1, 1};",
    "```python\n[[1, 0, -1], [0, 1, 1]]\n```\n",
    "  （0, 0）\t1\n  (0, 2)\t-1\n  (1, 1)\t1\n  (1, 2)\t1\n",
    ">> T\nT =\n\n 1 0 -1\n 0 1 1\n\n>> ",
    "x8,x9,x10\n1,0,-1\n0,1,1\n",
    ",0,1,2\n,,,\n0,1,0,-1\n1,0,1,1\n",
    "2 3 X\n" + TRIPLETS + "0 0 0\n",
    "std::vector<std::vector<int>> T = {{1, 0, -1}, {0, 1, 1}};",
    "# a scheme\n2 3 R\n" + TRIPLETS + "0 0 0\n",
    "2 3\n1 0 -1\n0 1 1\n",
    "Weights [2 rows], from layer [1]\n1,0,-1\n0,1,1\n",
    "     [,1] [,2] [,3]\n[1,] 1 0 -1\n[2,] 0 1 1\n",
    json.dumps(P, indent=1),
    json.dumps({"name": "fc", "layer": {"weights": P, "bias": [1, 2]}}),
    json.dumps({"columns": [0, 1, 2], "index": [0, 1], "data": P}),
    json.dumps({"shape": [2, 3], "data": [1, 0, -1, 0, 1, 1]}),
    boeing("IRA", "2 3 4", "(4I1) (4I1) (4I2)", "1235", "1212", " 1 1-1 1"),
    boeing(
        "RRA",
        "2 3 4",
        "(4I2) (4I2) (1P,2D8.1)",
        "1 2 3 5",
        "1 2 1 2",
        " 0.1D+01    10.0\n-10.-001     100",
        right_side="\nF 1 0",
    ),
]


@pytest.mark.parametrize("content", FORMS_OF_P, ids=range(len(FORMS_OF_P)))
def test_each_form_is_known_by_its_content(read, content):
    assert read(content, "m.txt") == read(content.replace("\n", "\r\n").encode("utf-16"), "m.txt") == P


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.0e-03 *\n 7.0000 0.3000\n", [[0.007, 0.0003]]),
        ("1.0e+03 *\n (1,1)   0.5000\n (2,1)   2.0000\n", [[500], [2000]]),
        ("  (1, 1)\t5\n", [[0, 0], [0, 5]]),
        (SCIPY, [[3, 0], [0, 0]]),
        (str(np.eye(2, dtype=bool)), [[1, 0], [0, 1]]),
        ("1 2 R\n1 1 -1/8\n0 0 0\n", [[-0.125, 0]]),
        ("2, 3, 3\n0 2 3 \n0 2 1 \n", [[1, 0, 1], [0, 1, 0]]),
        (boeing("PSA", "2 2 2", "(3I2) (2I2)", " 1 3 3", " 1 2"), [[1, 1], [1, 0]]),
        (boeing("RZA", "2 2 1", "(3I2) (2I2) (1F5.2)", " 1 2 2", " 2", "  250"), [[0, -2.5], [2.5, 0]]),
    ],
)
def test_what_changes_the_meaning_is_applied(read, content, expected):
    assert read(content, "m.txt") == expected


def test_prints_that_wrap_their_lines(read):
    matrix = np.random.default_rng(0).integers(-99, 99, (3, 40)) / 8
    assert read(str(matrix)) == read(repr(matrix)) == matrix.tolist()


REFUSED = [
    (str(np.ones((40, 40))), "left out"),
    (repr(np.ones((2, 900))), "left out"),
    (str(scipy.sparse.eye_array(99).tocsr()), "left out"),
    (repr(scipy.sparse.csr_array(P)), "lists no entries"),
    (SCIPY.replace("with 1", "with 4"), "says 4 entries"),
    ("1 2 ... 3\n4 5 ... 6\n", "left out"),
    (str(np.ones((2, 2, 2))), "more than two dimensions"),
    ("[[1, 2], [3]]", "ragged"),
    ("[[1, 2],\n [3, 4],\n", "never closed"),
    ("[1 2\n3 4\n5 6", "truncated"),
    ("0.5 * [1 2; 3 4]", "may change the matrix"),
    ("[1 2; 3 4]'", "may change the matrix"),
    ("T = [1 2; 3 4];\nT = T';", "may change the matrix"),
    ("T = [1 2; 3 4] / 2", "may change the matrix"),
    ("np.array([[1, 2], [3, 4]]).T", "may change the matrix"),
    ("np.array([[1.5]], dtype=int)", "cannot hold 1.5"),
    ("[1 - 2; 3 - 4]", "not a number"),
    (BLOCKS.replace("Column 3", "Column 4"), "expected column 3"),
    (BLOCKS[:-4], "truncated"),
    ("(1, 2) 5\n(2, 1) 6\n", "triplets=0.*triplets=1"),
    ('"(0, 1)",5\n"(1, 0)",6\n', "pair of indices"),
    *((f"{title}\n1 2 3\n4 5 6\n", "common factor") for title in ("scale = 0.5", "x 10^3", "1/4 *", "* 2")),
    ("(0;1)\t5\n(1;0)\t6\n", "pair of indices"),
    ("A =\n 1 2\n\nB =\n 3 4\n", "2 matrices"),
    ("1/2,1/3\n1,2\n", "fraction"),
    ("shape: (3, 2)\n1,2\n3,4\n", "given as 3x2"),
    ("2 3\n" + TRIPLETS, "given as 2x3.*triplets=1"),
    ("2 3 M\n" + TRIPLETS, "truncated"),
    ("1 3 M\n" + TRIPLETS + "0 0 0", "out of range"),
    ("2, 3, 3\n0 2 3\n0 2\n", "truncated"),
    ("a,b,Remarks\n1,2,ok\n3,4,ok\n", "last column, column 3 .'Remarks'"),
    ("a,b,c\n1,x,3\n4,5,6\n", "line 2: 'x' is not a number$"),
    ("n,a,b\np,1,x\nq,2,3\nr,4,5\n", "line 2: 'x' is not a number$"),
    ("int T[1][2] = {{1/2, 1}};", "not a number"),
    ("int T[1][2] = {{1, 2, 3}};", "2 columns"),
    ("int8_t T[1][1] = {{300}};", "does not fit"),
    ("weight_t T[1][1] = {{0xFF}};", "sign of 0xFF"),
    ("int T[4] = {1, 2, 3, 4};", "shape="),
    ('{"shape": [9, 9], "entries": [[0, 0, 1], [1, 1, 2]]}', "given as 9x9.*triplets=0"),
    ('{"0": {"0": 1}}', "no list of rows"),
    ('{"w": [[1, null]]}', "missing"),
    (boeing("CUA", "1 1 1", "(2I2) (1I2) (2F4.1)", " 1 2", " 1", " 1.0 1.0"), "complex"),
    (boeing("RUA", "1 1 1", "(2I2) (1I2) (2F4.1)", " 2 1", " 1", " 1.0"), "offsets"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refusals_name_the_cause_and_never_advise_skipping(read, content, message):
    with pytest.raises(cc.CompileError, match=message) as caught:
        read(content, "m.txt")
    assert "header=" not in str(caught.value)


def test_triplets_are_read_only_on_request(read, tmp_path):
    with pytest.warns(UserWarning, match="pass triplets=1"):
        assert read(TRIPLETS) == np.loadtxt(io.StringIO(TRIPLETS)).tolist()
    assert read(TRIPLETS, triplets=1) == read("row col value\n" + TRIPLETS, triplets=1) == P
    assert read(TRIPLETS, triplets=0) == np.pad(P, (1, 0)).tolist()
    padded = np.pad(P, (0, 1)).tolist()
    assert read(TRIPLETS, triplets=1, shape=(3, 4)) == read("3 4\n" + TRIPLETS, triplets=1) == padded
    with pytest.raises(cc.CompileError, match=r"size line.*shape='3x4'"):
        read("3 4 4\n" + TRIPLETS, triplets=1)
    assert read("3 4 4\n" + TRIPLETS, triplets=1, shape="3x4") == padded
    with pytest.raises(cc.CompileError, match="does not apply"):
        read(saved(np.save, np.eye(3)), triplets=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        read("1 2 3\n4 5 6\n7 8 9\n")
        read("1 0 0\n0 1 0\n0 0 1\n")
        read(str(P))
    (tmp_path / "t.txt").write_text(TRIPLETS)
    flags = ["--triplets", "1", "--shape", "3x4", "--passes", "none", "--json"]
    assert json.loads(CliRunner().invoke(opt, [str(tmp_path / "t.txt"), *flags]).stdout)["shape"] == [3, 4]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    "array",
    [
        "signed char T[3][3] = {{0x80, 010, - 3}, {1L}};",
        "float T[3][3] = {0.1, 1e-3f, 0x1.8p1, 16777217};",
        "double T[3][3] = {{0.1f, 0.1}, {0}, {0b11, 0, 2.}};",
    ],
)
def test_c_arrays_hold_what_a_compiler_finds(read, tmp_path, array):
    main = 'int main() { for (int i = 0; i < 9; i++) printf("%.17g ", (double)T[i / 3][i % 3]); }'
    (tmp_path / "t.c").write_text(source := f"#include <stdio.h>\n{array}\n{main}\n")
    subprocess.run(["cc", "-w", "t.c", "-o", "t"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(tmp_path / "t").split()
    assert read(source, "m.h") == np.reshape(list(map(float, printed)), (3, 3)).tolist()


def test_harwell_boeing_as_scipy_writes_it(read):
    matrix = scipy.sparse.random(20, 20, 0.3, "csc", random_state=0)
    matrix.data -= 0.5
    scipy.io.hb_write(buffer := io.StringIO(), matrix)
    assert read(buffer.getvalue(), "m.rb") == matrix.toarray().tolist()
    with pytest.raises(cc.CompileError, match="truncated"):
        read(buffer.getvalue()[:-6], "m.rb")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_mat_files(read, options):
    content = saved(scipy.io.savemat, {"T": P, "n": 2, "about": "text"}, **options)
    assert read(content, "m.mat") == P
    content = saved(scipy.io.savemat, {"S": scipy.sparse.csc_array(P) * 0.5, "Z": np.eye(2) * 1j}, **options)
    assert read(content, "m.mat", tensor="S") == (np.array(P) / 2).tolist()
    with pytest.raises(cc.CompileError, match="complex"):
        read(content, "m.mat", tensor="Z")
    with pytest.raises(cc.CompileError, match="truncated"):
        read(content[:-9], "m.mat", tensor="S")


@pytest.mark.parametrize(("at", "byte"), [(176, 0), (176, 14), (176, 255), (145, 8)])
def test_a_wrong_tag_in_a_mat_file_is_refused(read, at, byte):
    content = bytearray(saved(scipy.io.savemat, {"T": np.eye(2), "U": np.eye(2)}))
    content[at] = byte  # the type of T's data, or the flag that says T is complex
    with pytest.raises(cc.CompileError, match="damaged"):
        read(bytes(content), "m.mat", tensor="T")


def test_mat_structs_and_text(read):
    assert read(saved(scipy.io.savemat, {"Problem": {"A": P, "id": 7}}), "m.mat", tensor="Problem.A") == P
    assert read(" 1.0e+00 0 -1\n 0 1 1\n", "m.mat") == P


def test_files_that_matlab_wrote():
    pytest.importorskip("h5py")
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy ships no test data")
    assert np.allclose(cc.load_matrix(folder / "testhdf5_7.4_GLNX86.mat"), [np.arange(9) * np.pi / 4])
    for version in "4.2c_SOL2", "6.1_SOL2", "7.4_GLNX86":
        matrix = cc.load_matrix(folder / f"testsparse_{version}.mat")
        assert matrix.toarray().tolist() == [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]


def test_mat_version_7_3(read, tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    sparse = scipy.sparse.csc_array(P)
    with h5py.File(tmp_path / "h5", "w", userblock_size=512) as root:
        root.create_dataset("T", data=np.transpose(P)).attrs["MATLAB_class"] = np.bytes_("int64")
        group = root.create_group("S")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
        group.update(data=sparse.data * 1.0, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
    content = b"MATLAB 7.3 MAT-file".ljust(512) + (tmp_path / "h5").read_bytes()[512:]
    assert read(content, "m.mat", tensor="T") == read(content, "m.mat", tensor="S") == P
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(cc.CompileError, match="pip install h5py"):
        read(content, "m.mat")


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


def with_result(content, result):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, old.read(name)))
    return buffer.getvalue()


def test_workbooks(read):
    as_pandas = [[None, 0, 1, 2], [0, *P[0]], [1, *P[1]]]
    assert read(workbook(a=as_pandas), "m.xlsx") == P
    assert read(workbook(a=[[], [None, "Title"], [], *([None, *row] for row in P)]), "m.xlsx") == P
    assert read(workbook(a=P, b=[[0.1, 1e-30]]), "m.xlsx", tensor="b") == [[0.1, 1e-30]]
    with pytest.warns(UserWarning, match="not read: 'b'"):
        assert read(workbook(a=P, b=[["notes"]]), "m.xlsx") == P
    formula = workbook(a=[[1, "=A1*2"]])
    assert read(with_result(formula, 2), "m.xlsx") == [[1, 2]]
    for content in formula, with_result(formula, 0):
        with pytest.raises(cc.CompileError, match="B1 is a formula"):
            read(content, "m.xlsx")


@needs_data
def test_real_sms_files_agree_with_exact_fractions():
    paths = list(DATA.glob("*/*.sms"))
    assert paths
    for path in paths:
        size, *entries, _ = (line.split() for line in path.read_text().splitlines() if line[:1].isdigit())
        expected = np.zeros((int(size[0]), int(size[1])))
        for row, column, value in entries:
            expected[int(row) - 1, int(column) - 1] = Fraction(value)
        assert np.array_equal(cc.load_matrix(path).toarray(), expected)
