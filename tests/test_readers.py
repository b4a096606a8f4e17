"""Text, Matrix Market and numpy files as people have them."""

import gzip
import io
import re
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import DATA, needs_data

import cse_compiler as cc

CLEAN = "1,-2.5,0\n4,5,-6\n"
EXPECTED = [[1, -2.5, 0], [4, 5, -6]]


@pytest.fixture
def read(tmp_path):
    def read(content, name="m.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        matrix = cc.load_matrix(tmp_path / name, **options)
        return (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", " ", "   ", ", ", " , ", ";", "|", "\u00a0")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", " \n")),
        *(CLEAN.replace(",", delimiter).replace(".", ",") for delimiter in ";\t "),
        CLEAN.replace("-", "\u2212"),
        CLEAN.strip(),
        "# a comment\n" + CLEAN + ",,\n",
        '"1","-2.5","0"\n"4","5","-6"\n',
        "+1,-25e-1,0.\n.4D1,5,-6\n",
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
)
def test_text_as_people_save_it(read, content):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read(content, "M.CSV") == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        "a,b,c\n" + CLEAN,
        CLEAN.replace("\n", ",\n"),
        "Layer 1 weights\n\n" + CLEAN,
        "Weights,,\nx 1,x 2,x 3\n" + CLEAN,
        "Gewichte für Schicht 1\n".encode("cp1252") + CLEAN.encode(),
        "Weights of layer 1\n" + CLEAN.replace(",", " "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        ",0,1,2\n0,1,-2.5,0\n1,4,5,-6\n",
        "\t0\t1\t2\n0\t1\t-2.5\t0\n1\t4\t5\t-6\n",
        '"","V1","V2","V3"\n"1",1,-2.5,0\n"2",4,5,-6\n',
        "name,a,b,c\nfirst,1,-2.5,0\nsecond,4,5,-6\n",
    ],
)
def test_headers_are_skipped_and_reported(read, content):
    with pytest.warns(UserWarning, match="skipped|ignored"):
        assert read(content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "flag", "expected"),
    [
        ("0,1,2\n1,0,-1\n", "line 1.*header=", {"header": 1}, [[1, 0, -1]]),
        ("0,1,2\n1,0,-1\n", "line 1.*header=", {"header": 0}, [[0, 1, 2], [1, 0, -1]]),
        ("1,x,3\n4,5,6\n", "line 1.*header=1", {"header": 1}, [[4, 5, 6]]),
        ("1,234;5\n6;7\n", "line 1.*decimal=", {"decimal": ","}, [[1.234, 5], [6, 7]]),
        ("1,234;5\n6;7\n", "line 1.*decimal=", {"decimal": "."}, [[1234, 5], [6, 7]]),
        ("id,a\n0,5\n1,6\n", "line 2.*index_column=", {"index_column": True, "header": 1}, [[5], [6]]),
        ("1,5\n2\n", "ragged", {"decimal": ","}, [[1.5], [2]]),
    ],
)
@pytest.mark.filterwarnings("ignore:skipped")
def test_a_flag_settles_what_is_ambiguous(read, content, message, flag, expected):
    with pytest.raises(cc.CompileError, match=message):
        read(content)
    assert read(content, **flag) == expected


def market(kind, body):
    return f"%%MatrixMarket matrix {kind}\n% comment\n{body}\n"


def npy_header(shape):
    np.lib.format.write_array_header_1_0(
        buffer := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return buffer.getvalue()


def saved(save, *arguments, **options):
    save(buffer := io.BytesIO(), *arguments, **options)
    return buffer.getvalue()


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


REAL = "coordinate real general"
REFUSED = [
    ("1,2\n3\n", "line 2 has 1 cells.*ragged"),
    ("1\n2,3\n4,5\n", "ragged"),
    ("1,,2\n3,4,5\n", "line 1, column 2: the cell is empty"),
    (",5,6\n3,4,5\n", "line 1, column 1: the cell is empty"),
    ("1\t\t2\n3\t4\t5\n", "empty"),
    ("1,2\n,\n3,4\n", "line 2.*empty"),
    ("a,b\n1,\n3,\n", "line 2.*empty"),
    ("1,2\n3,\n", "line 2.*empty"),
    ("1,2\n3,1_0\n", "line 2, column 2"),
    ("1,2\nx,4\n5,6\n", "line 2, column 1"),
    ("x,2\n3,4\n5,6\n", "line 1"),
    ("nan,nan\n1,2\n", "line 1.*NaN"),
    ("1+2j,3\n", "complex"),
    ("1e-999,3\n", "outside the range"),
    ("1e999,3\n", "outside the range"),
    (f"{2**63},1\n", "64 bits"),
    (f"{2**53 + 1},0.5\n", "would round"),
    ("a,b\n", "no row of numbers"),
    ("", "empty"),
    (b"\x80\x04\x95\x00\x00", "neither text"),
    (CLEAN.encode("utf-16")[:-1], "truncated"),
    (gzip.compress(CLEAN.encode(), mtime=0)[:-5], "truncated"),
    (market(REAL, "2 2 2\n1 1 1"), "says 2 entries.*truncated"),
    (market(REAL, "2 2 1\n1 1 1\n2 2 1"), "more"),
    (market(REAL, "2 2 1\n1 1"), "line 4.*truncated"),
    (market(REAL, "2 2 1\n3 1 1"), "line 4.*out of range"),
    (market(REAL, "2 2 1\n0 1 1"), "out of range"),
    (market(REAL, "2 2 1\n1 1 1,5"), "not a number"),
    (market(REAL, f"{10**12} 2 1\n1 1 1"), "over the limit"),
    (gzip.compress(market(REAL, f"9 9 {10**12}").encode()), "over the limit"),
    (market("array real general", "1000000 1000000\n1"), "over the limit"),
    (market("coordinate integer general", "1 1 1\n1 1 1.5"), "no integer"),
    (market("coordinate complex general", "1 1 1\n1 1 1 0"), "complex"),
    (market("coordinate real symmetric", "2 2 2\n1 2 1\n2 1 1"), "both sides"),
    (market("coordinate real skew-symmetric", "2 2 1\n1 1 1"), "diagonal"),
    (npy_header((10**6, 10**6)), "over the limit"),
    (npy_header((3, 3)) + bytes(8), "truncated"),
    (zipped("a.npy", npy_header((10**6, 10**6))), "over the limit"),
    (saved(np.save, np.array([[{}]])), "pickled"),
    (saved(np.save, np.array([[1j]])), "complex"),
    (saved(np.save, np.ones(3)), "two dimensions"),
    (saved(np.savez, a=np.eye(2), b=np.eye(2)), "pick one with tensor="),
    (saved(np.savez, a=np.eye(2))[:-30], "truncated"),
    (saved(np.savez, format="csr", shape=(1, 1), data=[1], indices=[7], indptr=[0, 1]), "damaged"),
]


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(cc.CompileError, match=f"(?s)m.csv: .*{message}"):
        read(content)


def test_numbers_are_read_exactly(read):
    assert read(f"{2**31},{2**53 + 1}") == [[2**31, 2**53 + 1]]
    assert read(market("array integer general", f"1 2\n{2**31}\n{2**53 + 1}")) == [[2**31, 2**53 + 1]]
    just_over_a_tie = "1.000000000000000111022303"
    assert read(just_over_a_tie) == read(market(REAL, f"1 1 1\n1 1 {just_over_a_tie}")) == [[1 + 2**-52]]


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
@pytest.mark.parametrize("dtype", [int, float])
def test_matrix_market_as_scipy_writes_it(read, symmetry, form, dtype):
    square = np.random.default_rng(0).integers(-2, 3, (5, 5)).astype(dtype)
    matrix = {"general": square[:3], "symmetric": square + square.T, "skew-symmetric": square - square.T}[
        symmetry
    ]
    content = saved(scipy.io.mmwrite, form(matrix), symmetry=symmetry)
    assert read(content, "m.mtx") == read(gzip.compress(content, mtime=0), "m.mtx.gz") == matrix.tolist()


def test_numpy_and_scipy_archives(read):
    matrix = np.array(EXPECTED)
    assert read(saved(np.save, np.asfortranarray(matrix)), "m.npy", transpose=True) == matrix.T.tolist()
    assert read(saved(np.savez, w=matrix, bias=np.ones(2)), "m.npz") == EXPECTED
    assert read(saved(np.savez, v=-matrix, w=matrix), "m.npz", tensor="w") == EXPECTED
    for form in "csr", "csc", "coo", "dia", "bsr":
        assert (
            read(saved(scipy.sparse.save_npz, scipy.sparse.csr_array(matrix).asformat(form)), "m.npz")
            == EXPECTED
        )


@pytest.mark.filterwarnings("ignore")
@given(data=st.data())
def test_damage_never_crashes(tmp_path_factory, data):
    files = [
        CLEAN.encode(),
        market(REAL, "2 2 1\n1 2 3").encode(),
        saved(np.save, np.eye(2)),
        saved(scipy.sparse.save_npz, scipy.sparse.eye(2)),
    ]
    path = tmp_path_factory.mktemp("damage") / "file"
    for content in files:
        at = data.draw(st.integers(0, len(content)))
        path.write_bytes(
            content[:at]
            + data.draw(st.binary(max_size=2))
            + content[at + data.draw(st.sampled_from([0, 1, 999])) :]
        )
        try:
            assert cc.load_matrix(path).ndim == 2
        except cc.CompileError as error:
            assert str(path) in str(error)


@needs_data
def test_every_real_text_file_agrees_with_numpy_or_scipy():
    for path in DATA.glob("*/*.csv"):
        assert np.array_equal(cc.load_matrix(path), np.loadtxt(path, delimiter=","))
    for path in DATA.glob("*/*.mtx"):
        if "complex" in path.name:
            with pytest.raises(cc.CompileError, match="complex"):
                cc.load_matrix(path)
        else:
            assert cc.lower(cc.load_matrix(path)).equivalent_to(scipy.io.mmread(path)), path


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("name,a,b\nr1,1,2\nr2,3,4\nTotal,4,6\n", "line 4 .'Total'."),
        ("name,a,b\nr1,1,2\nSubtotal:,1,2\nr2,3,4\n", "line 3"),
        ("name;a;b\nr1;1;2\nr2;3;4\nGesamt;4;6\n", "line 4"),
        ("a,b,sum\n1,2,3\n3,4,7\n0,0,0\n", "column 'sum'"),
        ("name,a,b\nr1,1,2\nr2,3,4\nr3,4,6\n", None),
        ("1,2\n3,4\n4,6\n", None),
    ],
)
def test_totals_are_named(read, content, named):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        assert len(read(content)) == 3
    found = [str(note.message) for note in notes if "totals" in str(note.message)]
    assert len(found) == bool(named) and all(re.search(named, one) for one in found)


@pytest.mark.filterwarnings("ignore:skipped")
@pytest.mark.parametrize(
    "content", ["name,a,b\nr one,1,2\n,,\nr two,3,4\n", "n;a;b\n;;\nu;1;2\n;;\n;;\nv;3;4\n;;\n"]
)
def test_an_empty_row_among_labelled_ones_is_skipped(read, content):
    with pytest.warns(UserWarning, match="every cell is empty"):
        assert read(content) == [[1, 2], [3, 4]]
