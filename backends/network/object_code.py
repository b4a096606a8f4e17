"""A network as files for a C program."""

import math

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.network.compiled import CompiledLayer, CompiledNetwork
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.objects.exports import (
    Exports,
    add_plain_export,
    aligned,
    check_sizes,
    constant_data,
    declare_abi,
)
from cse_compiler.backends.objects.header import c_type, functions_text, range_text
from cse_compiler.backends.objects.object_code import ObjectFiles
from cse_compiler.base.files import SideFile
from cse_compiler.model.graph import Model


class NetworkCode(ObjectFiles, CompiledNetwork):
    """Made by `emit` from a model."""

    def __init__(
        self, name: str, model: Model, linked: Linked, layers: list[CompiledLayer], cycles: float
    ) -> None:
        self.name, self.model, self.layers, self.cycles = name, model, layers, cycles
        self._machine = target = linked.target
        module, linked.main.raw.linkage = linked.module, "internal"
        declare_abi(module, target)
        code = Function(module, f"{name}_r", "ppp", target.index_type)
        x, y, scratch = map(code.pointer_argument, range(3))
        data = code.pointer(constant_data(module, linked))
        code.call(linked.main.raw, x, y, data, aligned(code, scratch, linked))
        size, is_static = add_plain_export(module, name, code.finish(), linked)
        x_bytes = math.prod(self.input_shape) * self.dtype.itemsize
        y_bytes = math.prod(self.output_shape) * self.out_dtype.itemsize
        check_sizes(target, x=x_bytes, y=y_bytes, constants=len(linked.data), scratch=size)
        self._exports = Exports(linked.text(), size, is_static, linked.unseen_frames)

    @property
    def _header_file(self) -> SideFile:
        name, macro, model = self.name, self.name.upper(), self.model
        arguments = f"const {c_type(self.dtype)} *x, {c_type(self.out_dtype)} *y"
        lengths = math.prod(self.input_shape), math.prod(self.output_shape)
        x, y = model.type(model.input), model.type(model.output)
        return SideFile.stamped(f"""/* One sample through a network, from {x} to {y}.
 * The last axis is contiguous. A quantized value q stands for SCALE * (q - ZERO_POINT).
 * Made by cse-compiler: target {self.target}. */
#ifndef CSEC_{name}_H
#define CSEC_{name}_H

#include <stddef.h>
#include <stdint.h>

{_tensor_text(f"{macro}_INPUT", model, model.input)}
{_tensor_text(f"{macro}_OUTPUT", model, model.output)}
#define {macro}_SCRATCH_BYTES {self.scratch_bytes}
{self._firmware_text}{range_text(macro, self.input_range)}
{functions_text(name, arguments, *lengths, self._exports)}""")


def _tensor_text(macro: str, model: Model, name: str) -> str:
    node = model.nx.nodes[name]
    shape = node["shape"] or (1,)
    facts = {"SIZE": str(math.prod(shape)), "RANK": str(len(shape)), "SHAPE": _listed(list(map(str, shape)))}
    for key in "scale", "zero_point":
        if key in node:
            values = np.ravel(node[key])
            words = [f"{float(np.float32(v))!r}f" if key == "scale" else f"({int(v)})" for v in values]
            facts[key.upper()] = words[0] if len(words) == 1 else _listed(words)
    return "".join(f"#define {macro}_{key} {value}\n" for key, value in facts.items())


def _listed(words: list[str]) -> str:
    return "{" + ", ".join(words) + "}"
