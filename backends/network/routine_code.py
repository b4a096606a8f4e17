"""A finished routine, as text that can join others in one module."""

from collections.abc import Callable
from dataclasses import dataclass

from cse_compiler.backends.codegen.cycles import Estimate
from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.network.layer import emit_layer, gathers
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.step_routine import StepRoutine
from cse_compiler.backends.targets import Target
from cse_compiler.model.homes import Homes
from cse_compiler.model.tensors import TensorGraph


@dataclass(frozen=True, eq=False)
class RoutineCode:
    definitions: str  # every name in them begins with "csec."
    declarations: tuple[str, ...]
    unseen_frames: dict[str, int]
    data: bytes
    scratch_bytes: int
    takes_count: bool
    cycles: float  # estimated, for one sample

    @classmethod
    def of(cls, code: Routine, tile_cycles: float = 0, samples: int = 1) -> "RoutineCode":
        code.finish()
        functions, estimate = code.module.functions, Estimate(code, code.target)
        return cls(
            "\n".join(str(one) for one in functions if not one.is_declaration),
            tuple(str(one) for one in functions if one.is_declaration),
            {one.name: one.stack_bytes for one in functions if hasattr(one, "stack_bytes")},
            bytes(code.memory.data),
            code.memory.scratch_bytes,
            code.takes_count,
            tile_cycles + (estimate.call_cycles + estimate.cycles) / samples,
        )


def step_code(
    model: TensorGraph, name: str, target: Target, homes: Homes, for_size: bool = False
) -> RoutineCode:
    code = StepRoutine(model, name, target)
    code.for_size, code.are_in_place = for_size, homes.are_in_place(name)
    code.step.emit(code)
    return RoutineCode.of(code)


def layer_code(
    model: TensorGraph,
    name: str,
    program: Program,
    cycles: float,
    grouped: bool = False,
    emit: Callable[[Routine, Program], None] = emit_layer,
) -> RoutineCode:
    """`cycles` are those inside the tile, for one sample. All that surrounds its calls is counted here.

    With `grouped`, several samples go through the tile together, unless the vectors are patches.
    """
    code = Routine(model, name, program.target, grouped and not gathers(model.step(name)), program)
    emit(code, program)
    samples = program.lanes if code.takes_count else 1  # so that no lane is idle
    if code.takes_count:
        code.assume(code.index_argument(4), samples)
    return RoutineCode.of(code, cycles, samples)
