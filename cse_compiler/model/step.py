"""What every step of a model is, and all that the passes and the code generator may ask of it.

An operator is one subclass in a file of `steps/`. It must give `result`, `evaluate` and `emit`. All else is
optional: a trait that it leaves unset, or a rule that returns None, only makes the passes leave it alone.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.numbers import broadcasts, hull, shrunk

FLOAT32, INT32 = np.dtype(np.float32), np.dtype(np.int32)
INT64 = np.dtype(np.int64)  # only for the labels that a model returns
TENSOR_TYPES = tuple(map(np.dtype, ("float32", "int8", "uint8", "int16", "uint16", "int32")))
STEP_CLASSES: dict[str, type["Step"]] = {}  # by the name that saved models have for each

Code = Any  # a StepRoutine of backends/network, which this layer may not import


class TensorType(NamedTuple):
    shape: tuple[int, ...]  # of one sample
    dtype: DType

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def channels(self) -> int:
        return math.prod(self.shape[-1:])

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __str__(self) -> str:
        return f"{self.dtype}[{', '.join(map(str, self.shape))}]"


@dataclass(frozen=True, eq=False)
class Step:
    """The fields of a subclass are its parameters, which are saved with the model."""

    arity = 1
    is_elementwise = False  # each entry of y comes from the same entry of each input, broadcast against y
    broadcast: ClassVar[tuple[str, ...]] = ()  # its fields that are arrays and are broadcast against y
    only_moves = False  # y has each entry of x once, in another place or shape
    is_view = False  # y has x's bytes in their order, and so can share them
    has_stage = False  # it reads one tensor, and its field `stage` is the output stage that makes y
    widens = False  # y is the same whichever integer type holds x

    def __init_subclass__(cls) -> None:
        if STEP_CLASSES.get(cls.__name__, cls).__module__ != cls.__module__:
            raise TypeError(f"there is another step named {cls.__name__}")
        STEP_CLASSES[cls.__name__] = cls

    def result(self, *inputs: TensorType) -> TensorType:
        """Raises CompileError if the step's parameters do not suit these inputs."""
        raise NotImplementedError

    def evaluate(self, *inputs: Array) -> Array:
        """The arrays have a batch axis in front."""
        raise NotImplementedError

    def emit(self, code: Code) -> None:
        """Write the code that makes `code.y` from `code.inputs`, for one sample."""
        raise CompileError(f"there is no code for {self.op}")

    def details(self) -> str:
        """The parameters in a few words."""
        return ""

    @property
    def title(self) -> str:
        """What its user would call it, for a table."""
        return self.op

    @property
    def ignores_layout(self) -> bool:
        """Whether its code is as right with the channels first, because it treats every entry alike."""
        return False

    @property
    def is_monotonic(self) -> bool:
        """Whether, in each channel, y never falls or never rises as x grows."""
        return self.rises

    @property
    def rises(self) -> bool:
        """Whether y never falls as x grows, in any channel."""
        return False

    @property
    def picks_maxima(self) -> bool:
        """Whether each entry of y is the largest of some entries of the same channel of x."""
        return False

    @property
    def line(self) -> tuple[Array, Array] | None:
        """The slope and the intercept, if y is slope × x + intercept."""
        return None

    def for_channels(self, channels: int) -> "Step":
        """The step as a model keeps it, once the length of x's last axis is known."""
        return self

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array | None:
        """The two ends of each channel of y as [2, channel], given the least and the most of each input's.

        On either side, one column may stand for all channels, and NaN for ends that are not known.
        """
        if self.only_moves:
            return hull(inputs[0])
        if not self.is_per_channel:
            return None
        ends, is_constant = self.evaluate(inputs[0].astype(x.dtype)), inputs[0][0] == inputs[0][1]
        return np.where(is_constant | (self.is_monotonic and x.dtype != FLOAT32), ends, np.nan)

    def input_offsets(self, *inputs: TensorType) -> list[int] | None:
        """If y and the inputs could share their bytes: how many entries after y's first each input begins."""
        return [0] if self.is_view else None

    def is_identity(self, x: TensorType, y: TensorType) -> bool:
        return self.is_view and x == y

    def with_constant(self, place: int, value: Array) -> "Step | None":
        """A step of the other inputs alone, given the value of the input at this place."""
        return None

    def with_pads(self, pads: Sequence[tuple[int, int]], value: float) -> "Step | None":
        """A step that gives for x what this one gives for x with these pads around it."""
        return None

    def on_codes(self, line: list["Step"], dtype: DType) -> "Step | None":
        """Where `line` dequantizes x from integers of `dtype`: a step for those, which `line` can follow."""
        keeps_order = all(step.rises and step.is_per_channel for step in line)
        return self if self.picks_maxima and keeps_order else None

    def folded_into(self, stage: OutputStage, dtype: DType, float_sums: bool) -> OutputStage | None:
        """One output stage that does what `stage`, whose result is of `dtype`, and then this step do."""
        return None

    def keeps_channels(self, x: TensorType, y: TensorType) -> bool:
        """Whether channel c of y depends only on channel c of the inputs, modulo their number of channels."""
        return self.is_elementwise

    def with_channels(self, kept: Array, y: TensorType) -> "Step | None":
        """For a step that keeps channels: the step that makes only these of y."""
        return self.rearranged(y.shape, lambda values: values[..., kept])

    def rearranged(self, shape: tuple[int, ...], move: Callable[[Array], Array]) -> "Step | None":
        """For an elementwise step on an x of this shape: the step for `move(x)`."""
        moved: dict[str, Any] = {
            name: shrunk(move(np.broadcast_to(values, shape))) if values.size > 1 else values.reshape(())
            for name, values in self.parameters.items()
        }
        return replace(self, **moved)

    @property
    def op(self) -> str:
        return re.sub(r"(?<=.)(?=[A-Z])", "-", type(self).__name__).lower()

    @property
    def parameters(self) -> dict[str, Array]:
        """Those that are broadcast."""
        return {name: getattr(self, name) for name in self.broadcast}

    @property
    def is_per_channel(self) -> bool:
        """Whether it is elementwise on one tensor, with parameters that vary along the last axis at most."""
        return (
            self.is_elementwise and self.arity == 1 and all(one.ndim <= 1 for one in self.parameters.values())
        )

    def require(self, holds: object, otherwise: str) -> None:
        if not holds:
            raise CompileError(f"{self.op} {otherwise}")

    def require_float(self, *inputs: TensorType) -> None:
        for given in inputs:
            self.require(given.dtype == FLOAT32, f"takes float32, not {given.dtype}")

    def common_shape(self, *inputs: TensorType) -> tuple[int, ...]:
        """To which the inputs are broadcast. They must have the same number of axes."""
        sizes = list(zip(*(x.shape for x in inputs), strict=False))
        fits = len({len(x.shape) for x in inputs}) == 1 and all(len({1, *own}) <= 2 for own in sizes)
        self.require(fits, f"cannot combine {' and '.join(map(str, inputs))}")
        return tuple(map(max, sizes))

    def require_broadcast(self, x: TensorType) -> None:
        for name, values in self.parameters.items():
            fits = broadcasts(values.shape, x.shape)
            self.require(fits, f"has a {name} of shape {values.shape}, which does not suit {x}")

    def _set(self, **values: Any) -> None:
        """For __post_init__, which brings parameters into one form."""
        for name, value in values.items():
            object.__setattr__(self, name, value)
