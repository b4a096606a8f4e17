"""One node as its rule sees it, and the table of rules."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from cse_compiler.base.arrays import Array
from cse_compiler.readers.models.onnx.constants import ConstantScope
from cse_compiler.readers.models.onnx.network.views import MIXES_SAMPLES, View
from cse_compiler.readers.models.onnx.nodes import attributes_of, input_of
from cse_compiler.readers.models.values import CodedArray, NotRead

# What is computed from shapes alone is known for each of `Call.batches`.
NodeOutput = View | tuple[CodedArray, ...]


@dataclass
class Call:
    node: Any
    constants: ConstantScope
    values: dict[str, NodeOutput]
    batches: tuple[int, ...]  # the file's own, or two that stand for any

    @cached_property
    def attributes(self) -> dict[str, Any]:
        given = attributes_of(self.node).items()
        return {name: value.decode() if isinstance(value, bytes) else value for name, value in given}

    def has(self, index: int | None) -> bool:
        return bool(input_of(self.node, index))

    def varies(self, index: int) -> bool:
        return isinstance(self.values.get(input_of(self.node, index)), View)

    def view(self, index: int = 0) -> View:
        if not isinstance(value := self.values.get(input_of(self.node, index)), View):
            raise NotRead(f"its input {index} is a constant, and another one is not")
        return value

    def operands(self) -> list[View]:
        """All inputs, of which the constants become tensors too."""
        places = range(len(self.node.input))
        like = max((self.view(place) for place in places if self.varies(place)), key=lambda view: view.rank)
        return [
            self.view(place) if self.varies(place) else like.constant(self.array(place)) for place in places
        ]

    def sides(self, index: int, first: Callable[[int], Collection[int]]) -> list[int]:
        """A shape, less its first side. `first` says what that may be, for a number of samples."""
        shapes = [shape.real().tolist() for shape in self.for_batches(input_of(self.node, index))]
        if any(
            shape[0] not in first(batch) or shape[1:] != shapes[0][1:]
            for shape, batch in zip(shapes, self.batches, strict=True)
        ):
            raise NotRead(MIXES_SAMPLES)
        return list(shapes[0][1:])

    def for_batches(self, name: str) -> tuple[CodedArray, ...]:
        if isinstance(value := self.values.get(name), View):
            raise NotRead(f"its input {name!r} must be a constant, and is computed at run time")
        return value or (self.constants.get(name),) * len(self.batches)

    def constant(self, index: int) -> CodedArray:
        first, *others = self.for_batches(name := input_of(self.node, index))
        if any(other is not first and other.codes.tolist() != first.codes.tolist() for other in others):
            raise NotRead(f"its input {name!r} depends on the number of samples")
        return first

    def array(self, index: int | None, default: Any = None) -> Any:
        return self.constant(index).real() if index is not None and self.has(index) else default

    def setting(self, name: str, index: int, default: Any = None) -> Any:
        """What was an attribute in early opsets, and is an input in later ones."""
        return self.attributes[name] if name in self.attributes else self.array(index, default)

    def number(self, index: int | None, default: Any = None) -> Any:
        """One for the whole tensor."""
        values: Array | None = self.array(index)
        if values is not None and (values != values.flat[0]).any():
            raise NotRead(f"its input {input_of(self.node, index)!r} must be one number")
        return default if values is None else values.flat[0]

    def axis(self, x: View, axis: int) -> int:
        """From one of the file's axes to the sample's."""
        if not -x.rank <= axis < x.rank:
            raise NotRead(f"its input has no axis {axis}")
        if axis % x.rank == 0 and not (x.merged and self.batches == (1,)):
            raise NotRead(MIXES_SAMPLES)
        return int(axis % x.rank - (not x.merged))


Rule = Callable[[Call], View | Sequence[NodeOutput]]  # several, for a node with several outputs
RULES: dict[tuple[str, str], tuple[Rule, set[str]]] = {}
_R = TypeVar("_R", bound=Rule)


def reads(operators: str, attributes: str = "", domains: tuple[str, ...] = ("",)) -> Callable[[_R], _R]:
    """Enter a rule for these operators. A node with any other attribute is refused."""

    def enter(rule: _R) -> _R:
        known = {*attributes.split(), "consumed_inputs"}  # a hint of opsets 1 to 5
        RULES.update({(domain, name): (rule, known) for domain in domains for name in operators.split()})
        return rule

    return enter
