"""The C header of a network."""

import math
import re
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.network.compiled import CompiledNetwork
from cse_compiler.backends.network.state import WORD_BYTES
from cse_compiler.backends.objects.exports import Exports
from cse_compiler.backends.objects.header import c_type, declared, functions_text, range_text, scratch_text
from cse_compiler.model.graph import Model


class _Argument(NamedTuple):
    tensor: str
    name: str  # x or y, with a number if there are several
    macro: str
    pointee: str


def parameters_of(model: Model, name: str) -> dict[str, list[str]]:
    """Of each C function, by its name."""
    tensors, state = [f"{one.pointee} *{one.name}" for one in _arguments(model)], f"{name}_state *state"
    if not model.states:
        return {name: tensors, f"{name}_r": [*tensors, "void *scratch"]}
    reentrant = [*tensors, state, "void *scratch"]
    return {name: tensors, f"{name}_reset": [], f"{name}_r": reentrant, f"{name}_reset_r": [state]}


def network_header(network: CompiledNetwork, name: str, exports: Exports, firmware_text: str = "") -> str:
    model, macro, (x, y) = network.model, name.upper(), network._types
    arguments = _arguments(model)
    tensors = "\n".join(_tensor_text(f"{macro}_{one.macro}", model, one) for one in arguments)
    ranges = [(one, network._range(one.tensor)) for one in arguments[: len(model.input_names)]]
    limits = "".join(range_text(macro, span, one.name) for one, span in ranges)
    state = f"#define {macro}_STATE_BYTES {network.state_bytes}\n" * bool(model.states)
    return f"""/* One sample through a network, from {x} to {y}.
 * The last axis is contiguous. A quantized value q stands for SCALE * (q - ZERO_POINT).
 * Made by cse-compiler: target {network.target}. */
#ifndef CSEC_{name}_H
#define CSEC_{name}_H

#include <stddef.h>
#include <stdint.h>

{tensors}
#define {macro}_SCRATCH_BYTES {exports.scratch_bytes}
{state}{firmware_text}{limits}
{_functions_text(network, name, exports)}"""


def _arguments(model: Model) -> list[_Argument]:
    sides = (model.input_names, "x", "INPUT", "const "), (model.output_names, "y", "OUTPUT", "")
    return [
        _Argument(tensor, letter + number, word + number, qualifier + c_type(model.type(tensor).dtype))
        for tensors, letter, word, qualifier in sides
        for place, tensor in enumerate(tensors)
        for number in [str(place) * (len(tensors) > 1)]
    ]


def _functions_text(network: CompiledNetwork, name: str, exports: Exports) -> str:
    model, macro = network.model, name.upper()
    parameters = {one: ", ".join(own) or "void" for one, own in parameters_of(model, name).items()}
    if len(_arguments(model)) == 2 and not model.states:
        x, y = model.type(model.input), model.type(model.output)
        return functions_text(name, parameters[name], x.size, y.size, exports)
    call = {function: f"void {function}({own});\n" for function, own in parameters.items()}
    tensors = "Reads each x and overwrites each y. No y may overlap another tensor."
    scratch = f"scratch is {macro}_SCRATCH_BYTES bytes, with any alignment and content."
    if not model.states:
        return declared(f"""/* {tensors}
 * Its scratch {scratch_text(exports)}. */
{call[name]}
/* Always re-entrant. {scratch} */
{call[f"{name}_r"]}""")
    return declared(f"""/* One step in time. {tensors}
 * Its state is static, so it is NOT re-entrant. */
{call[name]}
/* Makes the next step the first again. */
{call[f"{name}_reset"]}
/* The same two, re-entrant. Reset a state before its first step.
 * {scratch} */
typedef struct {{ uint32_t words[{network.state_bytes // WORD_BYTES}]; }} {name}_state;
{call[f"{name}_r"]}{call[f"{name}_reset_r"]}""")


def _tensor_text(macro: str, model: Model, argument: _Argument) -> str:
    node = model.nx.nodes[argument.tensor]
    shape = node["shape"] or (1,)
    facts = {"SIZE": str(math.prod(shape)), "RANK": str(len(shape)), "SHAPE": _listed(list(map(str, shape)))}
    for key in "scale", "zero_point":
        if key in node:
            values = np.ravel(node[key])
            words = [f"{float(np.float32(v))!r}f" if key == "scale" else f"({int(v)})" for v in values]
            facts[key.upper()] = words[0] if len(words) == 1 else _listed(words)
    harmless = re.sub(r"[^A-Za-z0-9.:;-]", "_", argument.tensor)[-60:]  # it must not end the comment
    title = f"/* {argument.name} is the tensor {harmless} */\n" * (len(argument.name) > 1)
    return title + "".join(f"#define {macro}_{key} {value}\n" for key, value in facts.items())


def _listed(words: list[str]) -> str:
    return "{" + ", ".join(words) + "}"
