import itertools
import json
import re
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from support import ROOT
from verilog_support import icarus, lint, needs_icarus, needs_verilator, simulate

import cse_compiler as cc
from cse_compiler.ir.netlist import flip_flops, nodes_of
from cse_compiler.ir.ranges import Interval
from cse_compiler.passes.hardware import pipeline as hardware

RANDOM = np.random.default_rng(0)
AWKWARD = np.array(
    [[0, 0, 0, 0], [-1, 0, 0, 0], [-1, -1, 0, -4], [1, 0, 0, 1024], [-6, 0, 0, 0], [1, 0, 0, -512]]
)
# y0 halves an even sum, and y1 reads a sum that cancels to nothing.
CANCELLING = """graph v1 2x2 float64
%0 = add x0, x1
%1 = add x0, -x1
%2 = add %0, %1
%3 = mul %2, 0.5
y0 = %3
%4 = add %0, -x0, -x1
%5 = mul %4, 4.0
%6 = add %5, -%1
y1 = %6
"""
# shift-add folds the first two factors into 2**-40, which is no fixed-point number.
LONG_SHIFTS = f"""graph v1 2x3 float64
%0 = mul x0, {2.0**-20}
%1 = mul %0, {3 * 2.0**-20}
%2 = mul x1, {2.0**-20}
%3 = add %1, %2
%4 = mul %3, {2.0**20}
%5 = add %4, x2
y0 = %5
%6 = add x0, x1, x2
%7 = add %6, -x1
y1 = %7
"""
ROUNDABOUT = "graph v1 1x2 float64\n%0 = mul x0, 0.1\n%1 = add %0, x1\n%2 = add %1, -%0, x0\ny0 = %2\n"
HARDWARE_PASSES = ["adder-trees", "absorb-signs", "schedule"]
CASES = {  # T, the range of x and its bits, passes, pipeline
    "ternary": (RANDOM.integers(-1, 2, (12, 10)), (-128, 127), 8, "fast", 2),
    "8-bit": (RANDOM.integers(-128, 128, (6, 5)), (-128, 127), 8, "shift-add,best{effort=0.01}", 1),
    "multiplies left": (RANDOM.integers(-20, 20, (5, 5)), (0, 15), 4, "top-down", 3),
    "fixed-point": (RANDOM.integers(-16, 16, (5, 4)) / 8, (-3, 40), 7, "none", 0),
    "one bit": (AWKWARD, (0, 1), 1, "fast", 1),
    "one signed bit": (AWKWARD, (-1, 0), 1, "fast", 0),
    "away from zero": (AWKWARD, (5, 6), 3, "fast", 2),
    "beyond int64": (np.array([[2**62 + 1, -3], [7, 2**40]]), (-(2**31), 2**31 - 1), 32, "none", 2),
    "zero": (np.zeros((2, 2), int), (0, 3), 2, "none", 1),
    "cancelling": (cc.Graph.from_text(CANCELLING), (-8, 7), 4, "none", 1),
}


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    source, span, bits, passes, pipeline = CASES[request.param]
    code = cc.emit(source, tmp_path / "k.v", name="k", input_range=span, passes=passes, pipeline=pipeline)
    return source.to_matrix() if isinstance(source, cc.Graph) else source, span, bits, pipeline, code


def forms_of(netlist):
    columns, forms = netlist.graph["shape"][1], {}
    for node, held in netlist.nodes(data=True):
        if held["op"] == "input":
            forms[node] = np.eye(columns, dtype=int)[held["index"]].astype(object)
        elif held["op"] == "add":
            forms[node] = sum(forms[read] * (sign << shift) for read, shift, sign in held["operands"])
    return forms


@needs_icarus
def test_every_sum_is_right_at_its_extremes(case, tmp_path):
    matrix, (low, high), bits, _, code = case
    vectors = RANDOM.integers(low, high + 1, (8, matrix.shape[1])).tolist()
    for node, form in forms_of(code.nx).items():
        ends = np.where(form > 0, low, high).tolist(), np.where(form > 0, high, low).tolist()
        assert code.nx.nodes[node]["range"] == tuple(form @ np.array(end, object) for end in ends)
        vectors += ends
    codes = (matrix * 2**code.fraction_bits).astype(np.int64).astype(object)
    wanted = np.array(vectors, object) @ codes.T
    assert simulate(tmp_path / "k.v", code, vectors, bits, len(matrix)) == wanted.tolist()
    assert code.output_bits == max(wanted.max(), ~wanted.min()).bit_length() + 1
    assert "*" not in re.sub("//.*", "", code.text)


@needs_verilator
def test_lint_finds_nothing(case, tmp_path):
    lint(tmp_path / "k.v")


def longest_run(netlist):
    """The most adders between two registers; more than any limit if a value is read before it is made."""
    run = {}
    for node in nx.topological_sort(netlist):
        stage = netlist.nodes[node]["stage"]
        if any(netlist.nodes[read]["stage"] > stage for read in netlist.pred[node]):
            return np.inf
        before = [run[read] for read in netlist.pred[node] if netlist.nodes[read]["stage"] == stage]
        run[node] = max(before, default=0) + (netlist.nodes[node]["op"] == "add")
    return max(run.values())


def test_no_stage_is_too_deep(case):
    *_, pipeline, code = case
    assert longest_run(code.nx) <= (pipeline or code.levels)
    assert code.latency == (pipeline and max(1, -(-code.levels // pipeline)))


@pytest.mark.parametrize("last_rows", [[[1, 0, 0, 0, 33]], [[0, 0, 1, 0, -1], [0, 0, 0, 1, 1]]])
def test_no_schedule_has_fewer_flip_flops(tmp_path, last_rows):
    """Wide sums of few inputs are best made late, and narrow ones of inputs with no other use, early."""
    matrix = np.array([[1, 1, 1, 1, 1, 0, 0], [64, -1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1, -1]])
    matrix = np.vstack([matrix, np.pad(last_rows, ((0, 0), (0, 2)))])
    code = cc.emit(matrix, tmp_path / "k.v", passes="none", pipeline=2)
    adders, costs = nodes_of(code.nx, "add"), set()
    for stages in itertools.product(range(code.latency), repeat=len(adders)):
        nx.set_node_attributes(code.nx, dict(zip(adders, stages, strict=True)), "stage")
        if longest_run(code.nx) <= 2:
            costs.add(flip_flops(code.nx))
    assert code.flip_flops == min(costs) < max(costs)


@pytest.mark.parametrize(
    ("source", "passes", "ran"),
    [
        ([[3, 5], [7, -3]], None, "shift-add,explore{input-bits=5}"),
        (CASES["multiplies left"][0], "fast", "top-down,refine{effort=0.001,input-bits=5},shift-add"),
        (CASES["fixed-point"][0], "factor-scales", "factor-scales,shift-add"),
        (cc.lower(CASES["fixed-point"][0]), None, "shift-add"),
        (cc.Graph.from_text(CANCELLING), None, "none"),
        (cc.Graph.from_text(ROUNDABOUT), None, "flatten"),
        (cc.Graph.from_text(LONG_SHIFTS), None, "shift-add"),
    ],
)
def test_the_passes_given_back_write_the_same_verilog(tmp_path, source, passes, ran):
    options = {"input_range": (-3, 12), "pipeline": 2, "seed": 3}
    code = cc.emit(source, tmp_path / "k.v", passes=passes, **options)
    again = cc.emit(source, tmp_path / "again.v", passes=code.passes, **options)
    assert (tmp_path / "again.v").read_bytes() == (tmp_path / "k.v").read_bytes()
    assert code.passes == again.passes == ran


@pytest.mark.parametrize(
    "source",
    [AWKWARD, CASES["beyond int64"][0], CASES["zero"][0], cc.lower(AWKWARD / 8), CASES["cancelling"][0]],
)
def test_every_pass_is_watched_and_gives_a_graph(tmp_path, capsys, source):
    seen = []
    watch = {"verify": True, "print_after": True, "after_each": lambda *step: seen.append(step)}
    code = cc.emit(source, tmp_path / "k.v", passes="shift-add", pipeline=1, **watch)
    names = re.findall("^# after (.*)", capsys.readouterr().err, re.MULTILINE)
    assert names == [name for name, _, _ in seen] == [code.passes, *HARDWARE_PASSES]
    assert all(cc.Graph.from_text(graph.to_text()).equivalent_to(source) for _, graph, _ in seen)
    operands = [code.nx.nodes[node]["operands"] for node in nodes_of(code.nx, "add")]
    assert seen[-1][1].stats().adders == sum(len(pair) == 2 for pair in operands)


def test_the_netlist_is_printed_as_the_docs_show_it(tmp_path, capsys):
    cc.emit([[-1, 2, -8]], tmp_path / "k.v", input_range=(0, 15), passes="none", pipeline=1, print_after=True)
    printed = capsys.readouterr().err
    assert "y0 = - t1 " in printed
    assert printed[printed.index("# after schedule") :].strip() in (ROOT / "docs/hardware.md").read_text()


def with_operand(position, **fields):
    def damage(held):
        operands = list(held["operands"])
        operands[position] = operands[position]._replace(**fields)
        return {"operands": tuple(operands)}

    return damage


@pytest.mark.parametrize(
    ("name", "op", "damage", "flaw"),
    [
        ("adder-trees", "add", with_operand(1, sign=1), "y0 is not row 0"),
        ("adder-trees", "output", with_operand(0, sign=1), "y0 is not row 0"),
        ("absorb-signs", "add", lambda held: {"range": Interval(-1, 1)}, "wrong range"),
        ("absorb-signs", "output", with_operand(0, sign=-1), "y0 has a minus"),
        ("absorb-signs", "add", with_operand(1, sign=-1), "subtracts both"),
        ("schedule", "add", lambda held: {"stage": 2}, "is in the wrong stage"),
        ("schedule", "output", lambda held: {"stage": 2}, "y0 is in the wrong stage"),
        ("schedule", "add", with_operand(0, node=3), "edges"),
    ],
)
def test_a_broken_netlist_is_never_written(tmp_path, monkeypatch, name, op, damage, flaw):
    """x is symmetric about 0, so most wrong signs leave the ranges right."""
    rewrite = getattr(hardware, name.replace("-", "_"))

    def broken(*arguments, **keywords):
        netlist = rewrite(*arguments, **keywords)
        held = netlist.nodes[nodes_of(netlist, op)[0]]
        held.update(damage(held))
        return netlist

    monkeypatch.setattr(hardware, rewrite.__name__, broken)
    for verify, message in (True, f"pass {name} broke .*{flaw}"), (False, f"{flaw}.*verify=True"):
        with pytest.raises(cc.CompileError, match=message):
            cc.emit(
                [[-1, 1, -1, -1, -1, -1, -1, -1]],
                tmp_path / "k.v",
                passes="none",
                input_range=(-7, 7),
                pipeline=1,
                verify=verify,
            )
    assert not list(tmp_path.iterdir())


def test_minus_signs_cost_no_adder_where_a_row_has_a_plus(tmp_path):
    code = cc.emit([[-1, -1, -1, 1], [-1, 2, -4, -8]], tmp_path / "k.v", passes="none")
    assert (code.adders, code.levels) == (6, 2)


@needs_icarus
@pytest.mark.parametrize("pipeline", [0, 1])
def test_the_bench_passes_the_module_and_fails_a_broken_one(tmp_path, pipeline):
    path, bench = tmp_path / "k.v", tmp_path / "k_tb.v"
    code = cc.emit(AWKWARD / 4, path, passes="none", pipeline=pipeline, test_bench=True)
    assert "PASS" in icarus(path, bench)
    path.write_text(code.text.replace('"-"', '"+"', 1))
    assert "FAIL" in icarus(path, bench)


@pytest.mark.parametrize(
    ("matrix", "keywords", "message"),
    [
        ([[0.1, 1]], {}, "quantize"),
        (np.float32([[0.7, 1]]), {}, "quantize"),
        ([[1]], {"dtype": "float32"}, "dtype for Verilog"),
        ([[1]], {"pipeline": -1}, "pipeline"),
        ([[1]], {"target": "cortex-m4"}, "target does not apply"),
        *[([[1]], {"name": name}, "identifier") for name in ("wire", "logic", "a b", "k\n", "1k", "clk")],
    ],
)
def test_refusals_write_nothing(tmp_path, matrix, keywords, message):
    with pytest.raises(cc.CompileError, match=message):
        cc.emit(matrix, tmp_path / "k.v", **keywords)
    assert not list(tmp_path.iterdir())


def test_pipeline_is_refused_for_software():
    with pytest.raises(cc.CompileError, match="pipeline is for Verilog"):
        cc.emit([[1]], pipeline=2)


def test_shift_add_spells_fixed_point_weights_for_software_too():
    codes = np.random.default_rng(1).integers(-32, 32, (6, 6))
    graph, x = cc.optimize(codes / 16, "shift-add"), np.arange(6.0)
    assert graph.equivalent_to(codes / 16)
    assert (graph.stats().multiplies, graph.stats().adders) == (
        0,
        cc.optimize(codes, "shift-add").stats().adders,
    )
    assert np.array_equal(cc.compile(codes / 16, passes="shift-add")(x), codes / 16 @ x)


def test_csec_reports_the_ports_and_draws_the_stages(csec):
    np.savetxt("m.csv", [[0.375, 1, -1], [0.5, 0.25, 1]], delimiter=",")
    flags = "--input-range", "0:15", "--passes", "shift-add", "--pipeline", "1"
    status, out, err = csec("compile", "m.csv", "-o", "wire.v", "--json", *flags)
    assert status == 0, err
    facts = json.loads(out)
    # y1 reaches 1.75 × 15 = 210 / 8.
    assert [facts[key] for key in ("input_bits", "output_bits", "fraction_bits")] == [4, 9, 3]
    assert "module kernel_wire (" in Path("wire.v").read_text()
    svg = csec("show", "m.csv", "--format", "svg", *flags)[1]
    assert svg.count('class="registers"') == facts["latency"] > 1
    assert len(re.findall(r"\[\d+\]</text>", svg)) == facts["adders"]
    assert csec("show", "m.csv", "--format", "dot", *flags)[1].count("subgraph") == facts["latency"]
    assert "--target does not apply" in csec("compile", "m.csv", "-o", "k.v", "--target", "rv32ec")[2]
