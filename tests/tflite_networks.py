"""Random TFLite networks. Each method of Chain appends an operator."""

import math

import numpy as np
from tflite_support import Net, affine, made, packed


class Chain:
    def __init__(self, folder, dtype, seed, shape=None, scale=None, is_for_micro=False):
        """TFLite Micro lacks some activations, and 4-bit dense layers with a scale for each row."""
        self.is_for_micro = is_for_micro
        self.net, self.random, self.dtype = Net(folder), np.random.default_rng(seed), np.dtype(dtype)
        self.shape = self.x_shape = shape or (
            self.pick(1, 1, 2),
            self.pick(4, 5, 6),
            self.pick(4, 7),
            self.pick(2, 4),
        )
        self.is_float, self.coding = self.dtype.kind == "f", self.new_coding()
        self.coding = float(np.float32(scale or self.coding[0])), self.coding[1]
        self.last = self.tensor(self.shape, self.coding)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def new_coding(self):
        """Round scales make ties and near ties, which tell the ways of rounding apart."""
        scale = self.pick(1 / 16, 1 / 32, self.random.uniform(0.02, 0.08), 0.02, 0.05, 0.06, 0.1)
        scale = float(np.float32(scale))
        return scale, int(self.random.integers(-30, 30)) + 128 * (self.dtype == np.uint8)

    def values(self, shape):
        if self.is_float:
            return self.random.standard_normal(shape).astype(np.float32)
        return self.random.integers(0, 256, shape).astype(self.dtype)

    def x(self, count=16):
        return self.values((count, *self.x_shape[1:]))

    def tensor(self, shape, coding, data=None, kind=None):
        fields = {} if self.is_float or coding is None else {"quantization": affine(*coding)}
        return self.net.tensor(
            f"t{len(self.net.graph.tensors)}", shape, kind or self.dtype.name.upper(), data, **fields
        )

    def integers(self, values):
        return self.tensor(np.shape(values), None, np.array(values, np.int32), "INT32")

    def apply(self, kind, operands=(), options=None, shape=None, coding=None, flip=False):
        self.shape, self.coding = shape or self.shape, coding or self.coding
        inputs = [self.last, *operands][:: -1 if flip else 1]
        self.last = self.net.operator(kind, inputs, [self.tensor(self.shape, self.coding)], options)

    def fused(self, kind, **fields):
        return made(f"{kind}Options", fusedActivationFunction=self.pick(0, 0, 1, 2, 3), **fields)

    def weights(self, shape, axis=0, per_channel=True, may_pack=True):
        rows, is_signed = shape[axis], self.dtype == np.int8
        if self.is_float:
            return [
                self.tensor(shape, None, self.values(shape) / 2),
                self.tensor((rows,), None, self.values(rows)),
            ]
        count = rows if is_signed and per_channel and self.pick(0, 1) else 1
        scales = np.float32(
            [self.pick(1 / 256, 0.003, self.random.uniform(0.001, 0.004)) for _ in range(count)]
        )
        codes, kind, zero_point = self.values(shape), None, 0 if is_signed else self.pick(128, 119)
        may_pack &= not (self.is_for_micro and len(shape) == 2)
        if is_signed and per_channel and self.pick(0, 0, 1) and may_pack:
            codes, kind, scales = packed(codes >> 4, 4), "INT4", scales * 16
        bias = self.random.integers(-3000, 3000, rows).astype(np.int32)
        return [
            self.tensor(shape, (scales, zero_point, axis), codes, kind),
            self.tensor((rows,), (scales * self.coding[0],), bias, "INT32"),
        ]

    def window(self, dilations):
        """The size, the options' fields, and the result's height and width."""
        size, strides, same = (
            [self.pick(1, 2, 3) for _ in "hw"],
            [self.pick(1, 1, 2) for _ in "hw"],
            self.pick(0, 1),
        )
        spans = (np.array(size) - 1) * dilations
        same = same or any(spans >= self.shape[1:3])
        sides = (np.array(self.shape[1:3]) - 1 - (0 if same else spans)) // strides + 1
        return size, {"padding": int(not same), "strideH": strides[0], "strideW": strides[1]}, sides.tolist()

    def convolution(self, depthwise=False):
        dilations, channels = [self.pick(1, 1, 2) for _ in "hw"], self.shape[3]
        size, fields, sides = self.window(dilations)
        fields |= {"dilationHFactor": dilations[0], "dilationWFactor": dilations[1]}
        groups = channels if depthwise else self.pick(1, 1, math.gcd(channels, 2))
        rows = groups * self.pick(1, 2 if depthwise else 3)
        shape = (self.shape[0], *sides, rows)
        if depthwise:
            options = self.fused("DepthwiseConv2D", depthMultiplier=rows // groups, **fields)
            self.apply(
                "DEPTHWISE_CONV_2D", self.weights((1, *size, rows), 3), options, shape, self.new_coding()
            )
        else:
            weights = self.weights((rows, *size, channels // groups))
            self.apply("CONV_2D", weights, self.fused("Conv2D", **fields), shape, self.new_coding())

    def depthwise(self):
        self.convolution(depthwise=True)

    def dense(self):
        rows, options = self.pick(2, 5), self.fused("FullyConnected", keepNumDims=True)
        weights, shape = self.weights((rows, self.shape[-1])), (*self.shape[:-1], rows)
        self.apply("FULLY_CONNECTED", weights, options, shape, self.new_coding())

    def matmul(self):
        if self.dtype == np.uint8:  # the runtime has none
            return
        left, right = self.pick(False, True), self.pick(False, True)
        *outer, count, depth = (*self.shape[:2], *self.shape[2:][:: -1 if left else 1])
        weights = self.weights((3, depth) if right else (depth, 3), per_channel=False)[:1]
        options = made("BatchMatMulOptions", adjX=left, adjY=right)
        self.apply("BATCH_MATMUL", weights, options, (*outer, count, 3), self.new_coding())

    def pool(self):
        size, fields, sides = self.window(1)
        options = self.fused("Pool2D", filterHeight=size[0], filterWidth=size[1], **fields)
        self.apply(
            self.pick("MAX_POOL_2D", "AVERAGE_POOL_2D"), [], options, (self.shape[0], *sides, self.shape[3])
        )

    def mean(self):
        axes, kind = self.pick([1, 2], [1], [-1], [3, 1]), self.pick("MEAN", "MEAN", "MEAN", "REDUCE_MAX")
        shape = np.empty(self.shape).sum(tuple(axes), keepdims=True, where=False).shape
        coding = self.pick(None, self.new_coding()) if kind == "MEAN" else None
        self.apply(kind, [self.integers(axes)], made("ReducerOptions", keepDims=True), shape, coding)

    def constant(self):
        kind = self.pick("ADD", "SUB", "MUL", "MINIMUM", "MAXIMUM")
        shape = self.pick((), self.shape[3:], (self.shape[2], 1), (1, *self.shape[1:]))
        scaled = len(kind) == 3
        operand = self.tensor(
            shape, self.new_coding() if scaled else self.coding, np.asarray(self.values(shape))
        )
        options, coding = (self.fused(kind.title()), self.new_coding()) if scaled else (None, None)
        self.apply(kind, [operand], options, coding=coding, flip=self.pick(False, True))

    def prelu(self):
        shape = self.pick((1, 1, self.shape[3]), self.shape[1:])
        self.apply(
            "PRELU",
            [self.tensor(shape, (1 / 128, self.coding[1]), self.values(shape))],
            coding=self.new_coding(),
        )

    def residual(self):
        before, kind = self.last, self.pick("ADD", "SUB")
        self.activation()
        self.apply(kind, [before], self.fused(kind.title()), coding=self.new_coding())

    def activation(self):
        kind = self.pick(
            "RELU",
            "RELU6",
            *["RELU_N1_TO_1", "RELU_0_TO_1"] * (not self.is_for_micro),
            "LEAKY_RELU",
            "RELU" if self.is_float else "QUANTIZE",
        )
        options = made("LeakyReluOptions", alpha=0.3) if kind == "LEAKY_RELU" else None
        self.apply(kind, [], options, coding=self.pick(None, self.new_coding()))

    def exponential(self):
        """After a change of scale, so that the tables are of all lengths."""
        if not self.is_float:
            self.apply("QUANTIZE", coding=(self.coding[0] * self.pick(0.3, 1, 2.7), self.coding[1]))
        kind = self.pick("SOFTMAX", "LOGISTIC")
        options = made("SoftmaxOptions", beta=self.pick(1.0, 0.7, 9.0)) if kind == "SOFTMAX" else None
        self.apply(kind, [], options, coding=(1 / 256, -128 * (self.dtype == np.int8)))

    def pad(self):
        pads = np.vstack([[0, 0], self.random.integers(0, 2, (3, 2))])
        value = [self.tensor((1,), self.coding, self.values(1))] * self.pick(0, 1)
        shape = tuple((self.shape + pads.sum(axis=1)).tolist())
        self.apply("PADV2" if value else "PAD", [self.integers(pads), *value], shape=shape)

    def transpose(self):
        axes = [0, *self.random.permutation([1, 2, 3]).tolist()]
        self.apply("TRANSPOSE", [self.integers(axes)], shape=tuple(self.shape[axis] for axis in axes))

    def blocks(self):
        batch, height, width, channels = self.shape
        if height % 2 == width % 2 == 0:
            shape = batch, height // 2, width // 2, channels * 4
            self.apply("SPACE_TO_DEPTH", [], made("SpaceToDepthOptions", blockSize=2), shape)
        elif channels % 4 == 0:
            shape = batch, height * 2, width * 2, channels // 4
            self.apply("DEPTH_TO_SPACE", [], made("DepthToSpaceOptions", blockSize=2), shape)

    def one_row(self):
        """As Keras writes a reshape to a sequence, and then the start of a 1-D convolution."""
        batch, height, width, channels = self.shape
        sizes, first, wanted = (self.tensor(shape, None, kind="INT32") for shape in ((4,), (), (3,)))
        self.net.operator("SHAPE", [self.last], [sizes], made("ShapeOptions", outType=2))
        ends = [self.integers([number]) for number in (0, 1, 1)]
        self.net.operator(
            "STRIDED_SLICE", [sizes, *ends], [first], made("StridedSliceOptions", shrinkAxisMask=1)
        )
        parts = [first, self.integers(-1), self.integers(channels)]
        self.net.operator("PACK", parts, [wanted], made("PackOptions", valuesCount=3))
        self.apply("RESHAPE", [wanted], shape=(batch, height * width, channels))
        for _ in range(2):
            self.apply("EXPAND_DIMS", [self.integers(-3)], shape=(*self.shape[:-2], 1, *self.shape[-2:]))
        self.apply("SQUEEZE", [], made("SqueezeOptions", squeezeDims=[1]), (batch, *self.shape[2:]))

    def function(self):
        kinds = ["TANH", "HARD_SWISH", *["GELU"] * (not self.is_for_micro)]
        kinds += ["ELU", "ABS"] * (self.dtype != np.uint8) + ["SIN", "NEG", "SQUARE"] * self.is_float
        kind = self.pick(*kinds)
        options = made("GeluOptions", approximate=self.pick(False, True)) if kind == "GELU" else None
        coding = (1 / 128, 128 * (self.dtype == np.uint8)) if kind == "TANH" else self.new_coding()
        self.apply(kind, [], options, coding=coding)

    def log_softmax(self):
        self.apply("LOG_SOFTMAX", coding=(1 / 16, 255 if self.dtype == np.uint8 else 127))

    def reduced(self, axes, coding=None):
        shape = tuple(1 if axis in axes else side for axis, side in enumerate(self.shape))
        self.apply("MEAN", [self.integers(axes)], made("ReducerOptions", keepDims=True), shape, coding)

    def pair(self):
        """With a mean of the same tensor, which is broadcast, as in squeeze-and-excite."""
        before, shape, coding = self.last, self.shape, self.coding
        kind = self.pick("MUL", "MUL", "ADD", "SUB", "MAXIMUM", "MINIMUM")
        scaled = len(kind) == 3
        self.reduced(self.pick([1, 2], [3], [2]), self.new_coding() if scaled else None)
        options, coding = (self.fused(kind.title()), self.new_coding()) if scaled else (None, coding)
        self.apply(kind, [before], options, shape, coding, flip=self.pick(False, True))

    def layer_normalization(self):
        """As the converter spells it out."""
        if self.dtype == np.uint8:  # the runtime has no root for it
            return
        x, shape = self.last, self.shape
        self.reduced([3], self.new_coding())
        mean = self.last
        self.apply("SQUARED_DIFFERENCE", [x], shape=shape, coding=(0.25, -128))
        self.reduced([3])
        epsilon = self.tensor((1,), (1 / 128, 0), np.array([0.5 if self.is_float else 64], self.dtype))
        self.apply("ADD", [epsilon], made("AddOptions"))
        self.apply("RSQRT", coding=(1 / 128, -128))
        inverse, self.last = self.last, x
        self.apply("SUB", [mean], made("SubOptions"), shape, self.new_coding())
        self.apply("MUL", [inverse], made("MulOptions"), coding=(1 / 32, 0))

    def resized(self, axis, side):
        return (*self.shape[:axis], int(side), *self.shape[axis + 1 :])

    def concatenation(self):
        axis, before = self.pick(1, 2, 3), self.last
        self.apply("RELU6")
        others = self.pick([before], [before, self.last])
        shape = self.resized(axis, self.shape[axis] * (1 + len(others)))
        self.apply(
            "CONCATENATION", others, made("ConcatenationOptions", axis=self.pick(axis, axis - 4)), shape
        )

    def slice(self):
        begin = [0, *(self.pick(0, side // 2) for side in self.shape[1:])]
        if self.pick(0, 1):
            shape = tuple(side - first for side, first in zip(self.shape, begin, strict=True))
            return self.apply("SLICE", [self.integers(begin), self.integers([-1, *shape[1:]])], shape=shape)
        strides = [1, *(self.pick(1, 1, 2, -1) for _ in "hwc")]
        each = zip(self.shape, begin, strides, strict=True)
        shape = tuple(len(range(side)[first::stride]) for side, first, stride in each)
        operands = [*map(self.integers, (begin, [0] * 4, strides))]
        return self.apply("STRIDED_SLICE", operands, made("StridedSliceOptions", endMask=15), shape)

    def split(self):
        """The parts are joined again in the other order."""
        axis = self.pick(1, 2, 3)
        sides = [self.shape[axis] // 2, -(-self.shape[axis] // 2)]
        if not sides[0]:
            return
        parts = [self.tensor(self.resized(axis, side), self.coding) for side in sides]
        if sides[0] == sides[1]:
            self.net.operator(
                "SPLIT", [self.integers(axis), self.last], parts, made("SplitOptions", numSplits=2)
            )
        else:
            operands = [self.last, self.integers([-1, sides[1]]), self.integers(axis)]
            self.net.operator("SPLIT_V", operands, parts, made("SplitVOptions", numSplits=2))
        self.last = parts[1]
        self.apply("CONCATENATION", parts[:1], made("ConcatenationOptions", axis=axis))

    def gather(self):
        axis = self.pick(1, 2, 3)
        indices = self.random.integers(0, self.shape[axis], self.pick(1, 3, 5))
        options = made("GatherOptions", axis=axis)
        self.apply("GATHER", [self.integers(indices)], options, self.resized(axis, len(indices)))

    def tile(self):
        axis = self.pick(1, 2, 3)
        if self.is_for_micro or (self.pick(0, 1) and self.shape[axis] > 1):
            pads = np.eye(4, dtype=int)[axis, :, None] * [1, self.pick(0, 1)]
            options = made("MirrorPadOptions", mode=self.pick(0, 1))
            self.apply(
                "MIRROR_PAD",
                [self.integers(pads)],
                options,
                self.resized(axis, self.shape[axis] + pads.sum()),
            )
        else:
            times = self.integers(1 + np.eye(4, dtype=int)[axis])
            self.apply("TILE", [times], shape=self.resized(axis, 2 * self.shape[axis]))

    def resize(self):
        kind = self.pick("ResizeBilinear", "ResizeNearestNeighbor")
        sides = [self.pick(2 * side, side + 3, 3) for side in self.shape[1:3]]
        options = made(f"{kind}Options", **self.pick({}, {"alignCorners": True}, {"halfPixelCenters": True}))
        if self.is_for_micro and "Nearest" in kind:  # it has no half pixels there
            options.halfPixelCenters = False
        name = "RESIZE_BILINEAR" if "Bilinear" in kind else "RESIZE_NEAREST_NEIGHBOR"
        self.apply(name, [self.integers(sides)], options, (self.shape[0], *sides, self.shape[3]))

    def transposed_convolution(self):
        size, strides = ([self.pick(*choices) for _ in "hw"] for choices in ((1, 2, 3, 4), (1, 2, 2, 3)))
        is_valid, rows = self.pick(0, 1), self.pick(1, 3)
        sides = np.multiply(self.shape[1:3], strides) + is_valid * np.maximum(np.subtract(size, strides), 0)
        shape = (self.shape[0], *sides.tolist(), rows)
        weights, bias = self.weights((rows, *size, self.shape[3]), may_pack=False)
        options = made("TransposeConvOptions", padding=is_valid, strideH=strides[0], strideW=strides[1])
        x, self.last = self.last, self.integers(shape)
        self.apply("TRANSPOSE_CONV", [weights, x, bias], options, shape, self.new_coding())

    def choice(self):
        if self.dtype == np.uint8:
            return
        before, mask = self.last, self.tensor(self.shape, None, kind="BOOL")
        limit = self.tensor((1,), self.coding, self.values(1))
        self.net.operator(self.pick("LESS", "GREATER_EQUAL"), [before, limit], [mask])
        self.apply("RELU6")
        chosen, self.last = self.last, mask
        self.apply("SELECT_V2", [before, chosen])

    def remember(self):
        """As a streaming model does: the rows of the steps before come first, and the oldest one goes."""
        net, (_, rows, *others) = self.net, self.shape
        name, shape = made("VarHandleOptions", sharedName=f"v{self.last}"), (1, 2, *others)
        main, subgraphs = net.graph, net.model.subgraphs
        if len(subgraphs) == 1:
            net.operator("CALL_ONCE", [], [], made("CallOnceOptions", initSubgraphIndex=1))
            main.operators.insert(0, main.operators.pop())
            net.subgraph()
            net.graph.inputs = []
        net.graph = subgraphs[1]
        first = self.pick(self.values(shape), np.full(shape, *self.values(1)))
        handle = net.operator("VAR_HANDLE", [], [self.tensor((), None, kind="RESOURCE")], name)
        net.operator("ASSIGN_VARIABLE", [handle, self.tensor(shape, self.coding, first)], [])
        net.graph = main
        handle = net.operator("VAR_HANDLE", [], [self.tensor((), None, kind="RESOURCE")], name)
        past = net.operator("READ_VARIABLE", [handle], [self.tensor(shape, self.coding)])
        options = made("ConcatenationOptions", axis=1)
        self.apply("CONCATENATION", [past], options, (1, rows + 2, *others), flip=True)
        operands = [self.last, self.integers([0, rows, 0, 0]), self.integers(shape)]
        net.operator(
            "ASSIGN_VARIABLE",
            [handle, net.operator("SLICE", operands, [self.tensor(shape, self.coding)])],
            [],
        )
        main.outputs = [self.last]

    def further_input(self):
        kind, shape = self.pick("ADD", "MUL"), self.pick(self.shape, (self.shape[0], 1, 1, self.shape[3]))
        self.net.graph.inputs.append(self.tensor(shape, self.new_coding()))
        self.apply(kind, self.net.graph.inputs[-1:], self.fused(kind.title()), coding=self.new_coding())

    def inputs(self, count):
        shapes = (self.net.graph.tensors[index].shape for index in self.net.graph.inputs)
        return tuple(self.values((count, *shape[1:])) for shape in shapes)


_NAMES = """convolution depthwise dense matmul pool mean constant prelu residual activation exponential pad
    transpose blocks one_row function log_softmax pair layer_normalization concatenation slice split gather
    tile resize transposed_convolution choice"""
OPERATORS = _NAMES.split()
