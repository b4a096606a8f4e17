"""What a compiled network tells about itself and its layers, as a function or as an object."""

from functools import cached_property

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.network.routine import ROUTINE
from cse_compiler.backends.network.routine_code import RoutineCode
from cse_compiler.backends.objects.exports import Exports
from cse_compiler.backends.objects.object_code import ObjectFiles
from cse_compiler.backends.objects.sections import section_sizes
from cse_compiler.backends.plan import Compiled, Plan
from cse_compiler.backends.targets import Target
from cse_compiler.base.arrays import DType
from cse_compiler.model.graph import Model


class CompiledLayer(Compiled):
    """`vectors` and the estimated `cycles` are for one sample, and the adders for one vector."""

    def __init__(
        self,
        name: str,
        plan: Plan,
        routine: RoutineCode,
        vectors: int,
        program: Program,
        alone: "RoutineObject",
    ) -> None:
        self.name, self.vectors, self.cycles = name, vectors, routine.cycles
        self._plan, self._routine, self._object = plan, routine, alone
        self.executed_adders, self._lanes = program.executed_adders, program.lanes

    @property
    def adders(self) -> int:
        return self._plan.sum_list.adders

    @property
    def nbytes(self) -> int:
        """Machine code and constants, though it may share its code with another layer."""
        return self._object.nbytes + len(self._routine.data)


class RoutineObject(ObjectFiles):
    """One routine by itself and without its constants, to be measured."""

    def __init__(self, routine: RoutineCode, target: Target) -> None:
        text = "\n".join([routine.definitions, *routine.declarations])
        self.name, self._machine = ROUTINE, target
        self._exports = Exports(text, routine.scratch_bytes, True, routine.unseen_frames)

    @cached_property
    def helper_bytes(self) -> int:
        """Of the helpers that it brings along, such as __mulsi3. A whole network has those once."""
        return self.nbytes - sum(section_sizes(self._plain_object))


class CompiledNetwork:
    """Shapes are those of one sample."""

    model: Model  # after the model passes
    layers: list[CompiledLayer]
    cycles: float  # estimated, for one sample
    _machine: Target

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.model.type(self.model.input).shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.model.type(self.model.output).shape

    @property
    def dtype(self) -> DType:
        return self.model.type(self.model.input).dtype

    @property
    def out_dtype(self) -> DType:
        return self.model.type(self.model.output).dtype

    @property
    def input_range(self) -> tuple[int, int] | None:
        """Where the model promises less than x's type holds."""
        if self.dtype.kind == "f":
            return None
        known = self.model.range(self.model.input)
        return None if known == known.of_type(self.dtype) else (known.low, known.high)

    @property
    def target(self) -> str:
        return self._machine.name

    def explain(self) -> str:
        """Why each layer's backend was chosen, and which of its microkernels runs."""
        return "\n".join(f"{layer.name!r}: {layer.explain()}" for layer in self.layers)

    def __repr__(self) -> str:
        x, y = (self.model.type(name) for name in (self.model.input, self.model.output))
        return f"<{type(self).__name__} {x} -> {y}, {len(self.layers)} layers, target {self.target}>"
