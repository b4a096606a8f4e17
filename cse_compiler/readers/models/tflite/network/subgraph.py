"""The state of an import: which tensors of the file have become which tensors of the model.

Shapes here are the file's, with its batch. A sample is one batch-th of the first axis, which is dropped where
that leaves 1: in a batch of 2, [2, 6] has samples of (6,), and its reshape to [4, 3] has samples of (2, 3).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tflite

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError
from cse_compiler.base.names import full_name
from cse_compiler.model.graph import Model
from cse_compiler.model.steps import Constant, Reshape, Step
from cse_compiler.readers.models.obstacles import Obstacles, output_option, placeholder
from cse_compiler.readers.models.tflite import schema
from cse_compiler.readers.models.tflite.constants import SubgraphConstants
from cse_compiler.readers.models.tflite.schema import vector
from cse_compiler.readers.models.tflite.variables import Variables
from cse_compiler.readers.models.values import CodedArray

MIXES_SAMPLES = "it mixes the samples of a batch"
LABEL_TYPES = ("int32", "int64")


class Imported(NamedTuple):
    """A tensor of the file that has become one of the model."""

    name: str  # in the model
    shape: tuple[int, ...]  # in the file


class Encoding(NamedTuple):
    """A tensor's numbers stand for scale × (code − zero_point)."""

    dtype: DType
    scale: float  # a float32 of the file; the runtimes work out their multipliers in float64
    zero_point: int

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def every_code(self) -> Array:
        """Of 8 bits, from the least."""
        return np.arange(256) + np.iinfo(self.dtype).min


class Subgraph:
    def __init__(self, file: schema.Flatbuffer, outputs: Sequence[str], is_micro: bool) -> None:
        """With `is_micro`, integers round as in TFLite Micro, where that differs from LiteRT."""
        graph = next(file.subgraphs(), None)
        if graph is None:
            raise CompileError("it holds no subgraph")
        self.constants, self.is_micro = SubgraphConstants(file, graph), is_micro
        self.obstacles = Obstacles()
        self.values: dict[int, Imported] = {}
        self.numbers: dict[int, Array] = {}  # the results of arithmetic on shapes
        self.unknown: set[int] = set()  # tensors behind an obstacle that have no placeholder
        self.places: dict[Step, int] = {}  # of the operators that hold a layer's weights and its bias
        operators = [
            Operator(self, file.kind_of(one), one, at) for at, one in enumerate(self.constants.operators)
        ]
        self._made = [*vector(graph, "Inputs"), *(index for one in operators for index in one.results)]
        self.names = [self.name(index) for index in self._made if not self.constants.holds(index)]
        self.outputs = [*map(self._find, outputs)] or vector(graph, "Outputs")
        if not self.outputs:
            raise CompileError(f"it has no output; name a tensor with {output_option()}")
        self.variables = Variables(file, self.constants)
        self.needed = self._needed(operators)
        read = {*self.outputs, *(index for one in self.needed for index in one.inputs)}
        self._start([index for index in vector(graph, "Inputs") if index in read])

    def name(self, index: int) -> str:
        return schema.text(self.constants.tensor(index).Name()) or f"tensor{index}"

    def coding(self, index: int) -> Encoding:
        tensor = self.constants.tensor(index)
        element, quantization = schema.element_of(tensor), tensor.Quantization()
        if element == "float32":
            return Encoding(np.dtype(element), 1.0, 0)
        if element not in ("int8", "uint8", "int16"):
            raise CompileError(f"tensor {self.name(index)!r} is {element}, which is not supported")
        if quantization is None or quantization.ScaleLength() != 1 or not 0 < quantization.Scale(0) < np.inf:
            raise CompileError(f"tensor {self.name(index)!r} of {element} needs one positive scale")
        zero_point = (vector(quantization, "ZeroPoint") or [0])[0]
        if not np.iinfo(element).min <= zero_point <= np.iinfo(element).max:
            raise CompileError(f"tensor {self.name(index)!r} of {element} has the zero point {zero_point}")
        return Encoding(np.dtype(element), float(quantization.Scale(0)), zero_point)

    def share(self, shape: Sequence[int]) -> tuple[int, ...]:
        """One sample's part of a tensor, with all its axes."""
        first, *rest = shape or (1,)
        if first % self.batch:
            raise CompileError(MIXES_SAMPLES)
        return (first // self.batch, *rest)

    def sample(self, shape: Sequence[int]) -> tuple[int, ...]:
        share = self.share(shape)
        return share[1:] if share[0] == 1 else share

    def define(self, index: int, value: Imported) -> None:
        """Give an operator's last step the name, the shape and the coding that the file has for it."""
        model, sample = self.model, self.sample(value.shape)
        made, element = model.type(value.name).dtype, schema.element_of(self.constants.tensor(index))
        is_plain = made.name == element in LABEL_TYPES or (element == "bool" and index not in self.outputs)
        known = {} if is_plain else self._known(index)
        if made.name != element and not is_plain:
            raise CompileError(f"it cannot make {element} of {made}")
        is_named = any(value.name == other.name for other in self.values.values())
        if is_named or model.type(value.name).shape != sample:
            step, inputs = Reshape(sample), [value.name]
        else:
            step, inputs = model.step(value.name), [*model.inputs(value.name)]
            model.nx.remove_node(value.name)
        name = model.add(step, *inputs, name=self.name(index), **known)
        self.values[index] = Imported(name, value.shape)

    def stand_in(self, index: int) -> None:
        """For a tensor that an obstacle keeps us from computing."""
        try:
            shape = self._batched_shape(index)
            if shape[0] != self.batch:
                raise CompileError(MIXES_SAMPLES)
            self.values[index] = Imported(placeholder(self.model, shape[1:], self.coding(index).dtype), shape)
        except CompileError:
            self.unknown.add(index)

    def _start(self, inputs: list[int]) -> None:
        """Make the model, of its inputs alone."""
        self.batch, self.model = 1, Model(1)
        if not inputs:
            self.obstacles.add(f"{self.name(self.outputs[0])!r} depends on no input")
        for x in dict.fromkeys(inputs):
            try:
                shape = self._batched_shape(x)
                given = shape[1:], self.coding(x).dtype, self.name(x)
                if not self.values:
                    self.batch, self.model = shape[0], Model(*given, **self._known(x))
                    name = self.model.input
                elif shape[0] == self.batch:
                    name = self.model.add_input(*given, **self._known(x))
                else:
                    raise CompileError(
                        f"the input {self.name(x)!r} does not begin with the batch, {self.batch}"
                    )
                self.values[x] = Imported(name, shape)
            except CompileError as error:
                self.obstacles.add(str(error))
                self.unknown.add(x)

    def _batched_shape(self, index: int) -> tuple[int, ...]:
        shape = self.constants.shape(index)
        if not shape or min(*shape, *vector(self.constants.tensor(index), "ShapeSignature")[1:], 1) < 1:
            raise CompileError(f"the input {self.name(index)!r} needs a batch axis, and fixed sizes after it")
        return shape

    def _needed(self, operators: list["Operator"]) -> list["Operator"]:
        """Reading a variable needs all that writes it, even later on."""
        wanted, needed, read = set(self.outputs), set[Operator](), set[object]()
        while True:
            count = len(needed)
            for operator in reversed(operators):
                variable = self.variables.keys.get(operator.index(0))
                is_wanted = wanted.intersection(operator.results) and not self._is_weight(operator)
                if is_wanted or (operator.kind == "ASSIGN_VARIABLE" and variable in read):
                    wanted.update(operator.inputs)
                    needed.add(operator)
                    read.add(variable)
            if len(needed) == count:
                return [operator for operator in operators if operator in needed]

    def _known(self, index: int) -> dict[str, Any]:
        coding = self.coding(index)
        return {} if coding.is_float else {"scale": coding.scale, "zero_point": coding.zero_point}

    def _is_weight(self, operator: "Operator") -> bool:
        """Whether `constants` stands in for this operator."""
        if not self.constants.holds(operator.result):
            return False
        return schema.element_of(self.constants.tensor(operator.result)) not in LABEL_TYPES

    def _find(self, given: str) -> int:
        name = given if given in map(self.name, self._made) else full_name(given, self.names)
        found = [index for index in self._made if self.name(index) == name]
        if len(found) > 1:
            raise CompileError(f"{len(found)} of its tensors are named {given!r}")
        return found[0]


@dataclass(eq=False)
class Operator:
    """Its operands go by their place among its inputs."""

    graph: Subgraph
    kind: str
    table: Any
    place: int  # in the subgraph

    def __post_init__(self) -> None:
        self.inputs, self.results = vector(self.table, "Inputs"), vector(self.table, "Outputs")
        self.result = self.results[0] if self.results else -1

    def index(self, place: int) -> int:
        return self.inputs[place] if place < len(self.inputs) else -1

    def varies(self, place: int) -> bool:
        return self.index(place) in self.graph.values

    def value(self, place: int = 0) -> Imported:
        if not self.varies(place):
            raise CompileError(f"its operand {place} is not computed from the input")
        return self.graph.values[self.inputs[place]]

    def operand(self, place: int, rank: int = 0) -> Imported:
        """As `value`, with axes in front up to `rank`. A constant becomes a tensor too."""
        if self.varies(place):
            name, shape = self.value(place)
            return Imported(name, (1,) * (rank - len(shape)) + shape)
        values = self.floats(place) if self.coding(place).is_float else self.constant(place).codes
        values = values.reshape((1,) * (max(rank, 1) - values.ndim) + values.shape)
        if (batch := self.graph.batch) == 1:
            return Imported(self.add(Constant(values)), values.shape)
        if len(values) not in (1, batch) or np.any(values != values[0]):
            raise CompileError(MIXES_SAMPLES)
        return Imported(self.add(Constant(values[0])), (batch, *values.shape[1:]))

    def common_shape(self) -> tuple[int, ...]:
        """To which all its operands are broadcast."""
        places = range(len(self.inputs))
        shapes = [self.value(at).shape if self.varies(at) else self.constant(at).codes.shape for at in places]
        try:
            return np.broadcast_shapes(*shapes)
        except ValueError:
            raise CompileError(f"the shapes {' and '.join(map(str, shapes))} do not fit each other") from None

    def constant(self, place: int) -> CodedArray:
        if self.index(place) in self.graph.numbers:
            return CodedArray(self.graph.numbers[self.inputs[place]])
        if self.varies(place):
            raise CompileError(f"its operand {place} is computed at run time, and must be a constant")
        return self.graph.constants.value(self.index(place))

    def integers(self, place: int) -> list[int]:
        return [int(number) for number in self.constant(place).codes.ravel()]

    def floats(self, place: int) -> Array:
        given = self.constant(place)
        values = given.codes.astype(np.float32)
        if given.scale is None or given.zero_point is None:
            return values
        return np.asarray((values - given.zero_point) * given.scale, np.float32)

    def coding(self, place: int = 0) -> Encoding:
        return self.graph.coding(self.index(place))

    @property
    def out(self) -> Encoding:
        return self.graph.coding(self.result)

    def is_float(self) -> bool:
        """For an operator that computes in float32 or in 8 bits, and keeps the type."""
        if self.coding().dtype != self.out.dtype or self.out.dtype.itemsize == 2:
            raise CompileError(f"{self.coding().dtype} to {self.out.dtype} is not supported")
        return self.out.is_float

    def require_float(self) -> None:
        if not self.is_float():
            raise CompileError(f"it is supported in float32, and not in {self.out.dtype}")

    def options(self, kind: str) -> Any:
        """None if there are none of this kind."""
        table = self.table.BuiltinOptions()
        if table is None or self.table.BuiltinOptionsType() != getattr(
            tflite.BuiltinOptions, f"{kind}Options"
        ):
            return None
        return schema.view_as(getattr(tflite, f"{kind}Options"), table)

    def required_options(self, kind: str) -> Any:
        if (options := self.options(kind)) is None:
            raise CompileError("it lacks its options")
        return options

    def add(self, step: Step, *inputs: str) -> str:
        owner = self.graph.name(self.result) if self.results else self.kind
        return self.graph.model.add(step, *inputs, name=f"{owner}/{step.op}")

    def shaped(self, name: str, sample: Sequence[int]) -> str:
        return (
            name
            if self.graph.model.type(name).shape == tuple(sample)
            else self.add(Reshape((*sample,)), name)
        )

    def mapped(self, *steps: Step) -> Imported:
        """The first operand after steps that keep its shape."""
        name, shape = self.value()
        for step in steps:
            name = self.add(step, name)
        return Imported(name, shape)

    def on_axes(self, step: Callable[[int], Step], shape: Sequence[int], *operands: Imported) -> Imported:
        """A step that goes by the file's axes, and whose result has this shape.

        `step` is given the number of axes, 0 or 1, that the model's tensors lack at the front.
        """
        graph = self.graph
        if graph.batch > 1 and any(one.shape[:1] != tuple(shape[:1]) for one in operands):
            raise CompileError(MIXES_SAMPLES)
        lacking = int(all(graph.share(one)[0] == 1 for one in (shape, *(x.shape for x in operands))))
        names = [self.shaped(x.name, graph.share(x.shape)[lacking:]) for x in operands]
        return Imported(self.add(step(lacking), *names), tuple(shape))

    def image(self) -> Imported:
        """The first operand, as one image for each sample."""
        x = self.value()
        if len(x.shape) != 4 or x.shape[0] != self.graph.batch:
            raise CompileError(f"it needs one image for each sample, not the shape {x.shape}")
        return x

    def batched(self, name: str) -> Imported:
        return Imported(name, (self.graph.batch, *self.graph.model.type(name).shape))


Importers = dict[str, Callable[[Operator], Imported | list[Imported]]]  # by the operator's name
