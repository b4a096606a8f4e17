"""The resource variables of a file, and the values that a CALL_ONCE subgraph gives them at first."""

from collections.abc import Iterator
from typing import Any

import tflite

from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.constants import SubgraphConstants
from cse_compiler.readers.models.tflite.schema import Flatbuffer, vector
from cse_compiler.readers.models.values import CodedArray, NotRead

VariableKey = tuple[str, str]  # its container and its name, by which all subgraphs know it


class Variables:
    def __init__(self, file: Flatbuffer, main: SubgraphConstants) -> None:
        self._file, self._main = file, main
        self.keys = self._handles(main)  # by the index of a handle in the main subgraph
        self.states: dict[VariableKey, str] = {}  # the model's tensors with their values before a step
        self.assigned: dict[VariableKey, str] = {}  # and with their latest ones

    def key(self, index: int) -> VariableKey:
        if index not in self.keys:
            raise NotRead("its variable does not come from a VAR_HANDLE")
        return self.keys[index]

    def initial(self, key: VariableKey) -> CodedArray:
        values = []
        for call in self._operators(self._main, "CALL_ONCE"):
            number = schema.view_as(tflite.CallOnceOptions, call.BuiltinOptions()).InitSubgraphIndex()
            constants = SubgraphConstants(self._file, list(self._file.subgraphs())[number])
            handles = self._handles(constants)
            for assignment in self._operators(constants, "ASSIGN_VARIABLE"):
                handle, value = vector(assignment, "Inputs")
                values += [constants.value(value)] if handles.get(handle) == key else []
        if not values:
            raise NotRead(f"no CALL_ONCE gives its variable {key[1]!r} a first value")
        return values[-1]

    def _handles(self, constants: SubgraphConstants) -> dict[int, VariableKey]:
        handles: dict[int, VariableKey] = {}
        for operator in self._operators(constants, "VAR_HANDLE"):
            if (table := operator.BuiltinOptions()) is not None:
                options = schema.view_as(tflite.VarHandleOptions, table)
                key = schema.text(options.Container()), schema.text(options.SharedName())
                handles |= dict.fromkeys(vector(operator, "Outputs"), key)
        return handles

    def _operators(self, constants: SubgraphConstants, kind: str) -> Iterator[Any]:
        return (one for one in constants.operators if self._file.kind_of(one) == kind)
