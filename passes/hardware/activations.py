"""Turns whatever lies between two layers into comparisons, or into a constant factor and a shift.

Every such step is monotonic, so bisection on the model's own steps finds the sum at which each level begins.
Either form is made to agree with all of those, so it is exact for every sum, however the model rounds.

Up to 15 thresholds become comparators. More become (v × M + B) >> S, if some M and B change level at the very
same sums. If none do, as when halves round to even, up to 255 thresholds are still compared.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.steps import Clip, Pointwise, Reshape
from cse_compiler.passes.hardware.integer_chain import Link, refusal, through

_FEW_THRESHOLDS = 15  # cheaper than a constant factor in adders
_MOST_THRESHOLDS = 255
_MOST_LEVELS = 2**16
_MOST_SHIFT = 44  # so that a level times 2**shift stays within int64
_EXACT_STEPS = {"scale", "bias", "step", "offset", "low", "high"}


@dataclass(frozen=True, eq=False)
class Coded:
    """A tensor on wires: element i is gains[i] × its wire + offsets[i]."""

    spans: list[Interval]  # of the wires
    gains: Array
    offsets: Array


class Staircase(NamedTuple):
    """levels[n], where n of the rising thresholds are at most the wire."""

    thresholds: list[int]
    levels: list[int]

    @property
    def span(self) -> Interval:
        return Interval(min(self.levels), max(self.levels))


class Ramp(NamedTuple):
    """(wire × factor + addend) >> shift, clamped to `span`."""

    factor: int
    addend: int
    shift: int
    span: Interval


ActivationLogic = Staircase | Ramp


def activations(links: list[Link], x: Coded, is_last: bool) -> tuple[list[ActivationLogic], Coded]:
    """One for each element. The last of a network puts the values themselves on its wires."""

    def value_at(wires: Array) -> Array:
        return through(links, wires * x.gains + x.offsets)

    wires = np.array(x.spans).T
    _require_no_wrapping(links, wires * x.gains + x.offsets)
    ends = value_at(wires)
    if (line := _exact_line(links, x)) is not None:
        found: list[ActivationLogic] = [
            Ramp(factor, addend, 0, Interval(low, high)) if low < high else Staircase([], [low])
            for factor, addend, (low, high) in zip(*line, np.sort(ends.T).tolist(), strict=True)
        ]
    else:
        if np.ptp(ends, axis=0).max() >= _MOST_LEVELS:
            raise refusal(links[-1].tensor, f"it is rounded to more than {_MOST_LEVELS:,} levels")
        starts = _level_starts(value_at, wires, ends)
        found = [
            _cheapest(starts[:, at], first, last, links[-1])
            for at, (first, last) in enumerate(ends.T.tolist())
        ]
    gains, offsets = np.ones(len(found), np.int64), np.zeros(len(found), np.int64)
    for at, one in enumerate(found):
        if isinstance(one, Staircase) and not is_last:
            above = np.array(one.levels) - one.span.low
            if (gain := np.gcd.reduce(above)) != 1:  # −1 and +1 take one bit, and a constant none
                gains[at], offsets[at] = gain, one.span.low
                found[at] = Staircase(one.thresholds, (above // max(gain, 1)).tolist())
    return found, Coded([one.span for one in found], gains, offsets)


def _require_no_wrapping(links: list[Link], ends: Array) -> None:
    """A value that wraps is not monotonic."""
    if not Interval(int(ends.min()), int(ends.max())).fits(np.int32):
        raise refusal(links[0].tensor, "its sums can overflow int32")
    ends = ends.astype(np.int32)
    for link in links:
        ends = ends.reshape(2, *link.shape)
        if isinstance(link.step, Pointwise) and ends.dtype.kind != "f":
            stage, sums = link.step.stage, ends.reshape(2, *link.shape or (1,)).astype(np.int64)
            inner = sums * (1.0 if stage.scale is None else stage.scale.astype(float))
            inner = inner + (0 if stage.bias is None else stage.bias)
            inner = inner * (1 if stage.shift is None else 2.0 ** np.maximum(stage.shift, 0))
            given = link.step.evaluate(ends).reshape(sums.shape)
            wraps = given.dtype.kind != "f" and np.any(given != staged_wide(stage, sums))
            if wraps or np.abs(inner + 0.5).max() > 2**31:
                raise refusal(link.tensor, "its values can overflow their type")
        with np.errstate(all="ignore"):
            ends = link.step.evaluate(ends)


def _exact_line(links: list[Link], x: Coded) -> tuple[list[int], list[int]] | None:
    """If nothing rounds. Clamps on the way only decide the ends."""
    line = np.stack([x.gains, x.offsets]).astype(object)
    for link in links:
        if link.gives_floats or not isinstance(link.step, Pointwise | Clip | Reshape):
            return None
        if isinstance(link.step, Pointwise):
            if not {*link.step.stage.steps} <= _EXACT_STEPS:
                return None
            line = line.reshape(2, *link.shape or (1,))
            for name in link.step.stage.steps:
                values = getattr(link.step.stage, name).astype(np.int64).astype(object)
                if name in ("scale", "step"):
                    line = line * values
                elif name in ("bias", "offset"):
                    line[1] += values
    return line[0].ravel().tolist(), line[1].ravel().tolist()


def _level_starts(value_at: Callable[[Array], Array], wires: Array, ends: Array) -> Array:
    """[n, element]: the least wire whose value is more than n away from that of the lowest wire."""
    distances = np.arange(np.ptp(ends, axis=0).max())[:, None]
    below, reached = (np.tile(end, (len(distances), 1)) for end in wires)
    while np.any(reached - below > 1):
        middle = (below + reached) // 2
        is_past = np.abs(value_at(middle) - ends[0]) > distances
        below, reached = np.where(is_past, below, middle), np.where(is_past, middle, reached)
    return reached


def _cheapest(starts: Array, first: int, last: int, link: Link) -> ActivationLogic:
    starts, sign = starts[: abs(last - first)], 1 if last >= first else -1
    thresholds, jumps = np.unique(starts, return_counts=True)
    if len(thresholds) > _FEW_THRESHOLDS:
        rising = starts if sign > 0 else 1 - starts[::-1]
        if ramp := _fitted_ramp(rising, Interval(*sorted((first, last)))):
            return ramp._replace(factor=sign * ramp.factor)
    if len(thresholds) > _MOST_THRESHOLDS:
        raise refusal(
            link.tensor,
            f"no factor and shift round as it does, and it has over {_MOST_THRESHOLDS} thresholds",
        )
    return Staircase(thresholds.tolist(), [first, *(first + sign * np.cumsum(jumps)).tolist()])


def _fitted_ramp(starts: Array, span: Interval) -> Ramp | None:
    """The one with the least shift that reaches each level at its start, and not one wire sooner."""
    wires, levels = starts - starts[0], np.arange(len(starts))
    low, high = 0.0, float(len(starts))
    for _ in range(80):  # the room for an addend is concave in the slope, so this finds its top
        slope = (low + high) / 2
        needed = levels - slope * wires
        low, high = (slope, high) if 1 + wires[needed.argmax()] > wires[needed.argmin()] else (low, slope)
    for shift in range(_MOST_SHIFT + 1):
        for factor in int(slope * 2**shift), int(slope * 2**shift) + 1:
            needed = (levels << shift) - factor * wires
            if np.ptp(needed) < factor:
                addend = int(needed.max()) + ((span.low + 1) << shift) - factor * int(starts[0])
                return Ramp(factor, addend, shift, span)
    return None
