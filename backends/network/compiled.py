"""What a compiled network tells about itself and its layers, as a function or as an object."""

from functools import cached_property

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.network.routine import ROUTINE
from cse_compiler.backends.network.routine_code import RoutineCode
from cse_compiler.backends.network.state import StateLayout
from cse_compiler.backends.objects.exports import Exports
from cse_compiler.backends.objects.object_code import ObjectFiles
from cse_compiler.backends.objects.sections import section_sizes
from cse_compiler.backends.plan import Compiled, Plan
from cse_compiler.backends.targets import Target
from cse_compiler.base.arrays import DType
from cse_compiler.model.graph import Model
from cse_compiler.model.step import TensorType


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
    """Shapes are of one sample. `input_shape`, `dtype` and the like are of the first input and output."""

    model: Model  # after the model passes
    layers: list[CompiledLayer]
    cycles: float  # estimated, for one sample
    _machine: Target

    @property
    def inputs(self) -> dict[str, TensorType]:
        """The shape and the type of each, by its name and in the order of a call."""
        return {name: self.model.type(name) for name in self.model.input_names}

    @property
    def outputs(self) -> dict[str, TensorType]:
        """The same for the outputs."""
        return {name: self.model.type(name) for name in self.model.output_names}

    @property
    def input_shape(self) -> tuple[int, ...]:
        """Of one sample of the first input."""
        return self.model.type(self.model.input).shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        """Of one sample of the first output."""
        return self.model.type(self.model.output).shape

    @property
    def dtype(self) -> DType:
        """Of the first input."""
        return self.model.type(self.model.input).dtype

    @property
    def out_dtype(self) -> DType:
        """Of the first output."""
        return self.model.type(self.model.output).dtype

    @property
    def input_range(self) -> tuple[int, int] | None:
        """Where the model promises less than x's type holds."""
        return self._range(self.model.input)

    @property
    def state_bytes(self) -> int:
        """What lasts from one sample to the next; 0 without state."""
        return StateLayout.of(self.model).nbytes

    @property
    def target(self) -> str:
        """The name of the machine that the code is for."""
        return self._machine.name

    def explain(self) -> str:
        """Why each layer's backend was chosen, and which of its microkernels runs."""
        short = self.model._short_names()
        return "\n".join(f"{short[layer.name]!r}: {layer.explain()}" for layer in self.layers)

    def _range(self, name: str) -> tuple[int, int] | None:
        if (dtype := self.model.type(name).dtype).kind == "f":
            return None
        known = self.model.range(name)
        return None if known == known.of_type(dtype) else (known.low, known.high)

    @property
    def _types(self) -> tuple[str, str]:
        """Of the inputs, and of the outputs."""
        x, y = (", ".join(map(str, side.values())) for side in (self.inputs, self.outputs))
        return x, y

    def __repr__(self) -> str:
        x, y = self._types
        return f"<{type(self).__name__} {x} -> {y}, {len(self.layers)} layers, target {self.target}>"
