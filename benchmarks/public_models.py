"""Public models on one thread, against LiteRT with XNNPACK or ONNX Runtime, and their compile time.

Put the files that docs/performance.md lists into one folder, and name it in CSEC_MODELS.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import onnx
from ai_edge_litert.interpreter import Interpreter, OpResolverType
from onnx import helper, numpy_helper

import cse_compiler as cc
from benchmarks import common, gains
from benchmarks.model_peers import litert, onnxruntime
from benchmarks.models import check, compile_cost, qonnx
from benchmarks.peers import aligned
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.model_checking import random_samples
from cse_compiler.model.calls import as_several
from cse_compiler.readers.networks import network_file

FOLDER = Path(os.environ.get("CSEC_MODELS", common.DATA / "public"))
FILES = (
    "detection.tflite",
    "mcunetv2_large.tflite",
    "face_detection_front.tflite",
    "face_detection_full_range_sparse.tflite",
    "okay_nabu.tflite",
    "branched_model_ch_last.onnx",
    "magic_wand_model_data.cpp",
)
MEAN_GOAL, LEAST_GOAL = 1.1, 0.8
RUNS, ROUNDS = 5, 41


def against_litert(name, content, x, ours):
    """XNNPACK rounds otherwise than the reference kernels, and that adds up through the layers."""
    reference = Interpreter(model_content=content, experimental_op_resolver_type=OpResolverType.BUILTIN_REF)
    reference.allocate_tensors()
    reference.set_tensor(reference.get_input_details()[0]["index"], x)
    reference.invoke()
    is_float = all(one["dtype"] != np.int8 for one in reference.get_tensor_details())
    for place, (y, result) in enumerate(zip(ours, reference.get_output_details(), strict=True)):
        wanted = reference.get_tensor(result["index"])
        span = np.abs(wanted).max() if wanted.dtype.kind == "f" else 255
        check(f"{name}: our code", y, wanted, 1e-5 * span * is_float)
        run, theirs = litert(content, x, place)
        check(f"{name}: LiteRT", theirs, wanted, *(span * np.array([1e-4] * 2 if is_float else [0.25, 0.05])))
    return {"LiteRT": run}


def as_plain_onnx(path, uses_qdq):
    """ONNX Runtime lacks QONNX. So weights are rounded here, and convolutions stand between transposes."""
    model, nodes, scales = onnx.load(path), [], {}
    constants = {one.name: numpy_helper.to_array(one) for one in model.graph.initializer}

    def add(kind, x, *operands, y=None, **attributes):
        names = [f"constant{len(constants) + place}" for place in range(len(operands))]
        constants.update(zip(names, operands, strict=True))
        nodes.append(helper.make_node(kind, [x, *names], [y or f"value{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    for node in model.graph.node:
        (x, *others), (y,) = node.input, node.output
        attributes = {one.name: helper.get_attribute_value(one) for one in node.attribute}
        if node.op_type == "Quant":
            scale, zero, bits = (constants[name] for name in others)
            half, narrow = 2 ** int(bits.item() - 1), attributes["narrow"]
            ends = np.float32([narrow - half, half - 1])
            assert half <= 128 and attributes["signed"] and not zero.any()
            if x in constants:
                constants[y], scales[y] = np.rint(constants[x] / scale).clip(*ends) * scale, scale.reshape(())
            elif uses_qdq:  # its integer kernels are at their best on unsigned bytes
                coding = scale.reshape(()), np.uint8(128)
                codes = add("Clip", add("QuantizeLinear", x, *coding), *np.uint8(ends + 128))
                add("DequantizeLinear", codes, *coding, y=y)
            else:
                add("Mul", add("Clip", add("Round", add("Mul", x, 1 / scale)), *ends), scale, y=y)
        elif node.domain.endswith("channels_last"):
            made = add(node.op_type, add("Transpose", x, perm=[0, 3, 1, 2]), **attributes)
            for name in others[:1]:
                constants[name] = np.moveaxis(constants[name], -1, 1)
                if uses_qdq:
                    constants[f"{name}.codes"] = np.int8(np.rint(constants.pop(name) / scales[name]))
                    add("DequantizeLinear", f"{name}.codes", scales[name], np.int8(0), y=name)
                    nodes.insert(0, nodes.pop())
            nodes[-1].input.extend(others)
            add("Transpose", made, y=y, perm=[0, 2, 3, 1])
        else:
            nodes.append(node)
    read = {name for node in nodes for name in node.input}
    stored = [
        numpy_helper.from_array(np.asarray(one), name) for name, one in constants.items() if name in read
    ]
    graph = helper.make_graph(nodes, "peer", model.graph.input[:1], model.graph.output, stored)
    return helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", 21)], ir_version=10
    ).SerializeToString()


def against_onnxruntime(name, path, x, ours):
    wanted, peers = qonnx(path, x), {}
    span = np.abs(wanted).max()
    check(f"{name}: our code", *ours, wanted, 0.05 * span, 1e-5 * span)  # a few may round the other way
    for variant in "floats", "QDQ":
        peers[f"ONNX Runtime, {variant}"], y = onnxruntime(as_plain_onnx(path, variant == "QDQ"), x)
        check(f"{name}: ONNX Runtime", y, wanted, 0.05 * span, 1e-4 * span)
    return peers


def race(name):
    """The sources of our gain, the peer, and for each run our seconds and the best of the peer's."""
    model = cc.load_model(FOLDER / name)
    net, x = cc.compile(model), aligned(random_samples(model, 1, 0))
    (kind, file), ours = network_file(FOLDER / name), as_several(net(x))
    if kind.name == "ONNX":
        peers = against_onnxruntime(name, FOLDER / name, x, ours)
    else:
        peers = against_litert(name, file.content, x, ours)
    calls = {"ours": (net, x)} | {peer: (run, None) for peer, run in peers.items()}
    runs = [time_in_turn(calls, ROUNDS) for _ in range(RUNS)]
    times = [(one.pop("ours"), min(one.values())) for one in runs]
    return gains.in_words(gains.of_network(net, model)), next(iter(peers)).partition(",")[0], times


def main():
    chosen, rows, ratios = common.options(__doc__, FILES), [], []
    if missing := [name for name in chosen.parts if not (FOLDER / name).is_file()]:
        raise SystemExit(f"{FOLDER} lacks {', '.join(missing)}; set CSEC_MODELS")
    warnings.filterwarnings("ignore", module="ai_edge_litert")
    # These come first, since Linux starts a child's peak memory at its parent's.
    costs = {name: compile_cost(FOLDER / name) if chosen.write else (0, 0) for name in chosen.parts}
    for name, (seconds, peak) in costs.items():
        gain, peer, times = race(name)
        ratios.append([theirs / ours for ours, theirs in times])
        ours, speed = common.micro_span(own for own, _ in times), common.ratio_span(ratios[-1])
        rows.append([Path(name).stem, ours, gain, peer, speed, f"{seconds:.0f} s, {peak:.0f} MB"])
        print(*rows[-1][:5], flush=True)
    means = [common.geometric_mean(own) for own in zip(*ratios, strict=True)]
    rows.append(["geometric mean", None, None, None, common.ratio_span(means), None])
    common.goal(f"{MEAN_GOAL}× in the mean", min(means) >= MEAN_GOAL)
    common.goal(f"never below {LEAST_GOAL}×", np.min(ratios) >= LEAST_GOAL)
    text = common.table(["model", "our µs", "gain from", "peer", "our speed", "compiling"], rows)
    is_whole = len(costs) == len(FILES)
    common.publish(
        "performance.md", "public-models", f"{common.hardware()}.\n\n{text}", chosen.write and is_whole
    )


if __name__ == "__main__":
    main()
