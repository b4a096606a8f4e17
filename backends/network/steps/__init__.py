"""Emits every step but the layers, which go through a backend."""

import math
from collections.abc import Callable

from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.steps import elementwise, exponentials, moves, pooling, staged
from cse_compiler.base.errors import CompileError
from cse_compiler.model import steps
from cse_compiler.model.step import INT32

# Each emitter, and roughly its operations for an entry of y, or in a pool for a tap.
_EMITTERS: dict[type[steps.Step], tuple[Callable[[Routine], None], int]] = {
    steps.Add: (elementwise.add, 4),
    steps.Affine: (elementwise.affine, 4),
    steps.Clip: (elementwise.clip, 4),
    steps.Dequantize: (elementwise.dequantize, 5),
    steps.Lookup: (elementwise.lookup, 4),
    steps.Pad: (moves.pad, 3),
    steps.Pointwise: (staged.pointwise, 14),
    steps.Pool: (pooling.pool, 3),
    steps.Quantize: (elementwise.quantize, 14),
    steps.QuantizedAdd: (staged.quantized_add, 40),
    steps.Sigmoid: (exponentials.sigmoid, 30),
    steps.Softmax: (exponentials.softmax, 40),
    steps.Transpose: (moves.transpose, 6),
}


def emit_step(code: Routine) -> None:
    """The body of `code`, which the caller finishes. Inputs, constants and reshapes never come here."""
    if type(code.step) not in _EMITTERS:
        raise CompileError(f"tensor {code.name!r}: there is no code for {code.step.op}")
    emit, operations = _EMITTERS[type(code.step)]
    emit(code)
    taps = code.step.window.taps if isinstance(code.step, steps.Pool) else 1
    code.cycles = math.prod(code.y_type.shape) * taps * operations / code.target.lanes(INT32)
