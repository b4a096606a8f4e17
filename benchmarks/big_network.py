"""Seconds and peak memory of compiling MobileNetV2 with 4 MB of random weights, each in a fresh process."""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import cse_compiler as cc
from benchmarks import common

# Each group's expansion, channels, blocks and first stride, from Sandler and others (2018).
GROUPS = (
    (1, 16, 1, 1),
    (6, 24, 2, 2),
    (6, 32, 3, 2),
    (6, 64, 4, 2),
    (6, 96, 3, 1),
    (6, 160, 3, 2),
    (6, 320, 1, 1),
)
SHAPE, CLASSES = (160, 160, 3), 1400
WEIGHTS = {
    "int8": lambda normal: normal,
    "int8, α = 0.25": lambda normal: normal * (np.abs(normal) > 1.15),
    "ternary, α = 0.5": lambda normal: np.sign(normal) * (np.abs(normal) > 0.675),
}
OUTPUTS = {
    "JIT": lambda model, folder: cc.compile(model),
    "`cortex-m4`": lambda model, folder: cc.emit(model, folder / "net.o", target="cortex-m4"),
    "C": lambda model, folder: cc.emit(model, folder / "net.c"),
}
MOST_SECONDS, MOST_MEGABYTES = 30, 1000


def mobilenet(thinned):
    random = np.random.default_rng(0)

    def weights(*shape, thinned=thinned):
        values = thinned(random.standard_normal(shape))
        return values / np.sqrt(np.sum(values**2) / len(values) / 1.5), random.normal(0, 0.2, len(values))

    def pointwise(x, channels):
        return x.conv(*weights(channels, 1, 1, x.type(x.output).channels))

    x, before = cc.Model(SHAPE).conv(*weights(32, 3, 3, 3), strides=2, pads=1).relu(), 32
    for expansion, channels, blocks, first_stride in GROUPS:
        for stride in first_stride, *[1] * (blocks - 1):
            y = pointwise(x, expansion * before).relu() if expansion > 1 else x
            y = y.depthwise(*weights(expansion * before, 3, 3, thinned=np.asarray), strides=stride, pads=1)
            y = pointwise(y.relu(), channels)
            x, before = x + y if (stride, before) == (1, channels) else y, channels
    return pointwise(x, 1280).relu().pool("average", 5).flatten().dense(*weights(CLASSES, 1280))


def save(kind, path):
    warnings.simplefilter("ignore")  # of how few the samples are
    samples = np.random.default_rng(0).standard_normal((8, *SHAPE), np.float32)
    cc.quantize(mobilenet(WEIGHTS[kind]), samples=samples).model.save(path)


def measure(path, output):
    warnings.simplefilter("ignore")  # of the default budget
    began = time.perf_counter()
    OUTPUTS[output](cc.load_model(path), Path(path).parent)
    print(json.dumps([time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3]))


def run_apart(function, *arguments):
    script = f"from benchmarks.big_network import {function}; {function}{arguments}"
    return subprocess.check_output([sys.executable, "-c", script], cwd=common.ROOT)


def row(kind):
    cells = [kind]
    with tempfile.TemporaryDirectory() as folder:
        run_apart("save", kind, path := f"{folder}/net.csem")
        for output in OUTPUTS:
            seconds, peak = json.loads(run_apart("measure", path, output))
            cells.append(f"{seconds:.0f} s, {peak:,.0f} MB")
            is_met = seconds <= MOST_SECONDS and peak <= MOST_MEGABYTES
            common.goal(f"{kind}, {output}: {cells[-1]} for {MOST_SECONDS} s, {MOST_MEGABYTES} MB", is_met)
    return cells


if __name__ == "__main__":
    chosen = common.options(__doc__, ["big-network"])
    text = common.table(["weights", *OUTPUTS], [*map(row, WEIGHTS)])
    common.publish("performance.md", "big-network", f"{common.hardware()}.\n\n{text}", chosen.write)
