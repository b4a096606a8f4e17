"""Emits every step but the layers that go through a backend."""

from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.targets import Target
from cse_compiler.base.errors import CompileError
from cse_compiler.model.tensors import TensorGraph


def emit_step(code: Routine) -> None:
    """The body of `code`, which the caller finishes. Inputs, constants and reshapes never come here."""
    raise CompileError(f"tensor {code.name!r}: there is no code for {code.step.op}")


def takes_layer(model: TensorGraph, name: str, target: Target) -> bool:
    """Whether `emit_step` has a better kernel for this layer than the backends: a depthwise one."""
    return False
