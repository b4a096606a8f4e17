"""A graph as microkernels see it: its arrays, and the facts that their estimates read."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs
from cse_compiler.base.limits import Extent
from cse_compiler.ir.code_matrix import CodeMatrix, dense_weights
from cse_compiler.ir.forms import Form, extent_of_form, unshared_form, values_of, written_out
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import TableMatrix

_Fact = TypeVar("_Fact")
_SAMPLED_ROWS = 256


@dataclass(frozen=True, eq=False)
class Profile:
    """A big matrix's compact form tells all of these but `sum_list` and `products` as it is."""

    graph: Form  # its stage has only the row scales that passes put there
    stage: OutputStage = field(default_factory=OutputStage)  # what follows T·x
    _facts: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def remembered(self, key: Hashable, find: Callable[[], _Fact]) -> _Fact:
        """For what several microkernels, or several batches, would each work out again."""
        if key not in self._facts:
            self._facts[key] = find()
        fact: _Fact = self._facts[key]
        return fact

    def of_rows(self, rows: slice) -> "Profile":
        return Profile(self.graph.of_rows(rows), self.stage.of_rows(rows))

    @cached_property
    def form(self) -> Form:
        """The graph with its whole output stage, for an emitter."""
        own, lifted = self.stage.scale, self.graph.stage.scale
        scale = lifted if own is None else own if lifted is None else own * lifted
        return replace(self.graph, stage=self.stage.with_scale(scale))

    @cached_property
    def sum_list(self) -> SumList:
        return written_out(self.form)

    @cached_property
    def flat(self) -> SumList | CodeMatrix:
        """The matrix without sharing; its row scales stay in the stage."""
        return unshared_form(self.form)

    def dense(self, dtype: Any) -> Array:
        """Every weight, zeros included."""
        return dense_weights(self.flat, dtype).astype(dtype, copy=False)

    @property
    def is_flat(self) -> bool:
        return isinstance(self.graph, CodeMatrix) or (isinstance(self.graph, SumList) and self.graph.is_flat)

    @property
    def shares_sums(self) -> bool:
        return not isinstance(self.graph, CodeMatrix) and self.sum_list.shared > 0

    @property
    def has_tables(self) -> bool:
        graph = self.graph
        return isinstance(graph, TableMatrix) or (isinstance(graph, SumList) and graph.tables is not None)

    @property
    def has_scales(self) -> bool:
        """That `flatten` would multiply into the weights."""
        return self.graph.stage.scale is not None

    @cached_property
    def extent(self) -> Extent:
        return extent_of_form(self.graph)

    @property
    def rows(self) -> int:
        return self.graph.rows

    @property
    def columns(self) -> int:
        return self.graph.columns

    @property
    def terms(self) -> int:
        return self.graph.nonzeros if isinstance(self.graph, CodeMatrix) else len(self.sum_list.sources)

    @property
    def nonzeros(self) -> int:
        return self.flat.nonzeros if isinstance(self.flat, CodeMatrix) else len(self.flat.sources)

    @property
    def has_zeros(self) -> bool:
        return self.nonzeros < self.rows * self.columns

    @cached_property
    def values(self) -> Array:
        """The distinct weights in order, with zero if some entry is."""
        return values_of(self.flat)

    @property
    def span(self) -> Interval:
        """For whole weights."""
        return Interval(int(self.values[0]), int(self.values[-1]))

    @cached_property
    def products(self) -> tuple[Array, Array]:
        """The column and the weight of each distinct product."""
        flat = written_out(self.flat)
        return number_pairs(flat.sources, flat.weights)[:2]

    @cached_property
    def repeats(self) -> float:
        """In how many rows a product occurs, up to sign, on average."""
        if isinstance(self.flat, SumList):
            return self.nonzeros / max(1, len(number_pairs(self.flat.sources, np.abs(self.flat.weights))[0]))
        # As if the non-zeros fell at random on the products that there could be.
        mean = self.nonzeros / (self.columns * np.count_nonzero(np.unique(np.abs(self.values))))
        return float(mean / -math.expm1(-mean))

    @property
    def pair_repeats(self) -> float:
        """In how many rows a given pair of products is expected. CSE pays from about one."""
        return self.repeats**2 / (2 * self.rows)

    @cached_property
    def weighted(self) -> float:
        """The share of the terms whose weight is not ±1."""
        return float(np.mean(np.abs(self._some_weights) != 1)) if self.terms else 0

    @cached_property
    def negative(self) -> float:
        """The share of the terms whose weight is."""
        return float(np.mean(self._some_weights < 0)) if self.terms else 0

    def terms_after_search(self, reach: float) -> float:
        """`reach` is fitted to how much the passes in question find."""
        return self.nonzeros / (1 + reach * self.repeats / self.rows * min(1, self.pair_repeats / 6))

    @cached_property
    def _some_weights(self) -> Array:
        if not isinstance(self.graph, CodeMatrix):
            return self.sum_list.weights
        codes = self.graph.codes[:: max(1, self.rows // _SAMPLED_ROWS)]
        return np.append(codes[codes != 0], self.values[self.values != 0][:1])
