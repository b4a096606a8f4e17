"""Wraps a linked network in the C functions that its header declares."""

from typing import Any

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.network.state import WORD_BYTES
from cse_compiler.backends.objects.exports import (
    Exports,
    aligned,
    check_sizes,
    constant_data,
    declare_abi,
    own_scratch,
    zeroed_block,
)


def add_network_exports(linked: Linked, name: str) -> Exports:
    model, module, target = linked.model, linked.module, linked.target
    tensors, has_state = len(model.input_names) + len(model.output_names), bool(model.states)
    linked.main.raw.linkage = "internal"
    declare_abi(module, target)
    initial, data = linked.state.add_constants(linked), constant_data(module, linked)

    code = Function(module, f"{name}_r", "p" * (tensors + has_state + 1), target.index_type)
    *given, scratch = map(code.pointer_argument, range(len(code.raw.args)))
    code.call(linked.main.raw, *given, code.pointer(data), aligned(code, scratch, linked))
    reentrant, code = code.finish(), Function(module, name, "p" * tensors, target.index_type)
    scratch, size, is_static = own_scratch(code, linked)
    state = [_own_state(code, linked, _reset(linked, name, data, initial))] if has_state else []
    code.call(reentrant, *map(code.pointer_argument, range(tensors)), *state, scratch)
    code.finish()

    x, y = (max(model.type(one).nbytes for one in side) for side in (model.input_names, model.output_names))
    check_sizes(target, x=x, y=y, constants=len(linked.data), scratch=size, state=linked.state.nbytes)
    return Exports(linked.text(), size, is_static, linked.unseen_frames)


def _reset(linked: Linked, name: str, data: Any, initial: dict[str, int]) -> Any:
    code = Function(linked.module, f"{name}_reset_r", "p", linked.target.index_type)
    constants = {state: code.pointer(data) + offset for state, offset in initial.items()}
    linked.state.emit_reset(code, code.pointer_argument(0), constants)
    return code.finish()


def _own_state(code: Function, linked: Linked, reset: Any) -> Pointer:
    """A word before it says whether it has been set. So all starts as zeros, which take no flash."""
    block = zeroed_block(linked.module, "csec.state", WORD_BYTES + linked.state.nbytes)
    block.align, is_set = WORD_BYTES, code.pointer(block, np.int32)
    with code.when(is_set[0].equals(0)):
        code.call(reset, is_set + 1)
        is_set[0] = code.constant(1, np.int32)
    forgetting = Function(linked.module, f"{code.raw.name}_reset", "", code.index_type)
    forgetting.pointer(block, np.int32)[0] = forgetting.constant(0, np.int32)
    forgetting.finish()
    return is_set + 1
