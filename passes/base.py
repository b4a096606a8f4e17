"""What a pass is, and the registry of their names."""

import dataclasses
import importlib
import re
from typing import ClassVar, TypeVar

from cse_compiler.base.errors import CompileError, unknown
from cse_compiler.base.limits import Extent
from cse_compiler.ir.forms import Form, written_out
from cse_compiler.ir.graph import Graph, form_of
from cse_compiler.ir.row_scales import scales_in_stage, scales_in_sums
from cse_compiler.ir.sum_list import SumList

# Each lives in the module of its name and is imported on demand: most need numba, which is slow to load.
_BUILT_IN = (
    "pair-search",
    "top-down",
    "bottom-up",
    "refine",
    "explore",
    "shift-add",
    "row-differences",
    "factor-scales",
    "group-columns",
    "panels",
    "flatten",
    "lift-scales",
    "share-products",
    "pair-sums",
    "chain-columns",
    "default-budget",
)

PRESETS = {
    "none": "",
    "paper": "pair-search{iterations=100,attempts=1000}",
    "fast": "top-down,refine{effort=0.001}",
    "best": "explore",
}


@dataclasses.dataclass(frozen=True)
class Pass:
    """A rewrite of an adder graph that keeps its matrix.

    Subclass it as a frozen dataclass with a `name` and a `run`, and decorate that with `register_pass`. Its
    fields, all with defaults, are the options that a pipeline gives in braces, as in "my-pass{most=3}".
    """

    name: ClassVar[str]

    def run(self, graph: Graph, seed: int) -> Graph:
        """Return an equivalent graph. `graph` is a private copy, free to edit."""
        raise NotImplementedError(f"pass {self.name!r} does not define run(graph, seed)")

    def __str__(self) -> str:
        changed = [
            f"{field.name.replace('_', '-')}={str(value).lower() if isinstance(value, bool) else value}"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"{self.name}{{{','.join(changed)}}}" if changed else self.name


class ArrayPass(Pass):
    """A pass that works on the array form."""

    knows_stage: ClassVar[bool] = False  # gets row scales in the output stage; other passes get them as sums

    def run(self, graph: Graph, seed: int) -> Graph:
        form = form_of(graph)
        if (result := self.rewrite_compactly(form)) is not None:
            return Graph(result)
        placed = scales_in_stage if self.knows_stage else scales_in_sums
        given = written_out(form)
        result = self.rewrite(placed(given), seed)
        return Graph(form if result is given else result)

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        raise NotImplementedError

    def rewrite_compactly(self, form: Form) -> Form | None:
        """The result, where it can be had without writing a compact form out term by term."""
        return None

    def check_extent(self, extent: Extent) -> None:
        """Raise if the matrix is too big for this pass. Called before any pass of the pipeline runs."""

    def require(self, option: str, least: float, most: float = 2**31) -> None:
        value = getattr(self, option)
        if not least <= value <= most:
            raise CompileError(f"{self.name}: {option} must be between {least} and {most}, not {value}")


_registry: dict[str, type[Pass]] = {}
_PassType = TypeVar("_PassType", bound=type[Pass])


def register_pass(cls: _PassType) -> _PassType:
    """Class decorator: make a pass available to pipeline strings under its `name`."""
    name = getattr(cls, "name", None)
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][\w-]*", name)):
        raise CompileError(
            f"a pass needs a class attribute `name` made of letters, digits and -, not {name!r}"
        )
    if name in PRESETS or (name in _BUILT_IN and cls.__module__ != _module_of(name)):
        raise CompileError(f"the name {name!r} is built in; choose another")
    if not all(isinstance(field.default, int | float | str) for field in dataclasses.fields(cls)):
        raise CompileError(f"each option of pass {name!r} needs a default that is a bool, int, float or str")
    _registry[name] = cls
    return cls


def find_pass(name: str) -> type[Pass]:
    if name in _BUILT_IN:
        importlib.import_module(_module_of(name))
    if name not in _registry:
        raise unknown("pass", name, dict.fromkeys([*PRESETS, *_BUILT_IN, *_registry]))
    return _registry[name]


def _module_of(name: str) -> str:
    return f"{__package__}.{name.replace('-', '_')}"
