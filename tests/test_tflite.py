"""Each TFLite encoding, in a model built here, against LiteRT."""

import itertools

import numpy as np
import pytest
from tflite_support import Net, affine, codes_of, made, packed, schema

import cse_compiler as cc


@pytest.fixture
def net(tmp_path):
    return Net(tmp_path)


@pytest.mark.parametrize(("bits", "shape"), [(8, (3, 5)), (4, (3, 8)), (4, (3, 5)), (2, (3, 8)), (2, (3, 5))])
def test_narrow_integers(net, bits, shape):
    codes, scales = codes_of(shape, min(bits, 4)), np.float32([1, 2, 4])
    net.tensor("x", (1, shape[1]), "INT8", quantization=affine(1.0))
    weights = net.tensor("w", shape, f"INT{bits}", packed(codes, bits), quantization=affine(scales))
    net.connect(weights, "INT8", quantization=affine(1.0))
    net.check(codes * scales[:, None])
    assert np.array_equal(cc.load_matrix(net.path), codes)


@pytest.mark.parametrize("kind", ["INT8", "UINT8"])
def test_bytes_are_signed_where_inputs_are_floats(net, kind):
    net.tensor("x", (1, 8))
    net.connect(net.tensor("w", (3, 8), kind, codes := codes_of((3, 8)), quantization=affine(0.5)))
    net.check(codes / 2)


def blockwise(net, codes, scales, **fields):
    index = net.tensor("s", scales.shape, "FLOAT16", scales)
    details = made("BlockwiseQuantization", **{"scales": index, "zeroPoints": -1, "blockSize": 32} | fields)
    quantization = made("QuantizationParameters", detailsType=2, details=details)
    return net.tensor("w", codes.shape, "INT4", packed(codes, 4), quantization=quantization)


def test_blockwise(net):
    codes, scales = codes_of((3, 64)), np.float16([[0.5, 4], [1, 2], [8, 0.25]])
    net.tensor("x", (1, 64))
    net.connect(blockwise(net, codes, scales))
    net.check(codes * np.repeat(scales, 32, axis=1), "AUTO")


def test_shuffled(net):
    codes, byte = codes_of((8, 32), 8), affine(1.0, 128)
    tiles = [codes[row : row + 4, column : column + 16] for row in (0, 4) for column in (0, 16)]
    inputs = [
        net.tensor("x", (1, 32), "UINT8", quantization=byte),
        net.tensor("w", (8, 32), "UINT8", np.array(tiles), quantization=byte),
        net.tensor("b", (8,), "INT32", np.zeros(8, np.int32), quantization=affine(1.0)),
    ]
    y = net.tensor("y", (1, 8), "INT16", quantization=affine(1.0))
    work = net.tensor("work", (1, 32), "UINT8", quantization=byte)
    net.operator("FULLY_CONNECTED", inputs, [y, work], made("FullyConnectedOptions", weightsFormat=1))
    net.check(codes)


def sparse(net, matrix, block, kind, index_type):
    (height, width), (down, across) = matrix.shape, block
    tiles = matrix.reshape(height // down, down, width // across, across).swapaxes(1, 2)
    kept, number = tiles.any((2, 3)), getattr(schema.SparseIndexVector, index_type)
    compressed = made(
        "DimensionMetadata",
        format=1,
        arraySegmentsType=number,
        arraySegments=made(index_type, values=[0, *kept.sum(1).cumsum().tolist()]),
        arrayIndicesType=number,
        arrayIndices=made(index_type, values=kept.nonzero()[1].tolist()),
    )
    blocked = [axis for axis in (0, 1) if block[axis] > 1]
    rows, *inner = (made("DimensionMetadata", denseSize=n) for n in (len(kept), *(block[a] for a in blocked)))
    order = list(range(2 + len(blocked)))
    sparsity = made(
        "SparsityParameters", traversalOrder=order, blockMap=blocked, dimMetadata=[rows, compressed, *inner]
    )
    return net.tensor("w", matrix.shape, kind, tiles[kept], sparsity=sparsity)


@pytest.mark.parametrize(
    ("block", "index_type", "kind"),
    [
        ((1, 1), "Int32Vector", "FLOAT32"),
        ((1, 4), "Uint8Vector", "FLOAT32"),
        ((2, 4), "Uint16Vector", "FLOAT16"),
    ],
)
def test_sparse(net, block, index_type, kind):
    matrix = (codes_of((4, 12)) * np.kron([[1, 0, 1], [0, 1, 0]], np.ones((2, 4)))).astype(kind.lower())
    net.tensor("x", (1, 12))
    weights = sparse(net, matrix, block, kind, index_type)
    weights = net.operator("DENSIFY", [weights], [net.tensor("dense", (4, 12), kind)])
    if kind == "FLOAT16":
        weights = net.operator("DEQUANTIZE", [weights], [net.tensor("wide", (4, 12))])
    net.connect(weights)
    net.check(matrix)
    assert np.array_equal(cc.load_matrix(net.path, "dense"), matrix)


def test_sparse_weights_used_directly(net):
    net.tensor("x", (1, 3))
    net.connect(sparse(net, matrix := np.float32([[1, 0, -1], [0, 2, 1]]), (1, 1), "FLOAT32", "Int32Vector"))
    net.check(matrix, "BUILTIN_WITHOUT_DEFAULT_DELEGATES")


def test_dequantize_reshape_and_transpose_are_followed(net):
    codes, scales = codes_of((2, 3, 2)), np.float32([0.5, 3])
    net.tensor("x", (1, 6))
    weights = net.tensor("w", codes.shape, "INT8", codes, quantization=affine(scales, 1, axis=2))
    weights = net.operator("DEQUANTIZE", [weights], [net.tensor("d", codes.shape)])
    for kind, operand, shape in ("RESHAPE", [6, 2], (6, 2)), ("TRANSPOSE", [1, 0], (2, 6)):
        inputs = [weights, net.tensor("operand", (2,), "INT32", np.int32(operand))]
        weights = net.operator(kind, inputs, [net.tensor(kind, shape)])
    net.connect(weights)
    net.check(((codes - 1) * scales).reshape(6, 2).T)


@pytest.mark.parametrize(("first", "adjoint"), list(itertools.product([False, True], repeat=2)))
def test_batch_matmul(net, first, adjoint):
    matrix = codes_of((3, 5)).astype(np.float32)
    stored = matrix if first != adjoint else matrix.T
    x = net.tensor("x", (1, 5, 1) if first else (1, 1, 5))
    weights = net.tensor("w", (1, *stored.shape), data=stored)
    y = net.tensor("y", (1, 3, 1) if first else (1, 1, 3))
    options = made("BatchMatMulOptions", adjX=first and adjoint, adjY=adjoint and not first)
    net.operator("BATCH_MATMUL", [weights, x] if first else [x, weights], [y], options)
    net.check(matrix)


def test_a_buffer_after_the_flatbuffer(net):
    matrix = codes_of((3, 5)).astype(np.float32)
    net.tensor("x", (1, 5))
    net.model.buffers.append(made("Buffer", offset=4096, size=matrix.nbytes))
    net.connect(net.tensor("w", (3, 5), buffer=1))
    net.path.write_bytes(content := net.save().read_bytes().ljust(4096, b"\0") + matrix.tobytes())
    assert cc.load_matrix(net.path).tolist() == net.measure().tolist() == matrix.tolist()
    net.path.write_bytes(content[:-1])
    with pytest.raises(cc.CompileError, match="truncated"):
        cc.list_tensors(net.path)


def test_odd_layers_are_named_and_spare_the_rest(net):
    ones = np.ones((2, 2), np.float32)
    x, y = net.tensor("x", (1, 2)), net.tensor("y", (1, 2))
    net.connect(net.tensor("type", (2, 2), 99, ones))
    net.connect(net.tensor("short", (2, 3), data=ones))
    net.connect(net.tensor("external", (2, 2), externalBuffer=1))
    net.connect(net.tensor("input", (2, 2)))
    net.connect(net.tensor("axis", (2, 2), "INT8", ones, quantization=affine([1.0, 2, 3])))
    other = made("QuantizationParameters", detailsType=3, details=made("MultiAxisQuantization"))
    net.connect(net.tensor("scheme", (2, 2), "INT8", ones, quantization=other))
    net.connect(blockwise(net, codes_of((2, 64)), np.ones((1, 2), np.float16), blockShape=[2, 32]))
    net.connect(net.operator("NEG", [net.tensor("n", (2, 2), data=ones)], [net.tensor("negated", (2, 2))]))
    net.operator("CUSTOM", [x, net.tensor("custom", (2, 2), data=ones)], [y], custom="Mine")
    net.operator("CUSTOM", [x], [y], custom="edgetpu")
    net.operator(900, [x, net.tensor("future", (4,), data=ones)], [y])
    net.operator("EMBEDDING_LOOKUP", [x, net.tensor("table", (2, 2), data=ones)], [y])
    net.operator("RNN", [x, *(net.tensor(name, (2, 2), data=ones) for name in ("in", "again"))], [y])
    net.operator("FULLY_CONNECTED", [], [y])
    net.subgraph()
    net.tensor("x", (1, 2))
    net.connect(net.tensor("good", (2, 2), data=ones))
    expected = {
        "type": "number 99",
        "short": "do not fit",
        "external": "another file",
        "input": "run time",
        "axis": "3 scales",
        "scheme": "multi-axis",
        "w": "blocks",
        "negated": "NEG",
        "custom": "CUSTOM:Mine",
        "CUSTOM:edgetpu": "not read",
        "future": "UNKNOWN:900",
        "table": "looked up",
        "in": "recurrent",
        "again": "recurrent",
        "FULLY_CONNECTED": "lacks",
    }
    problems = {tensor.name: tensor.problem for tensor in cc.list_tensors(net.save())}
    assert problems.pop("good") == ""
    assert list(problems) == list(expected)
    assert all(word in problems[name] for name, word in expected.items()), problems
    with pytest.warns(UserWarning, match="took 'good'"):
        assert np.array_equal(cc.load_matrix(net.path), ones)
