"""Small random ONNX networks: float, QDQ and QONNX."""

import math

import numpy as np
from hypothesis import strategies as st
from onnx import helper
from onnx_support import model_of, run_onnx

QONNX = "qonnx.custom_op.general"
ROUNDINGS = ["ROUND", "CEIL", "FLOOR", "UP", "DOWN", "HALF_UP", "HALF_DOWN"]
FUNCTIONS = [
    *((name, {}) for name in ("Tanh", "Selu", "Softplus", "Softsign", "Erf", "Abs", "Sin", "HardSigmoid")),
    *((name, {"alpha": 0.3}) for name in ("LeakyRelu", "Elu", "HardSigmoid")),
]
NEWER_FUNCTIONS = [
    *((name, {}) for name in ("Gelu", "HardSwish", "Mish", "Celu")),
    ("Gelu", {"approximate": "tanh"}),
]


class Network:
    """Grows a node at a time. Scales are random reals, so that no value is likely to lie at a threshold."""

    def __init__(self, seed, kind="float", opset=21):
        self.random, self.kind, self.opset = np.random.default_rng(seed), kind, opset
        self.x_shape = self.shape = (
            self.pick(1, 2, 4),
            *self.random.integers(4, 8, self.pick(1, 2, 2)).tolist(),
        )
        self.nodes, self.constants, self.y = [], {}, "x"

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def normal(self, *shape):
        return self.random.normal(size=shape).astype(np.float32)

    def scales(self, *shape):
        return self.random.uniform(0.1, 0.3, shape).astype(np.float32)

    def node(self, operator, *inputs, **attributes):
        names = []
        for given in inputs:
            names.append(given if isinstance(given, str) else f"c{len(self.constants)}")
            if not isinstance(given, str):
                self.constants[names[-1]] = given
        self.nodes.append(helper.make_node(operator, names, [f"t{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def then(self, operator, *inputs, **attributes):
        self.y = self.node(operator, self.y, *inputs, **attributes)

    def reshaping(self, operator, *inputs, **attributes):
        """ONNX Runtime says what shape comes of it."""
        self.then(operator, *inputs, **attributes)
        constants = {name: value for name, value in self.constants.items() if name in self.nodes[-1].input}
        node = helper.make_node(operator, ["x", *self.nodes[-1].input[1:]], ["y"], **attributes)
        probe = model_of([node], None, opset=self.opset, **constants)
        self.shape = run_onnx(probe, {"x": self.normal(1, *self.shape)})[0].shape[1:]

    def model(self, batch="B"):
        nodes = [*self.nodes, helper.make_node("Identity", [self.y], ["y"])]
        return model_of(nodes, [batch, *self.x_shape], opset=self.opset, **self.constants)

    def for_channels(self, values):
        return values(self.shape[0], *[1] * (len(self.shape) - 1))

    def weighted(self, operator, shape, axis, *inputs, **attributes):
        weights = self.normal(*shape) / np.float32(math.prod(shape) / shape[axis]) ** 0.5
        self.reshaping(operator, weights, *inputs, **attributes)
        last, scale = self.nodes.pop(), self.scales(shape[axis]) / 4
        if self.kind == "qdq":
            codes, zero = (
                self.random.integers(-n, n, size, np.int8) for n, size in ((9, shape), (2, len(scale)))
            )
            last.input[1] = self.node("DequantizeLinear", codes, scale, zero, axis=axis)
        elif self.kind == "qonnx":
            scale = scale.reshape([-1 if one == axis else 1 for one in range(len(shape))])
            last.input[1] = self.quant(weights, scale, 0, self.pick(1, 3, 4), signed=1, narrow=1)
        self.y = self.node(operator, *last.input, **attributes)

    def quant(self, x, scale, zero, bits, **attributes):
        return self.node("Quant", x, scale, np.float32(zero), np.float32(bits), domain=QONNX, **attributes)

    def quantize(self):
        if self.kind == "qdq":
            shape = self.pick((), (), self.shape[:1])
            scale, zero = (
                self.scales(*shape) / 4,
                np.full(shape, self.pick(np.int8(-100), np.int8(0), np.uint8(99))),
            )
            self.then("QuantizeLinear", scale, zero)
            self.then("DequantizeLinear", scale, zero)
        elif self.kind == "qonnx":
            self.then("Add", self.scales())  # away from zero, which is a threshold
            self.pick(self.levels, self.levels, self.bipolar, self.thresholds, self.truncate)()

    def levels(self):
        scale = self.pick(self.scales(), self.scales(), self.for_channels(self.scales))
        attributes = {
            "signed": self.pick(0, 1),
            "narrow": self.pick(0, 1),
            "rounding_mode": self.pick(*ROUNDINGS),
        }
        self.y = self.quant(self.y, scale, self.pick(0, 0, 1, 0.5), self.pick(1, 2, 4, 8), **attributes)

    def bipolar(self):
        self.then("BipolarQuant", self.scales(), domain=QONNX)

    def thresholds(self):
        scale, bias = self.pick((1.0, 0.0), (2.0, -3.0), (0.3, 0.1))
        attributes = {"out_scale": scale, "out_bias": bias, "out_dtype": "FLOAT32", "data_layout": "NCHW"}
        self.then("MultiThreshold", self.normal(self.pick(1, self.shape[0]), 3), domain=QONNX, **attributes)

    def truncate(self):
        scale = self.scales() / 4
        inputs = scale, self.pick(0, 2), 8, *self.pick([6], [4 * scale, 4])
        self.then("Trunc", *map(np.float32, inputs), domain=QONNX, rounding_mode=self.pick("FLOOR", "ROUND"))

    def window(self):
        size = [self.pick(1, 2, 3) if side > 2 else 1 for side in self.shape[1:]]
        attributes = {"kernel_shape": size, "strides": [self.pick(1, min(side, 2)) for side in size]}
        if self.pick(0, 0, 1):
            return attributes | {"auto_pad": self.pick("VALID", "SAME_UPPER", "SAME_LOWER")}
        return attributes | {"pads": [self.pick(0, side // 2) for side in size * 2]}

    def convolution(self):
        if len(self.shape) > 1:
            window, groups = self.window(), self.pick(1, math.gcd(self.shape[0], 2), self.shape[0])
            if "pads" in window:
                window["dilations"] = [self.pick(1, 2) if side > 4 else 1 for side in self.shape[1:]]
            shape = groups * self.pick(1, 2, 3), self.shape[0] // groups, *window["kernel_shape"]
            self.weighted(
                "Conv", shape, 0, *[self.normal(shape[0])] * self.pick(0, 1), group=groups, **window
            )

    def pool(self):
        if len(self.shape) > 1:
            operator, window = self.pick("MaxPool", "AveragePool"), self.window()
            window |= {"ceil_mode": self.pick(0, 1)} if "pads" in window else {}
            window |= {"count_include_pad": self.pick(0, 1)} if operator == "AveragePool" else {}
            self.reshaping(operator, **window)

    def mean(self):
        if len(self.shape) > 1 and self.pick(0, 1):
            self.reshaping(self.pick("GlobalAveragePool", "GlobalMaxPool"))
        elif len(self.shape) > 1:
            axes, keepdims = [self.pick(1, 2, -1)], self.pick(0, 1)
            inputs, attributes = ([np.int64(axes)], {}) if self.opset >= 18 else ([], {"axes": axes})
            self.reshaping("ReduceMean", *inputs, keepdims=keepdims, **attributes)

    def product(self):
        if self.pick(0, 1):
            return self.weighted("MatMul", (self.shape[-1], self.pick(1, 3, 8)), 1)
        self.reshaping("Flatten")
        turned = self.pick(0, 1)
        shape = (self.shape[0], 5)[:: 1 - 2 * turned]
        return self.weighted("Gemm", shape, 1 - turned, self.normal(5), transB=turned, alpha=0.7, beta=-2.0)

    def arithmetic(self):
        operand = self.pick(self.scales(), self.for_channels(self.scales), -self.scales(*self.shape)) * 5
        operator = self.pick("Add", "Sub", "Mul", "Div", "Min", "Max")
        self.y = self.node(operator, *[self.y, operand][:: 1 if operator == "Div" else self.pick(1, -1)])

    def normalize(self):
        channels = self.shape[0]
        self.then("BatchNormalization", *(self.normal(channels) for _ in range(3)), 5 * self.scales(channels))

    def activate(self):
        operator = self.pick("Relu", "Relu", "Clip", "Sigmoid", "Neg", "Softmax")
        ends = [np.float32(-0.4), np.float32(0.9)] * (operator == "Clip")
        self.then(operator, *ends, **({"axis": self.pick(1, -1)} if operator == "Softmax" else {}))

    def residual(self):
        skipped = self.y
        self.weighted("MatMul", self.shape[-1:] * 2, 1)
        self.then(self.pick("Add", "Sum", "Sub"), skipped)

    def move(self):
        if len(self.shape) == 3 and self.shape[0] % 4 == 0:
            self.reshaping("DepthToSpace", blocksize=2, mode=self.pick("DCR", "CRD"))
        elif self.pick(0, 1):
            self.reshaping("Transpose", perm=[0, *(1 + self.random.permutation(len(self.shape))).tolist()])
        else:
            self.reshaping("Reshape", np.int64([0, -1, self.pick(1, self.shape[0])]))

    def pad(self):
        pads = self.random.integers(0, 2, (2, 1 + len(self.shape))) * ([0] + [1] * len(self.shape))
        self.reshaping("Pad", pads.ravel(), np.float32(self.pick(0, 0.37)))

    def function(self):
        operator, attributes = self.pick(*FUNCTIONS, *NEWER_FUNCTIONS * (self.opset > 11))
        self.then(operator, **attributes)

    def prelu(self):
        self.then("PRelu", self.pick(self.normal(1), self.for_channels(self.normal)))

    def rows(self):
        if self.opset == 11 or self.pick(0, 1):
            self.then("LogSoftmax", axis=self.pick(1, -1))
        elif self.shape[-1] > 2:  # with fewer, it would magnify the noise
            self.then(
                "LayerNormalization", self.normal(self.shape[-1]), self.normal(self.shape[-1]), epsilon=0.01
            )

    def pair(self):
        """With a gate that is broadcast, as in squeeze-and-excite."""
        before, axes = self.y, [self.pick(1, -1)]
        inputs, attributes = ([np.int64(axes)], {}) if self.opset >= 18 else ([], {"axes": axes})
        gate = self.node("Softplus", self.node("ReduceMean", before, *inputs, **attributes))
        operator = self.pick("Mul", "Mul", "Max", "Min", "Add", "Sub", "Div")
        self.y = self.node(operator, *[before, gate][:: 1 if operator == "Div" else self.pick(1, -1)])

    def axis(self):
        """Of the file, and its length."""
        axis = int(self.random.integers(len(self.shape)))
        return self.pick(axis + 1, axis - len(self.shape)), self.shape[axis]

    def concatenation(self):
        axis, _ = self.axis()
        parts = [self.y, self.node("Tanh", self.y), self.y][: self.pick(2, 3)]
        self.y, shape = self.node("Concat", *parts, axis=axis), [1, *self.shape]
        shape[axis] *= len(parts)
        self.shape = tuple(shape[1:])

    def slice(self):
        (axis, side), step = self.axis(), self.pick(1, 1, 2, -1)
        self.reshaping("Slice", *np.int64([[self.pick(0, side // 2, -1)], [99 * step], [axis], [step]]))

    def split(self):
        """The parts are joined again in the other order."""
        axis, side = self.axis()
        if side > 1:
            sides = [side // 2, side - side // 2]
            inputs, attributes = ([np.int64(sides)], {}) if self.opset > 11 else ([], {"split": sides})
            self.then("Split", *inputs, axis=axis, **attributes)
            self.nodes[-1].output.append(second := f"{self.y}b")
            self.y = self.node("Concat", second, self.y, axis=axis)

    def gather(self):
        axis, side = self.axis()
        self.reshaping("Gather", self.random.integers(-side, side, self.pick(2, 5)), axis=axis)

    def tile(self):
        self.reshaping("Tile", np.int64([1, *(self.pick(1, 2) for _ in self.shape)]))

    def resize(self):
        if len(self.shape) > 1:
            scales = np.float32(
                [1, 1, *(self.pick(2, 1.5, 0.6 if side > 3 else 1) for side in self.shape[1:])]
            )
            way = self.pick("asymmetric", "half_pixel", "pytorch_half_pixel", "align_corners")
            mode = self.pick({"mode": "linear"}, {"nearest_mode": self.pick("floor", "round_prefer_floor")})
            self.reshaping("Resize", np.float32([]), scales, coordinate_transformation_mode=way, **mode)

    def transposed_convolution(self):
        if len(self.shape) > 1:
            size, strides = ([self.pick(1, 2, 3) for _ in self.shape[1:]] for _ in range(2))
            window = {
                "strides": strides,
                "pads": [self.pick(0, (side - 1) // 2) for side in size * 2],
                "output_padding": [self.pick(0, stride - 1) for stride in strides],
                "dilations": [self.pick(1, 1, 2) for _ in size],
            }
            groups = self.pick(1, math.gcd(self.shape[0], 2)) if self.kind == "float" else 1
            shape = self.shape[0], self.pick(1, 3), *size
            self.weighted("ConvTranspose", shape, 1, self.normal(groups * shape[1]), group=groups, **window)

    def choice(self):
        mask = self.node(self.pick("Less", "Greater"), self.y, self.scales())
        self.y = self.node("Where", mask, self.y, self.node("Neg", self.y))


BLOCKS = """convolution convolution pool mean product arithmetic normalize activate residual move pad function
    prelu rows pair concatenation slice split gather tile resize transposed_convolution choice"""


@st.composite
def networks(draw, kind):
    opset = draw(st.sampled_from([11, 21])) if kind == "float" else 21
    network = Network(draw(st.integers(0, 2**32)), kind, opset)
    network.quantize()
    for block in draw(st.lists(st.sampled_from(BLOCKS.split()), min_size=2, max_size=5)):
        getattr(network, block)()
        if network.pick(0, 1, 1):
            network.quantize()
    return network
