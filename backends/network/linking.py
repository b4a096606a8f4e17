"""Joins the routines of a model into one module, with one block of constants and one arena."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.program import TILE, Memory
from cse_compiler.backends.codegen.values import POINTER, Pointer, Value, llvm_type
from cse_compiler.backends.network.routine import ROUTINE
from cse_compiler.backends.network.routine_code import RoutineCode
from cse_compiler.backends.network.state import StateLayout
from cse_compiler.backends.targets import Target
from cse_compiler.base.arrays import round_up
from cse_compiler.model.arena import plan_arena
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Constant


class BatchVariant(NamedTuple):
    """A step's routine for calls of at least `least` samples. Each step has one for 1, and may have more."""

    routine: RoutineCode
    least: int = 1


def is_routine(symbol: str) -> bool:
    """Whether it names the routine of a step in a linked network."""
    return re.sub(r"\d+\.", "", symbol) == ROUTINE


class Linked(Memory):
    """`main` is tile(x, ..., y, ..., state, data, scratch), which runs one sample. Only state may be absent.

    With `samples`, it has the signature of a planar tile (see codegen/program.py). It then takes up to that
    many samples, and runs each step on all of them before the next step. Since there may be any number of
    tensors, its x is a table of their addresses, in the same order, and its y the number of the first sample.
    """

    def __init__(
        self,
        model: Model,
        variants: Mapping[str, Sequence[BatchVariant]],
        target: Target,
        samples: int = 0,
    ) -> None:
        super().__init__(target)
        self.variants = variants
        self.model, self.samples, self.module = model, samples, ir.Module("network")
        self.module.triple = target.triple
        self.unseen_frames: dict[str, int] = {}
        self._callees: dict[str, Any] = {}
        self._definitions: list[str] = []
        self._declarations: dict[str, None] = {}
        scratch = {name: max(one.routine.scratch_bytes for one in own) for name, own in variants.items()}
        self.arena = plan_arena(model, scratch, self.alignment, samples=max(1, samples))
        self.scratch_bytes = self.arena.size
        self.state = StateLayout.of(model)
        self._ports = [*model.input_names, *model.output_names]
        pointers = len(self._ports) + bool(self.state.nbytes)
        signature = "pippiii" if samples else "p" * pointers + "pp"
        self.main = Function(self.module, TILE, signature, target.index_type)
        self._data, self._scratch = (
            self.main.pointer_argument((2 if samples else pointers) + at) for at in (0, 1)
        )
        self._constants = {
            name: self.add_constant(model.step(name).value)
            for name in model.order()
            if isinstance(model.step(name), Constant)
        }
        for name in model.order():
            if name in variants:
                self._run(name, variants[name])
        self.main.finish()

    def text(self) -> str:
        """The module, with each routine's definition in place of its declaration."""
        own = re.sub(r'^declare [^\n]*@"csec\.[^\n]*\n', "", str(self.module), flags=re.MULTILINE)
        return "\n".join([own, *self._definitions, *self._declarations])

    def _run(self, name: str, variants: Sequence[BatchVariant]) -> None:
        if not self.samples:
            return self._call(name, variants[0].routine, 0, [])
        code, count = self.main, self.main.index_argument(6)
        stops = [*(variant.least for variant in variants[1:]), self.samples + 1]
        for variant, stop in zip(variants, stops, strict=True):
            with code.when((count >= variant.least) & (count < stop)):
                if variant.routine.takes_count:
                    self._call(name, variant.routine, 0, [count])
                else:
                    with code.loop(0, count) as sample:
                        self._call(name, variant.routine, sample, [])

    def _call(self, name: str, routine: RoutineCode, sample: Value | int, count: list[Value]) -> None:
        code = self.main
        self.data += bytes(round_up(len(self.data), self.alignment) - len(self.data) if routine.data else 0)
        data = self._data + len(self.data)
        self.data += routine.data
        scratch = self._scratch + self.arena.scratch.get(name, 0)
        y, *inputs = (self._place(tensor, sample) for tensor in (name, *self.model.inputs(name)))
        code.call(self._callee(routine, 3 + len(inputs)), y, data, scratch, *inputs, *count)

    def _place(self, name: str, sample: Value | int) -> Pointer:
        home, offset = self.arena.homes.places[name]
        if home in self._constants:
            return self._data + (self._constants[home] + offset)
        if home in self.state.offsets:
            return self._given(len(self._ports)) + (self.state.offsets[home] + offset)
        if home in self.arena.tensors:
            start = self._scratch + (self.arena.tensors[home] + offset)
        else:
            start = self._given(self._ports.index(home)) + offset
            sample = self.main.index_argument(1) + sample if self.samples else sample
        return start + sample * self.model.type(home).nbytes

    def _given(self, number: int) -> Pointer:
        """One of the caller's tensors, or after them its state."""
        code = self.main
        if self.samples:
            return code.pointer_at(code.pointer_argument(0, code.index_type)[number])
        return code.pointer_argument(number)

    def _callee(self, routine: RoutineCode, pointers: int) -> Any:
        """Routines that differ only in their constants share their code. Each text gets names of its own."""
        if routine.definitions not in self._callees:
            prefix = f"csec.{len(self._callees)}."
            text = routine.definitions.replace(
                f'define void @"{ROUTINE}"', f'define internal void @"{ROUTINE}"'
            )
            self._definitions.append(text.replace('@"csec.', f'@"{prefix}'))
            self._declarations.update(dict.fromkeys(routine.declarations))
            for name, size in routine.unseen_frames.items():
                self.unseen_frames[name.replace("csec.", prefix, 1)] = size
            arguments = [POINTER] * pointers + [llvm_type(self.target.index_type)] * routine.takes_count
            self._callees[routine.definitions] = ir.Function(
                self.module, ir.FunctionType(ir.VoidType(), arguments), ROUTINE.replace("csec.", prefix)
            )
        return self._callees[routine.definitions]
