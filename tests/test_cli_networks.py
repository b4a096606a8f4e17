"""The verbs under --model, on a small TFLite network."""

import json
import re

import numpy as np
import pytest
from support import needs, run
from tflite_networks import Chain
from tflite_support import made, micro_reference, reference

import cse_compiler as cc
from cse_compiler.compiler.model_checking import check_network
from cse_compiler.compiler.networks.network import Network
from cse_compiler.readers.models.tflite.network import products


@pytest.fixture
def chain(tmp_path):
    chain = Chain(tmp_path, "int8", 3, (1, 4, 4, 2))
    chain.convolution()
    chain.net.graph.tensors[chain.last].name = "</script>middle"
    chain.dense()
    chain.net.save()
    return chain


@pytest.fixture
def verb(csec, chain):
    def call(name, *flags):
        status, out, err = csec(name, "m.tflite", "--model", *flags)
        assert status == 0, err
        return json.loads(out) if "--json" in flags else out

    return call


def test_run(verb, chain, csec):
    np.save("x.npy", x := chain.x(3))
    verb("run", "x.npy", "--save", "m.csem")
    assert csec("run", "m.csem", "x.npy", "-o", "y.npy")[0] == 0
    assert np.array_equal(np.load("y.npy"), reference(chain.net.path, x))
    assert np.array_equal(cc.load("m.csem")(x), np.load("y.npy"))
    assert "does not apply to a saved network" in csec("run", "m.csem", "--backend", "csr")[2]
    cc.load_model("m.csem").save("plain.csem")
    assert csec("run", "plain.csem", "--backend", "csr")[0] == 0
    np.savetxt("x.csv", x.reshape(3, -1), "%d", ",")
    text = verb("run", "x.csv", "--decimal", ".", "--output-tensor", "</script>middle")
    wanted = reference(chain.net.path, x, "</script>middle").reshape(3, -1)
    assert np.array_equal(np.loadtxt(text.splitlines(), delimiter=","), wanted)
    assert verb("run", "--json")["checked"]


@pytest.mark.parametrize("name", ["run", "bench"])
def test_a_wrong_network_is_noticed(csec, chain, monkeypatch, name):
    monkeypatch.setattr(Network, "__call__", lambda self, x: np.zeros((len(x), *self.output_shape), np.int8))
    assert "disagree with the model" in csec(name, "m.tflite", "--model")[2]


def test_the_check_notices_one_step(chain):
    model, x = cc.load_model(chain.net.path), chain.x(3)
    check_network(model, x, y := reference(chain.net.path, x))
    y.flat[5] ^= 1
    with pytest.raises(cc.CompileError, match="1 of"):
        check_network(model, x, y)


def test_compile_and_bench_for_a_small_core(verb, tmp_path):
    pytest.importorskip("unicorn")
    flags = "--target", "cortex-m4", "--max-flash", 9000, "--json"
    built, emulated = verb("compile", "-o", "net.o", *flags), verb("bench", *flags)
    assert len(built["layers"]) == 2
    assert "void net(const int8_t *x, int8_t *y)" in (tmp_path / "net.h").read_text()
    assert emulated["flash_bytes"] == built["code_bytes"] + built["constant_bytes"] <= 9000
    assert emulated["cycles"] > emulated["instructions"] > 0


def test_bench_on_a_part_times_each_step(verb):
    pytest.importorskip("unicorn")
    part, bare = (verb("bench", "--target", target, "--json") for target in ("stm32g0", "cortex-m0plus"))
    steps = part["layers"] + part.get("other_steps", [])
    assert sum(step["cycles"] for step in steps) == part["cycles"] > bare["cycles"]
    for one in [part, *steps]:
        assert one["milliseconds"] == pytest.approx(one["cycles"] / 64_000)
    for layer in part["layers"]:  # so small that their calls and jumps count
        assert layer["cycles"] == pytest.approx(layer["estimated_cycles"], abs=500)
    assert "milliseconds" not in bare and "cycles" in bare["layers"][0]


def test_bench_beside_litert(verb):
    results = verb("bench", "--batch", 2, "--json")["results"]
    assert [row["name"] for row in results if row["microseconds"] > 0] == ["cse-compiler", "LiteRT"]


@pytest.mark.parametrize("target", ["host", "cortex-m33", "riscv32-none-elf:sifive-e20"])
def test_bench_compares_with_the_runtime(verb, target):
    pytest.importorskip("unicorn")
    row = verb("bench", "--target", target, "--json")["differences"][-1]
    assert row["compared_with"] == "LiteRT's reference kernels"
    assert row["outputs"] > row["differing"] == row["largest_difference"] == 0


def test_bench_tells_of_a_fault_in_the_importer(csec, chain, monkeypatch):
    monkeypatch.setattr(products, "fused_ends", lambda options: (0, 0.1))
    status, out, err = csec("bench", "m.tflite", "--model")
    assert status == 0 and re.search(r"reference kernels +[\d,]+ +[1-9]", out)
    assert "outputs differ from those of LiteRT's reference kernels" in err


def test_the_runtime_flag(csec, tmp_path):
    chain = Chain(tmp_path, "int8", 0, (1, 1), 0.05)
    weights = chain.tensor((1, 1), (0.01, 0), np.ones((1, 1), np.int8))
    chain.apply("FULLY_CONNECTED", [weights, -1], made("FullyConnectedOptions"), coding=(0.003, 0))
    np.save("x.npy", x := np.arange(-128, 128, dtype=np.int8)[:, None])
    wanted, flags = micro_reference(chain.net.save(), x), ("m.tflite", "--model", "--runtime", "tflite-micro")
    assert csec("run", *flags, "x.npy", "-o", "y.npy")[0] == 0
    assert np.array_equal(np.load("y.npy"), wanted) and np.any(wanted != reference(chain.net.path, x))
    row = json.loads(csec("bench", *flags, "--json")[1])["differences"][-1]
    assert (row["compared_with"], row["differing"]) == ("TFLite Micro", 0)


@pytest.mark.parametrize(
    "line", ["run", "run --tensor t1", "compile --all -o k", "compress --tensor t1 -o k.npz"]
)
def test_a_matrix_verb_mentions_the_model_flag(csec, chain, line):
    assert "--model" in csec(*line.split(), "m.tflite")[2]


def test_saved_files_are_known_by_their_content(csec, chain, tmp_path):
    (tmp_path / "t.csv").write_text("1,2\n3,4\n")
    (tmp_path / "x.txt").write_text("1 10\n")
    for verb, flag, name in (
        ("run", "--save", "k.csem"),
        ("opt", "-o", "g.csek"),
        ("compress", "-o", "c.csem"),
    ):
        assert csec(verb, "t.csv", flag, name)[0] == 0
        assert csec("run", name, "x.txt")[1].split() == ["21.0", "43.0"]
    assert "saved kernel" in csec("run", "k.csem", "--model")[2]
    cc.load_model("m.tflite").save("model.csek")
    assert json.loads(csec("run", "model.csek", "--json")[1])["input_shape"] == [4, 4, 2]
    assert "saved model" in csec("compress", "model.csek", "-o", "c.npz")[2]


def test_opt_and_show(verb, chain):
    assert verb("show") == f"{cc.load_model(chain.net.path)}\n"
    facts = verb("opt", "--verify", "--json", "-o", "-")
    assert facts["steps"][0]["layers"] == len(facts["layers"]) == facts["model"].count("= layer(") == 2
    data = json.loads(re.search(r'id="data">(.*?)</script>', verb("show", "--format", "html"))[1])
    layers = [step for step in data["steps"] if "layer" in step]
    assert layers[0]["name"] == "</script>middle"
    assert [[step["explorer"][key] for key in ("rows", "columns")] for step in layers] == [
        row["shape"] for row in facts["layers"]
    ]


@needs("cc")
def test_gem5_up_to_the_simulation(verb):
    verb("gem5", "-o", "sim")
    assert run("sim/harness-native").splitlines() == ["ok csr", "ok auto"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run m.tflite --model --dtype int8", "--dtype does not apply to --model"),
        ("run m.tflite --model x.npy", "takes samples of (4, 4, 2)"),
        ("compile m.tflite --model --all -o k", "--all does not apply"),
        ("compile m.tflite --model -o k.o --batch 1", "--batch does not apply to --model"),
        ("compile m.tflite --model -o k.v --target host", "--target does not apply to Verilog"),
        ("opt m.tflite --model --decimal ,", "--decimal does not apply to --model"),
        ("bench m.tflite --model --tensor t0", "--tensor does not apply to --model"),
        ("gem5 m.tflite --model -o sim --transpose", "--transpose does not apply to --model"),
        ("show m.tflite --model --pipeline 0", "--pipeline does not apply to --model"),
        ("show m.tflite --model --backend csr", "--backend does not apply to a network's text"),
        ("show m.tflite --model -o m.svg", "text or html"),
        ("run m.tflite --output-tensor t0", "needs --model"),
        ("run m.tflite --runtime litert", "needs --model"),
        ("bench m.tflite --model --target cortex-m55", "the emulator runs"),
        ("run x.npy --model", "leave out --model"),
        *((f"{name} m.tflite --model", "does not take --model") for name in ("compress", "tensors")),
    ],
)
def test_refusals(csec, chain, line, cause):
    np.save("x.npy", np.zeros((1, 2, 4, 4), np.int8))
    status, _, err = csec(*line.split())
    assert status == 1
    assert cause in err
