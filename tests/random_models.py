"""Small random networks, with the steps and the patterns that importers make."""

import math

import numpy as np

from cse_compiler import Model
from cse_compiler.ir.output_stage import ROUNDINGS, OutputStage
from cse_compiler.model import steps as s


def random_model(seed):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(1, 6, 3))
    model = Model(shape, "int8" if random.random() < 0.4 else "float32")
    name = model.input
    for _ in range(random.integers(2, 10)):
        moves = _FLOAT_MOVES if model.type(name).dtype == np.float32 else _INTEGER_MOVES
        name = moves[random.integers(len(moves))](model, name, random)
    return model.finish(name)


def _numbers(model, x, random, positive=False):
    """One for all, one for each channel, or one for each element."""
    shape = model.type(x).shape
    shape = [(), shape[-1:], shape[-1:], shape][random.integers(4)]
    return random.uniform(0.2, 1.5, shape) * (1 if positive else random.choice([-1, 1, 1], shape))


def _window(shape, random):
    pads = random.integers(0, 2, (2, 2)) * random.integers(2)
    size = [min(2, shape[axis]) + pads[axis].min() for axis in (0, 1)]
    return s.Window(size, random.integers(1, 3, 2), pads=np.minimum(pads, np.array(size)[:, None] - 1))


def _codes(model, x, random):
    shape = model.type(x).shape
    window = _window(shape, random) if len(shape) == 3 and random.random() < 0.7 else None
    channels, taps = shape[-1], window.taps if window else 1
    depthwise = window and random.random() < 0.3
    rows, most = channels if depthwise else random.integers(1, 6), random.choice([1, 7, 127])
    codes = random.integers(-most, most + 1, (rows, taps * channels))
    codes *= (random.random((rows, 1)) < 0.8) & np.tile(random.random(channels) < 0.8, taps)
    return codes * np.tile(np.eye(rows, dtype=int), taps) if depthwise else codes, window, most


def _float_layer(model, x, random):
    codes, window, most = _codes(model, x, random)
    weights = (codes * random.uniform(0.3, 1, (len(codes), 1)) / most).astype(np.float32)
    stage = OutputStage(bias=random.normal(size=len(codes)) if random.random() < 0.5 else None)
    return model.add(s.Layer(weights, stage, window), x)


def _int8_layer(model, x, random):
    codes, window, most = _codes(model, x, random)
    rows, shift = len(codes), -int(most).bit_length()
    bias, multiplier = random.integers(-300, 300, rows), random.integers(2**30, 2**31, rows)
    stage = OutputStage(
        bias=bias, multiplier=multiplier, shift=shift, offset=3, low=3, high=127, dtype="int8"
    )
    if random.random() < 0.3:
        stage = OutputStage(
            bias=bias, factor=random.normal(size=rows) / most / 50, addend=0.3, dtype="float32"
        )
    return model.add(s.Layer(codes, stage, window, 3), x)


def _affine(model, x, random):
    return model.add(s.Affine(_numbers(model, x, random), _numbers(model, x, random)), x)


def _clip(model, x, random):
    return model.add(s.Clip(*[(0, None), (0, 2), (None, 1)][random.integers(3)]), x)


def _quantize(model, x, random):
    if random.random() < 0.2:
        return model.add(s.Pointwise(OutputStage(thresholds=[0.0], step=2, offset=-1, dtype="int8")), x)
    low, high = [(-1, 1), (0, 3), (0, 15), (-128, 127)][random.integers(4)]
    rounding = random.choice([*ROUNDINGS, *["half-even", "half-away"] * 4]).item()
    scale = _numbers(model, x, random, positive=True) / math.sqrt(high)
    return model.add(s.Quantize(scale, random.integers(2), low, high, rounding), x)


def _dequantize(model, x, random):
    return model.add(s.Dequantize(0.3 * _numbers(model, x, random, positive=True), random.integers(2)), x)


def _quantized_layer(model, x, random):
    x = _quantize(model, x, random) if model.type(x).dtype == np.float32 else x
    x = model.add(s.Dequantize(random.uniform(0.05, 0.5), random.integers(2)), x)
    for move, chance in (
        (_affine, 0.2),
        (_pool, 0.2),
        (_float_layer, 1),
        (_affine, 0.6),
        (_clip, 0.5),
        (_pool, 0.2),
        (_quantize, 0.8),
    ):
        x = move(model, x, random) if random.random() < chance else x
    return x


def _pool(model, x, random):
    shape, dtype = model.type(x)
    if len(shape) != 3:
        return x
    kind = random.choice(["max", "max", "average", *["sum"] * (dtype == np.float32)]).item()
    return model.add(s.Pool(kind, _window(shape, random), bool(random.integers(2))), x)


def _pad(model, x, random):
    pads = random.integers(0, 2, (len(model.type(x).shape), 2))
    pads[-1] *= random.random() < 0.2
    return model.add(s.Pad(pads, random.choice([0, 0, 3])), x)


def _transpose(model, x, random):
    return model.add(s.Transpose(random.permutation(len(model.type(x).shape))), x)


def _reshape(model, x, random):
    shape = model.type(x).shape
    return model.add(
        s.Reshape(
            [(math.prod(shape),), shape[::-1], (1, math.prod(shape[:-1]), shape[-1])][random.integers(3)]
        ),
        x,
    )


def _residual(model, x, random):
    if model.type(x).dtype == np.float32:
        constant = s.Constant(random.normal(size=model.type(x).shape).astype(np.float32))
        other = x if random.random() < 0.7 else model.add(constant)
        return model.add(s.Add(), x, _clip(model, _affine(model, other, random), random))
    half = OutputStage(scale=2**20, multiplier=2**30, shift=0)
    stage = OutputStage(multiplier=2**30, shift=-19, low=-128, high=127, dtype="int8")
    return model.add(s.QuantizedAdd(half, half, stage), x, _clip(model, x, random))


def _function(model, x, random):
    kind = random.choice(["tanh", "leaky-relu", "silu", "hard-swish", "abs"]).item()
    return model.add(s.Activation(kind, _numbers(model, x, random)), x)


def _product(model, x, random):
    """With a part of the same tensor, which is broadcast."""
    shape = model.type(x).shape
    part = model.add(s.Gather.along(shape, {random.integers(len(shape)): [0]}), x)
    if model.type(x).dtype != np.float32 or random.random() < 0.4:
        return model.add(s.Extreme(random.choice(["maximum", "minimum"]).item()), x, part)
    return model.add(s.Multiply(), model.add(s.Sigmoid(), part), x)


def _gather(model, x, random):
    shape = model.type(x).shape
    whole = np.arange(shape[axis := random.integers(len(shape))])
    indices = [whole[len(whole) // 2 :], whole[::-2], random.choice(whole, 3)][random.integers(3)]
    return model.add(s.Gather.along(shape, {axis: indices}), x)


def _concatenate(model, x, random):
    parts = random.permutation([x, _clip(model, x, random)]).tolist()
    return model.add(s.Concatenate(random.integers(len(model.type(x).shape))), *parts)


_BOTH = [_clip, _pool, _pad, _transpose, _transpose, _reshape, _residual, _quantized_layer, _quantized_layer]
_BOTH += [_product, _gather, _concatenate]
_FLOAT_MOVES = [*_BOTH, _float_layer, _float_layer, _affine, _quantize, _function]
_INTEGER_MOVES = [*_BOTH, _int8_layer, _int8_layer, _int8_layer, _dequantize]
