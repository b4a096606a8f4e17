"""Top-down CSE inside panels of neighbouring columns, so that a panel's shared sums can stay in cache."""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import starts_of
from cse_compiler.ir.evaluate import unshared
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.base import ArrayPass, register_pass
from cse_compiler.passes.search.greedy import top_down
from cse_compiler.passes.search.shifted_sums import ShiftedSums


@register_pass
@dataclass(frozen=True)
class Panels(ArrayPass):
    name = "panels"
    knows_stage = True
    columns: int = 32  # in one panel
    rows: int = 0  # in one panel; 0 for all
    sums: int = 256  # the most shared sums in one panel
    uses: int = 3  # the fewest rows that must hold a pair

    def __post_init__(self) -> None:
        self.require("columns", 1)
        self.require("rows", 0)
        self.require("sums", 0)
        self.require("uses", 2)

    def rewrite(self, sum_list: SumList, seed: int) -> SumList:
        flat = unshared(sum_list)
        owners = flat.owners
        panel_of = flat.sources // self.columns * flat.rows + owners // (self.rows or flat.rows)
        order = np.argsort(panel_of, kind="stable")
        draft = Draft.empty(flat)
        pieces = []
        for terms in np.split(order, np.flatnonzero(np.diff(panel_of[order])) + 1) if len(order) else []:
            first = int(flat.sources[terms[0]]) // self.columns * self.columns
            rows, lengths = np.unique(owners[terms], return_counts=True)
            width = min(self.columns, flat.columns - first)
            panel = replace(
                flat,
                rows=len(rows),
                columns=width,
                starts=starts_of(lengths),
                sources=flat.sources[terms] - first,
                weights=flat.weights[terms],
            )
            shared = top_down(ShiftedSums.split(panel, shifts=False), self.uses, self.sums)
            pieces.append(shared.added_to(draft, first + np.arange(width), rows))
        if pieces:
            draft.add(*map(np.concatenate, zip(*pieces, strict=True)))
        return draft.finish()
