"""ONNX Runtime's MatMulNBits: each row is cut into blocks of packed codes, with a scale for each."""

from typing import Any

import numpy as np

from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.elements import unpacked
from cse_compiler.readers.models.onnx.nodes import attributes_of, input_of
from cse_compiler.readers.models.values import CodedArray, NotRead


def nbits_weights(node: Any, constants: ConstantScope) -> CodedArray:
    attributes = attributes_of(node)
    rows, columns, block = (attributes[name] for name in ("N", "K", "block_size"))
    if (bits := attributes.get("bits", 4)) not in (2, 4, 8):
        raise NotRead(f"MatMulNBits with {bits} bits is not read; ONNX Runtime runs 2, 4 and 8")
    packed, scales, zeros, groups = (
        constants.get(name).real() if (name := input_of(node, index)) else None for index in range(1, 5)
    )
    if packed is None or scales is None or packed.dtype != np.uint8:
        raise NotRead("MatMulNBits is read only with uint8 weights and their scales")
    blocks = -(-columns // block)
    codes = unpacked(packed.reshape(rows, blocks * block * bits // 8), bits)[:, :columns]
    block_of = np.arange(columns) // block if groups is None else groups.ravel()[:columns]
    if block_of.min() < 0:
        raise NotRead("its g_idx names a negative block")
    if zeros is None:
        zeros = np.array(2 ** (bits - 1), np.uint8)
    elif zeros.dtype == np.uint8:  # packed like the codes; each row starts a new byte
        zeros = unpacked(zeros.reshape(rows, -(-blocks * bits // 8)), bits)[:, :blocks][:, block_of]
        if groups is not None and np.any(zeros != 2 ** (bits - 1)):
            raise NotRead(
                "it has both g_idx and packed zero points, which ONNX Runtime's CPU kernel then ignores, "
                "against the operator's definition; store the zero points as floats"
            )
    else:
        zeros = zeros.reshape(rows, blocks)[:, block_of]
    return CodedArray(codes).quantized(scales.reshape(rows, blocks)[:, block_of], zeros)
