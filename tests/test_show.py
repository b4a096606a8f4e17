"""Pictures and the notebook display."""

from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pytest
from matplotlib.image import imread
from support import needs, random_matrix, run

import cse_compiler as cc

NAME = '<img src=x onerror="alert(1)"> &amp; \\N $x$.csv'
# Rows 0 and 1 share x0 + x1; row 2 stands apart.
MATRIX = np.array([[1, 1, 1, 0, 0], [1, 1, -3, 0, 0], [0, 0, 0, 1, 1]])


@pytest.fixture
def show(csec):
    np.savetxt(NAME, MATRIX, "%d", ",")

    def show(*flags):
        status, out, err = csec("show", NAME, *flags)
        assert status == 0, err
        return out

    return show


def svg_texts(svg):
    return [element.text for element in ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_text_and_graphml_hold_the_graph(show):
    assert cc.Graph.from_text(show()).equivalent_to(MATRIX)
    assert show("--rows", "2") == "graph v1 3x5 int64\n%0 = add x3, x4\ny2 = %0\n"
    digraph = nx.parse_graphml(show("--format", "graphml"))
    assert digraph.graph["name"] == NAME
    assert cc.Graph(digraph).equivalent_to(MATRIX)


def test_svg_and_png(show):
    assert sorted(svg_texts(show("--format", "svg", "--rows", "1"))) == sorted(
        [NAME, "x0", "x1", "x2", "×3", "+", "+", "y1"]
    )
    show("-o", "g.png")
    assert 0.005 < np.mean(imread("g.png")[..., :3] < 0.9) < 0.5


@needs("dot")
def test_graphviz_reads_the_dot_and_keeps_the_name(show):
    assert {NAME, "y2", "×3"} <= set(svg_texts(run("dot", "-Tsvg", input=show("--format", "dot"))))


def test_too_big_to_draw(csec):
    np.save("big.npy", random_matrix(100, 100, 0.9))
    assert "too big to draw" in csec("show", "big.npy", "-o", "g.svg")[2]
    assert csec("show", "big.npy", "-o", "g.svg", "--rows", "0-2")[0] == 0


def test_notebook_display():
    assert "<svg" in cc.lower(MATRIX)._repr_html_()
    assert "too big to draw" in cc.lower(np.ones((2, 999)))._repr_html_()
    assert "<td>csr</td>" in cc.compile(MATRIX, backend="csr")._repr_html_()
