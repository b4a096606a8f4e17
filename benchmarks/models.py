"""Whole networks on one thread, against ONNX Runtime and LiteRT with XNNPACK, and their compile time."""

import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from ai_edge_litert.interpreter import Interpreter, OpResolverType

import cse_compiler as cc
from benchmarks import common, gains, plain_models
from benchmarks.model_peers import as_onnx, as_tflite, litert, onnxruntime
from benchmarks.peers import aligned
from benchmarks.race import Result, summary
from cse_compiler.backends.targets import find_target
from cse_compiler.base.timing import time_in_turn

TINY = {
    "ad01": "ad01_int8",
    "kws": "kws_ref_model",
    "resnet": "pretrainedResnet_quant",
    "vww": "vww_96_int8",
    "ternary-kws": "kws_random_ternary",
    "ternary-resnet": "resnet_random_ternary",
}
GOALS = {"ad01": 1.5, "resnet": 1, "ternary-kws": 1.5, "ternary-resnet": 1.5}
CONVOLUTIONAL = ("kws", "resnet", "vww", "mnist-conv", "espcn")


def tiny(name):
    return common.DATA / "mlperf_tiny" / f"{TINY[name]}.tflite"


def pixels(*shape):
    return np.random.default_rng(0).random(shape, np.float32)


def check(name, y, wanted, most, mean=None):
    """Bounds on the largest error, and on the mean one."""
    errors = np.abs(y.astype(np.float64).reshape(wanted.shape) - wanted)
    if not (errors.max() <= most and errors.mean() <= (mean or most)):
        raise SystemExit(
            f"{name} gave a wrong result: off by {errors.max():.3g}, {errors.mean():.3g} on average"
        )


def race(name, model, x, wanted, peers, goal, ours=(1e-4,), theirs=(1e-4,)):
    """`peers` has each variant's runner. `wanted` may cover only the first samples."""
    net, x = cc.compile(model, batch=len(x)), aligned(x)
    y = net(x)
    check(f"{name}: our code", y[: len(wanted)], wanted, *ours)
    for peer, (_, result) in peers.items():
        check(f"{name}: {peer}", result, y, *theirs)
    seconds = time_in_turn({"ours": (net, x)} | {peer: (run, None) for peer, (run, _) in peers.items()})
    times = ", ".join(f"{who} {time * 1e6:,.1f}" for who, time in seconds.items())
    peer = min(peers, key=seconds.get)
    result = Result(gains.of_network(net, model), seconds["ours"], peer.partition(",")[0], seconds[peer])
    print(f"{name}, B = {len(x)}: {result.ratio:.2f}× (µs: {times})", flush=True)
    return (name, len(x), goal), result


def autoencoder():
    chain = plain_models.papers_autoencoder()
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "autoencoder.onnx")).write_bytes(as_onnx(chain, ["B", 784]))
        model = cc.load_model(path)
    for batch, goal in (1, 4), (64, 2.5):
        x = pixels(batch, 784)
        peers = {
            "ONNX Runtime": onnxruntime(as_onnx(chain, x.shape), x),
            "ONNX Runtime, 4 bits": onnxruntime(as_onnx(chain, x.shape, packed=True), x),
            "LiteRT": litert(as_tflite(chain, x.shape), x),
        }
        yield race("autoencoder", model, x, peers["ONNX Runtime"][1], peers, goal)


def qonnx(path, x):
    from qonnx.core.modelwrapper import ModelWrapper
    from qonnx.core.onnx_exec import execute_onnx
    from qonnx.transformation.infer_shapes import InferShapes

    model = ModelWrapper(str(path))
    for node in model.graph.node:  # qonnx runs its own pools in an opset that lacks this attribute
        for idle in [one for one in node.attribute if one.name == "ceil_mode" and not one.i]:
            node.attribute.remove(idle)
    model = model.transform(InferShapes())
    name, result = model.graph.input[0].name, model.graph.output[0].name
    return np.concatenate([execute_onnx(model, {name: sample[None]})[result] for sample in x])


def tfc():
    for name in "TFC_1W1A", "TFC_2W2A":
        path, images = common.DATA / "finn" / f"{name}.onnx", pixels(64, 1, 28, 28)
        chain, wanted = plain_models.tfc(path, bipolar="1A" in name), qonnx(path, images[:2])
        for x in images[:1], images:
            flat = x.reshape(len(x), -1)
            peers = {
                "ONNX Runtime": onnxruntime(as_onnx(chain, flat.shape), flat),
                "LiteRT": litert(as_tflite(chain, flat.shape), flat),
            }
            yield race(name, cc.load_model(path), x, wanted[: len(x)], peers, 3)


def mlperf_tiny(name):
    reference = Interpreter(str(tiny(name)), experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    reference.allocate_tensors()
    (given,), (result,) = reference.get_input_details(), reference.get_output_details()
    x = np.random.default_rng(0).integers(-128, 128, given["shape"], np.int8)
    reference.set_tensor(given["index"], x)
    reference.invoke()
    peers = {"LiteRT": litert(tiny(name).read_bytes(), x)}
    if name == "ad01":
        held, chain = plain_models.fully_connected_tflite(reference)
        run, y = onnxruntime(as_onnx(chain, x.shape, held), x.view(np.uint8) ^ 128)
        peers["ONNX Runtime"] = run, y.astype(int) - 128
    wanted, goal = reference.get_tensor(result["index"]), GOALS.get(name, 0.7)
    # The peers round otherwise than the reference kernels, and that adds up through the layers.
    yield race(name, cc.load_model(tiny(name)), x, wanted, peers, goal, (0,), (16, 4))


def mnist_conv():
    path, x = common.DATA / "onnx" / "mnist-conv.onnx", pixels(1, 1, 28, 28)
    image = x.transpose(0, 2, 3, 1)
    peers = {
        "ONNX Runtime": onnxruntime(path.read_bytes(), x),
        "LiteRT": litert(as_tflite(plain_models.mnist_conv(path), image.shape), image),
    }
    yield race("mnist-conv", cc.load_model(path), x, peers["ONNX Runtime"][1], peers, 1)


def espcn():
    path, x = common.DATA / "onnx" / "espcn_w4a4.onnx", pixels(1, 3, 128, 128)
    chain, image = plain_models.espcn(path), x.transpose(0, 2, 3, 1)
    run, y = litert(as_tflite(chain, image.shape), image)
    peers = {
        "ONNX Runtime": onnxruntime(as_onnx(chain, x.shape), x, not find_target("host").has_vnni),
        "LiteRT": (run, y.transpose(0, 3, 1, 2)),
    }
    # A value within float rounding of a threshold may move a few pixels.
    yield race("espcn", cc.load_model(path), x, qonnx(path, x), peers, 0.7, (0.05, 1e-5), (0.1, 1 / 255))


RACES = {"autoencoder": autoencoder, "tfc": tfc}
RACES |= {name: lambda name=name: mlperf_tiny(name) for name in TINY}
RACES |= {"mnist-conv": mnist_conv, "espcn": espcn}


def speed_table(parts, runs):
    results, rows, medians = defaultdict(list), [], {}
    for case, result in (one for part in parts * runs for one in RACES[part]()):
        results[case].append(result)
    for (name, batch, least), own in results.items():
        medians[name] = median = statistics.median(one.ratio for one in own)
        common.goal(f"{name}, B = {batch}: {median:.2f}× for {least}×", median >= least)
        rows.append([name, batch, common.micro_span(one.ours for one in own), *summary(own)])
    if set(CONVOLUTIONAL) <= set(medians):
        mean = common.geometric_mean(medians[name] for name in CONVOLUTIONAL)
        common.goal(f"{', '.join(CONVOLUTIONAL)}: {mean:.2f}× in the mean for 1×", mean >= 1)
    heading = "model", "B", "our µs", "gain from", "fastest peer", "our speed"
    return f"{common.hardware()}; {runs} runs.\n\n{common.table(heading, rows)}"


def measure(path):
    began = time.perf_counter()
    cc.compile(cc.load_model(path))
    print(
        json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000])
    )


def compile_cost(path):
    """The seconds and the peak megabytes, in a process of its own."""
    program = f"from benchmarks.models import measure; measure({str(path)!r})"
    return json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=common.ROOT))


def compile_text():
    costs = {name: compile_cost(tiny(name)) for name in TINY}
    for name, (seconds, peak) in costs.items():
        common.goal(
            f"{name}: {seconds:.1f} s, {peak:.0f} MB for 30 s, 1,000 MB", seconds <= 30 and peak <= 1000
        )
    seconds, peaks = (common.span(values, "{:.0f}".format) for values in zip(*costs.values(), strict=True))
    return f"The MLPerf Tiny networks and their ternary forms load and compile in {seconds} s and {peaks} MB."


def main():
    chosen = common.options(__doc__, ["compile", *RACES], runs=3)
    if not common.DATA.is_dir():
        print(f"{common.DATA} is absent, so the real models are left out; set CSEC_DATA")
        chosen.parts = [part for part in chosen.parts if part == "autoencoder"]
    if "compile" in chosen.parts:  # first, since Linux starts a child's peak memory at its parent's
        common.publish("performance.md", "model-compile-time", compile_text(), chosen.write)
    if parts := [part for part in RACES if part in chosen.parts]:
        text = speed_table(parts, chosen.runs)
        common.publish("performance.md", "models", text, chosen.write and parts == list(RACES))


if __name__ == "__main__":
    main()
