"""MatMulInteger and ConvInteger take no scale. Quantizers put it after: Cast(sums) × (x scale × scale)."""

import math
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.nodes import input_of, kind_of
from cse_compiler.readers.models.values import NotRead


def scale_after(node: Any, x: str, axes_after_rows: int, constants: ConstantScope) -> Array | None:
    """The weights' scale, or None if the graph does not tell it apart from that of x."""
    value = node.output[0]
    if bias := _sole_user(value, "Add", constants):
        value = bias.output[0]
    if not (step := _sole_user(value, "Cast", constants)):
        return None
    factors: list[str] = []
    while len(factors) < 2 and (step := _sole_user(value := step.output[0], "Mul", constants)):
        other = step.input[step.input[0] == value]
        maker = constants.makers.get(other)
        is_product = maker and kind_of(maker) == ("", "Mul") and not _is_scale_of(x, other, constants)
        factors += maker.input if maker and is_product else [other]
    rest = [name for name in factors if not _is_scale_of(x, name, constants)]
    if not rest or len(rest) != len(factors) - 1 or not all(map(constants.is_constant, rest)):
        return None
    scale = np.asarray(math.prod(constants.get(name).real() for name in rest))
    if scale.size > 1 and scale.shape[-1 - axes_after_rows :] != (scale.size, *[1] * axes_after_rows):
        raise NotRead(f"its scale has shape {scale.shape}, which is not one for each output")
    return scale


def _sole_user(value: str, operator: str, constants: ConstantScope) -> Any:
    users = constants.users[value]
    return users[0] if len(users) == 1 and kind_of(users[0]) == ("", operator) else None


def _is_scale_of(x: str, name: str, constants: ConstantScope) -> bool:
    if (quantizer := constants.makers.get(x)) and quantizer.op_type == "QuantizeLinear":
        return name == input_of(quantizer, 1)
    if maker := constants.makers.get(name):
        return kind_of(maker) == ("", "DynamicQuantizeLinear")
    return not constants.is_constant(name)
