"""QONNX's operators on images that have their channels last. Each is the usual one between two transposes."""

from dataclasses import replace

import numpy as np
import onnx

from cse_compiler.readers.models.onnx.network.calls import RULES, Call, reads
from cse_compiler.readers.models.onnx.network.pools import POOL_ATTRIBUTES
from cse_compiler.readers.models.onnx.network.views import View
from cse_compiler.readers.models.onnx.nodes import QONNX

_CHANNELS_LAST = "qonnx.custom_op.channels_last"


@reads("Conv MaxPool BatchNormalization", f"{POOL_ATTRIBUTES} group epsilon momentum", (_CHANNELS_LAST,))
@reads("MaxPoolNHWC", POOL_ATTRIBUTES, (QONNX,))
def _channels_last(call: Call) -> View:
    x, node = call.view(), onnx.NodeProto()
    node.CopyFrom(call.node)
    node.domain, node.op_type = "", node.op_type.removesuffix("NHWC")
    last = call.axis(x, -1)
    values = {**call.values, node.input[0]: x.transposed([last, *range(last)])}
    if node.op_type == "Conv":
        weights = call.constant(1).rearranged(lambda part: np.moveaxis(part, -1, 1))
        values[node.input[1]] = (weights,) * len(call.batches)
    y = RULES["", node.op_type][0](replace(call, node=node, values=values))
    assert isinstance(y, View)
    return y.transposed([*range(1, last + 1), 0])
