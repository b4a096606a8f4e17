"""Layers that are not read, so that a listing names them all the same."""

import re
from collections.abc import Iterator
from typing import Any

import onnx

from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.folding import FOLDED
from cse_compiler.readers.models.onnx.nodes import FINN, MICROSOFT, QONNX, input_of, kind_of, title_of
from cse_compiler.readers.models.values import NotRead

_RECURRENT, _DEPTHWISE = "it is a recurrent layer", "it is a depthwise convolution"
# With the inputs that hold their weights.
_KNOWN: dict[tuple[str, str], tuple[str, tuple[int, ...]]] = {
    ("", "ConvTranspose"): ("it is a transposed convolution", (1,)),
    ("", "DeformConv"): ("it is a deformable convolution", (1,)),
    **{("", name): (_RECURRENT, (1, 2)) for name in ("LSTM", "GRU", "RNN")},
    (MICROSOFT, "DynamicQuantizeLSTM"): (_RECURRENT, (1, 2)),
    (FINN, "VVAU"): (_DEPTHWISE, (1,)),
    (FINN, "VectorVectorActivation"): (_DEPTHWISE, (1,)),
    ("com.microsoft.nchwc", "Conv"): (
        "its NCHWc layout depends on the CPU that saved it, and is not read; use the model from before "
        "ONNX Runtime optimised it",
        (1,),
    ),
}
# Their constants have several axes, yet are no weights.
_WEIGHTLESS = {
    *((QONNX, name) for name in ("MultiThreshold", "FloatQuant")),
    *((FINN, name) for name in ("Thresholding", "Thresholding_Batch", "ChannelwiseOp")),
    *((MICROSOFT, name) for name in ("QLinearAdd", "QLinearMul", "RotaryEmbedding", "GroupQueryAttention")),
}
_SOUNDS_LIKE_A_PRODUCT = re.compile(r"Conv(?!e)|MatMul|Gemm|Einsum|^(Linear|SVM)(Classifier|Regressor)")
_LONG_VECTOR = 64  # from here on, a vector may be a packed or flattened matrix


def unread_weights(node: Any, constants: ConstantScope) -> Iterator[tuple[str, str]]:
    """For a node that is no known product: the name of each value that may be weights, and the problem."""
    kind = kind_of(node)
    if kind in _KNOWN:
        problem, places = _KNOWN[kind]
        yield from ((input_of(node, place), problem) for place in places)
        return
    is_product = bool(_SOUNDS_LIKE_A_PRODUCT.search(node.op_type))
    is_lookup = kind == ("", "Gather")
    is_familiar = kind in FOLDED or kind in _WEIGHTLESS or (not kind[0] and onnx.defs.has(node.op_type))
    if (is_familiar and not is_product and not is_lookup) or all(map(constants.is_constant, node.output)):
        return  # a node of constants alone is named by the layer that uses its result
    problem = "it is an embedding lookup" if is_lookup else f"the operator {title_of(node)} is not read"
    inputs = node.input[:1] if is_lookup else dict.fromkeys(node.input)
    # The vectors of ONNX Runtime's other operators are biases and gains.
    vectors_too = is_product or not (is_lookup or kind[0] == MICROSOFT)
    names = [name for name in inputs if _may_be_weights(name, constants, vectors_too)]
    names += [f"{node.name or node.op_type}.{one.name}" for one in node.attribute if _holds_weights(one)]
    if not names and is_product:
        names = [input_of(node, 1)]
    yield from ((name, problem) for name in names)


def _may_be_weights(name: str, constants: ConstantScope, vectors_too: bool) -> bool:
    if not constants.is_constant(name):
        return False
    try:
        values = constants.get(name).codes
    except NotRead:
        return True
    return values.size > 1 and (values.ndim > 1 or (vectors_too and values.size >= _LONG_VECTOR))


def _holds_weights(attribute: Any) -> bool:
    tensors = (attribute.t, attribute.sparse_tensor, *attribute.tensors)
    return any(len(tensor.dims) > 1 for tensor in tensors) or len(attribute.floats) >= _LONG_VECTOR
