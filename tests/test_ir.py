"""The graph: lowering, the schema, exact evaluation and the text form."""

from fractions import Fraction

import networkx as nx
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLES, evaluate_exactly, matrices, random_matrix

import cse_compiler as cc


@given(matrices(), st.sampled_from(["none", "fast", "shift-add", "group-columns", "factor-scales"]))
def test_all_forms_agree(matrix, passes):
    graph = cc.optimize(matrix, passes)
    stats, text = graph.stats(), graph.to_text()
    parsed = cc.Graph.from_text(text)
    assert evaluate_exactly(graph) == [[Fraction(value) for value in row] for row in matrix.tolist()]
    for form in graph, parsed:  # both are held by networkx now
        assert form.stats() == stats
        assert form.to_text() == text
        assert form.to_matrix().dtype == matrix.dtype
        assert form.equivalent_to(matrix)
    assert stats.adders == sum(
        graph.nx.in_degree(node) - 1 for node, op in graph.nx.nodes(data="op") if op == "add"
    )


def test_one_product_for_each_weight_of_a_column():
    stats = cc.lower([[3, 1, 4], [3, -1, 0], [5, 1, 4], [-3, 0, 0]]).stats()
    assert (stats.adders, stats.multiplies, stats.shifts, stats.depth, stats.nonzeros) == (5, 2, 1, 2, 9)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_sparse_formats(form):
    matrix = random_matrix(6, 9, 0.4, (1, -2, 5))
    assert np.array_equal(cc.lower(scipy.sparse.coo_matrix(matrix).asformat(form)).to_matrix(), matrix)


def test_repeated_and_stored_zero_entries_leave_the_input_alone():
    matrix = scipy.sparse.csr_array(([1, 2, 0, 4, -4], [1, 1, 0, 0, 0], [0, 3, 5]), shape=(2, 2))
    assert cc.lower(matrix).to_matrix().tolist() == [[0, 3], [0, 0]]
    assert matrix.data.tolist() == [1, 2, 0, 4, -4]


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint64", "float16", "float32", ">f8", ">i4"])
def test_element_types_come_back(dtype):
    matrix = np.array([[1, 0], [1, 1]], dtype)
    back = cc.lower(matrix).to_matrix()
    assert back.dtype == matrix.dtype.newbyteorder("=")
    assert np.array_equal(back, matrix)


def test_equivalence_sees_the_last_bit():
    graph = cc.lower([[2**53 + 1, 1]])
    assert graph.equivalent_to([[2**53 + 1, 1]])
    assert not graph.equivalent_to([[2**53, 1]])
    assert not graph.equivalent_to([[float(2**53), 1.0]])
    assert not graph.equivalent_to([[2**53 + 1, 1, 0]])


def test_evaluation_is_exact_where_machine_arithmetic_is_not():
    text = "graph v1 1x1 float64\n%0 = mul x0, 1e30\n%1 = add %0, x0\n%2 = add %1, -%0\ny0 = %2\n"
    assert cc.Graph.from_text(text).to_matrix().tolist() == [[1.0]]
    with pytest.raises(cc.CompileError, match="beyond 64 bits"):
        cc.Graph.from_text(
            f"graph v1 1x1 int64\n%0 = mul x0, {2**40}\n%1 = mul %0, {2**40}\ny0 = %1"
        ).to_matrix()


def test_rounding_paths_keep_their_order_and_their_value():
    text = "graph v1 1x2 float64\n%0 = mul x0, 1e30\n%1 = add x1, %0, x0\n%2 = add %1, -%0\ny0 = %2\n"
    assert cc.Graph.from_text(text).equivalent_to([[1.0, 1.0]])
    products = "".join(f"%{number} = mul x0, 0.1\n" for number in range(3))
    thrice = cc.Graph.from_text(f"graph v1 1x1 float64\n{products}%3 = add %0, %1, %2\ny0 = %3\n")
    assert evaluate_exactly(cc.optimize(thrice, "top-down")) == [[3 * Fraction(0.1)]]


def test_edits_to_nx_count_and_stay_with_their_graph():
    graph = cc.lower([[3, 1]])
    other = cc.optimize(graph, "none")
    (product,) = [node for node, op in graph.nx.nodes(data="op") if op == "mul"]
    graph.nx.nodes[product]["value"] = 0.5
    assert cc.compile(graph)([2.0, 1.0]).tolist() == [2.0]
    assert other.to_matrix().tolist() == [[3, 1]]


def test_a_deep_chain_needs_no_recursion():
    depth = 1100  # Python allows 1000 frames
    lines = [f"%{step + 1} = add %{step}, x{step % 2}" for step in range(depth)]
    graph = cc.Graph.from_text("\n".join(["graph v1 1x2 int64", "%0 = mul x0, 2", *lines, f"y0 = %{depth}"]))
    assert graph.stats().depth == depth
    assert cc.compile(graph, "int16", backend="loop")([1, 10]).tolist() == [552 + 5500]


BREAKAGES = {
    "has op 'div'": lambda graph: graph.add_node("n", op="div"),
    "needs two or more operands": lambda graph: graph.add_node("n", op="add"),
    "needs no operand": lambda graph: graph.add_edge("a", "b"),
    "nothing may read": lambda graph: graph.add_edge("y", "sum"),
    "repeats input index": lambda graph: graph.add_node("n", op="input", index=0),
    "non-negative integer index": lambda graph: graph.add_node("n", op="input", index=-1),
    "finite float": lambda graph: graph.nodes["product"].update(value=np.nan),
    "a sign is 1 or -1": lambda graph: graph.add_edge("b", "sum", sign=2),
    "through table": lambda graph: graph.add_edge("b", "sum", table="first"),
    "cycle": lambda graph: graph.add_edge("sum", "sum"),
    "row 1 has no output": lambda graph: graph.add_node("n", op="output", index=2),
    "outside shape": lambda graph: graph.graph.update(shape=(1, 1)),
    "no real number type": lambda graph: graph.graph.update(dtype="complex64"),
}


@pytest.mark.parametrize("message", BREAKAGES)
def test_the_verifier_names_each_fault(message):
    digraph = nx.DiGraph([("a", "product"), ("product", "sum"), ("b", "sum"), ("sum", "y")])
    for node, op, extra in ("a", "input", 0), ("b", "input", 1), ("y", "output", 0):
        digraph.add_node(node, op=op, index=extra)
    digraph.add_nodes_from([("product", {"op": "mul", "value": 3}), ("sum", {"op": "add"})])
    graph = cc.Graph(digraph)
    assert graph.to_matrix().tolist() == [[3, 1]]
    BREAKAGES[message](digraph)
    for use in graph.verify, graph.stats, lambda: cc.compile(graph):
        with pytest.raises(cc.CompileError, match=message):
            use()


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("y0 = %9", "line 2: %9 is used before"),
        ("%0 = add x0, x0", "twice"),
        ("%0 = mul x0, two", "not a number"),
        ("y0 = x0\ny0 = x0", "line 3: y0 is defined twice"),
        ("y0 = x5", "outside shape"),
        ("y0 x0", "line 2: expected"),
        ("", "no output"),
    ],
)
def test_bad_text_names_its_line(body, message):
    with pytest.raises(cc.CompileError, match=message):
        cc.Graph.from_text(f"graph v1 1x2 int64\n{body}")


def test_text_of_version_1_opens_and_a_later_one_is_refused():
    text = (SAMPLES / "graph-v1.cseg").read_text()
    assert cc.Graph.from_text(text).equivalent_to(cc.load_matrix(SAMPLES / "matrix.csv"))
    with pytest.raises(cc.CompileError, match="upgrade"):
        cc.Graph.from_text(text.replace("v1", "v2"))


def test_unknown_attributes_get_a_warning():
    graph = cc.lower([[1, 1]])
    graph.nx.edges[0, 2]["weight"] = 3
    graph.nx.nodes[2]["sign"] = -1
    with pytest.warns(UserWarning) as notes:
        cc.compile(graph)
    assert {str(note.message).partition(":")[0] for note in notes} == {
        "ignored the edge attribute 'weight'",
        "ignored the node attribute 'sign'",
    }
