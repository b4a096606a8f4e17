"""The flatbuffer, with the codes and fields that are newer than the tflite package."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tflite

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError

_OPERATORS = {code: name for name, code in vars(tflite.BuiltinOperator).items() if name.isupper()}
_TYPES = {code: name.lower() for name, code in vars(tflite.TensorType).items() if name.isupper()} | {
    19: "int2",
    20: "uint4",
    21: "float8_e4m3fn",
    22: "float8_e5m2",
}
# A vendor's compiler has made these out of many operators, whose weights only its accelerator can decode.
PRECOMPILED = {
    "CUSTOM:ethos-u": "Vela has compiled this file for an Ethos-U; use the model from before Vela",
    "CUSTOM:edgetpu-custom-op": "this file was compiled for an Edge TPU; use the model from before that",
}


class Flatbuffer:
    def __init__(self, content: bytes) -> None:
        if content[4:8] != b"TFL3":
            raise CompileError("this is no TFLite file: it lacks the TFL3 mark")
        self.root = root = tflite.Model.GetRootAs(content, 0)
        self.buffers = [_buffer(root.Buffers(index), content) for index in range(root.BuffersLength())]
        self._kinds = [_kind(root.OperatorCodes(index)) for index in range(root.OperatorCodesLength())]

    def subgraphs(self) -> Iterator[Any]:
        return map(self.root.Subgraphs, range(self.root.SubgraphsLength()))

    def kind_of(self, operator: Any) -> str:
        """A builtin's name, CUSTOM:name, or UNKNOWN:number."""
        index = operator.OpcodeIndex()
        return self._kinds[index] if index < len(self._kinds) else "UNKNOWN:"


def _buffer(buffer: Any, content: bytes) -> Array:
    if buffer.Offset() > 1:  # big models keep their weights after the flatbuffer
        return np.frombuffer(content, np.uint8, buffer.Size(), buffer.Offset())
    return np.asarray(buffer.DataAsNumpy()) if buffer.DataLength() else np.zeros(0, np.uint8)


def _kind(code: Any) -> str:
    # The package's BuiltinCode() hides the newer field whenever that is small.
    number = max(integer_field(code._tab, 3), code.DeprecatedBuiltinCode())
    kind = _OPERATORS.get(number, f"UNKNOWN:{number}")
    return f"CUSTOM:{text(code.CustomCode())}" if kind == "CUSTOM" else kind


def text(raw: bytes | None) -> str:
    return (raw or b"").decode(errors="replace")


def element_of(tensor: Any) -> str:
    return _TYPES.get(tensor.Type(), f"number {tensor.Type()}")


def vector(table: Any, field: str) -> list[int]:
    """A vector of integers, which the package gives as 0 when it is absent."""
    return list(getattr(table, f"{field}AsNumpy")().tolist()) if getattr(table, f"{field}Length")() else []


def view_as(kind: Any, table: Any) -> Any:
    """A member of a union, as the class that the schema gives it."""
    member = kind()
    member.Init(table.Bytes, table.Pos)
    return member


def integer_field(table: Any, slot: int) -> int:
    """A 32-bit field by its place in the schema, or 0."""
    if not (offset := table.Offset(4 + 2 * slot)):
        return 0
    return int(np.frombuffer(table.Bytes, "<i4", 1, table.Pos + offset)[0])


def vector_field(table: Any, slot: int, dtype: str) -> Array:
    """A vector by its place in the schema; empty if it is absent."""
    if not (offset := table.Offset(4 + 2 * slot)):
        return np.zeros(0, dtype)
    return np.frombuffer(table.Bytes, dtype, table.VectorLen(offset), table.Vector(offset))
