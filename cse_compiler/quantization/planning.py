"""Chooses each layer's density and codes: those that harm the output least, within some cycles and flash.

The cycles and bytes of a setting are the selector's own estimates for the layer, rounded in that way. Its harm
is the error of the layer's sums, times how strongly the output answered to one such error. Harms are taken to
add up, which makes this a knapsack problem. The whole network is then built, to see what the plan really takes.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, option
from cse_compiler.base.progress import progress
from cse_compiler.compiler.networks.fitting import layer_estimates
from cse_compiler.compiler.options import Options
from cse_compiler.model.graph import Model
from cse_compiler.quantization.costs import NetworkCost, cost_of
from cse_compiler.quantization.rounding import INT8, Setting
from cse_compiler.quantization.samples import affordable, layers_of, products_of, tensors_by_batch
from cse_compiler.quantization.student import Settings, Student

# A power of two takes one addition, as ±1 does. More of them only repay their bytes in a denser layer.
SETTINGS = (
    *(Setting(density, (1,)) for density in (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6)),
    *(Setting(density, (1, 2)) for density in (0.3, 0.4, 0.5, 0.6, 0.7)),
    *(Setting(density, (1, 2, 4)) for density in (0.5, 0.6, 0.7, 0.8)),
    Setting(0.9, (1, 2, 4, 8)),
    Setting.of(0.9, 14),
)
_PROBE, _PROBE_PRODUCTS, _LEAST_PROBED = Setting(0.5, (1,)), 2**29, 16
_BIG_SHARE = 0.25  # of all multiplications
_LEAST_GAIN = 0.03  # of a layer's cycles
_CYCLES_SHARE, _FLASH_SHARE = 0.985, 0.975  # a plan leaves the rest, since fine-tuning moves both a little
_FIRST_TRY, _NEAR_ENOUGH, _BUILDS = 0.95, 0.97, 6


class _Option(NamedTuple):
    layer: str
    setting: Setting
    error: float  # of the layer's sums
    cycles: float
    flash: int


def uniform_settings(student: Student, setting: Setting) -> Settings:
    """Depthwise layers have few weights to spare. The first and the last are left too, unless they are big."""
    model = student.model
    products = {name: products_of(model, name) for name in layers_of(model)}
    ends = [
        name
        for name in (*products,)[:1] + (*products,)[-1:]
        if products[name] < _BIG_SHARE * sum(products.values())
    ]
    chosen = [
        name for name, one in student.rounders.items() if not one.filters.is_depthwise and name not in ends
    ]
    return dict.fromkeys(chosen or student.rounders, setting)


def settings_for(student: Student, before: NetworkCost, speedup: float, options: Options) -> Settings:
    goal, as_it_is = before.cycles / speedup, _cost(student, {}, options)
    if as_it_is and as_it_is.cycles <= goal:
        return {}
    options = replace(options, flash_share=_FLASH_SHARE)
    planner = _Planner(student, options)
    planner.weigh(SETTINGS[:1])  # the sparsest alone tells what can be had, so a refusal comes soon
    fastest = planner.fastest()
    cost = cost_of(student.with_codes(student.rounded(fastest)), options)
    if cost.cycles > goal * _CYCLES_SHARE:
        most = before.cycles / min(cost.cycles / _CYCLES_SHARE, as_it_is.cycles if as_it_is else math.inf)
        raise CompileError(
            f"a speed-up of {speedup:g} cannot be had on {options.target.name}; "
            f"the most is {option('speedup', math.floor(100 * most) / 100)}"
        )
    planner.weigh(SETTINGS[1:])
    other_steps = cost.cycles - sum(layer.cycles for layer in cost.layers.values())
    return planner.gentlest(goal * _CYCLES_SHARE, other_steps) or fastest


def _cost(student: Student, settings: Settings, options: Options) -> NetworkCost | None:
    """None if it does not fit in the user's budget."""
    try:
        return cost_of(student.with_codes(student.rounded(settings)), options)
    except CompileError:
        if not options.budget.is_set:
            raise
        return None


class _Planner:
    def __init__(self, student: Student, options: Options) -> None:
        self.student, self.options = student, options
        self.kept, self.flash = layer_estimates(student.model, options)
        self.menu = [_Option(name, INT8, 0, *point) for name, points in self.kept.items() for point in points]

    def weigh(self, settings: Sequence[Setting]) -> None:
        """Puts them on the menu of each layer that would gain by them."""
        student = self.student
        with progress("weighing layers", len(settings), " settings", is_long=True) as bar:
            for setting in settings:
                codes = student.rounded({name: setting for name in student.rounders if name in self.kept})
                estimates, _ = layer_estimates(student.with_codes(codes), self.options)
                for name, own in codes.items():
                    error = student.rounders[name].error(own.weights)
                    self.menu += [
                        _Option(name, setting, error, *point)
                        for point in estimates.get(name, ())
                        if _gains(point, self.kept[name], self.options)
                    ]
                bar.update()

    def fastest(self) -> Settings:
        chosen = self._solve([one.cycles for one in self.menu], math.inf, self.flash)
        return _settings(chosen or self._solve([one.flash for one in self.menu], math.inf, math.inf))

    def gentlest(self, goal: float, other_steps: float) -> Settings | None:
        """The estimates err a little, mostly on the hopeful side. So each build corrects the limits."""
        sensitivity = _sensitivities(self.student, {one.layer for one in self.menu if one.setting != INT8})
        harms = {one: one.error * sensitivity.get(one.layer, 0) for one in self.menu}
        cycles, flash = _FIRST_TRY * goal - other_steps, _FIRST_TRY * self.flash
        tried, fitting = [], []
        for _ in range(_BUILDS):
            if not (chosen := self._solve([harms[one] for one in self.menu], cycles, flash)):
                cycles, flash = cycles / _FIRST_TRY, flash / _FIRST_TRY
                continue
            if chosen in tried and fitting:
                break
            tried.append(chosen)
            cost = _cost(self.student, _settings(chosen), self.options)
            if cost and cost.cycles <= goal:
                fitting.append(chosen)
                if cost.cycles >= _NEAR_ENOUGH * goal:
                    break
            if cost is None or (cost.cycles > goal and _ran_out_of_flash(chosen, cost)):
                flash = _FIRST_TRY * sum(one.flash for one in chosen)
            else:
                cycles = sum(one.cycles for one in chosen) + goal * (1 + _NEAR_ENOUGH) / 2 - cost.cycles
        return _settings(min(fitting, key=lambda plan: sum(map(harms.__getitem__, plan)))) if fitting else None

    def _solve(self, prices: list[float], cycles: float, flash: float) -> list[_Option]:
        """One option for each layer, at the least price in all. Nothing if the limits are too tight."""
        layers = list(dict.fromkeys(one.layer for one in self.menu))
        is_of = np.array([[one.layer == name for one in self.menu] for name in layers], float)
        uses = np.array([(one.cycles, one.flash) for one in self.menu]).T
        limits = [
            scipy.optimize.LinearConstraint(used / most, ub=1)
            for used, most in zip(uses, (cycles, flash), strict=True)
            if 0 < most < math.inf
        ]
        if not layers or min(cycles, flash) <= 0:
            return []
        found = scipy.optimize.milp(
            np.divide(prices, np.mean(prices) or 1) * 1000,
            constraints=[scipy.optimize.LinearConstraint(is_of, 1, 1), *limits],
            integrality=np.ones(len(prices)),
            bounds=scipy.optimize.Bounds(0, 1),
        )
        return (
            [one for one, taken in zip(self.menu, found.x, strict=True) if taken > 0.5]
            if found.success
            else []
        )


def _gains(point: tuple[float, int], kept: list[tuple[float, int]], options: Options) -> bool:
    """Over the layer as it is. Bytes count only under a limit of the user's."""
    cycles, flash = (min(values) * (1 - _LEAST_GAIN) for values in zip(*kept, strict=True))
    return point[0] < cycles or (options.max_flash is not None and point[1] < flash)


def _settings(chosen: list[_Option]) -> Settings:
    return {one.layer: one.setting for one in chosen if one.setting != INT8}


def _ran_out_of_flash(chosen: list[_Option], cost: NetworkCost) -> bool:
    """Then some layer got a smaller and much slower microkernel than the plan had for it."""
    built = ((one, cost.layers[one.layer]) for one in chosen if one.layer in cost.layers)
    return any(one.flash and real.cycles - one.cycles > max(one.cycles / 3, cost.cycles / 100) for one, real in built)


def _sensitivities(student: Student, layers: set[str]) -> Mapping[str, float]:
    """The squared change of the logits when one layer is rounded, over the error of that layer's sums."""
    x = affordable(student.model, student.samples, _PROBE_PRODUCTS, _LEAST_PROBED)

    def logits(model: Model) -> Array:
        values = np.concatenate([tensors[student.head.logits] for tensors in tensors_by_batch(model, x)])
        return np.asarray(student.head.centred(values.astype(np.float64)))

    original, found = logits(student.model), {}
    with progress("probing layers", len(layers), " layers", is_long=True) as bar:
        for name in layers:
            codes = student.rounded({name: _PROBE})
            change = np.mean((logits(student.with_codes(codes)) - original) ** 2)
            found[name] = (change + 1e-6 * original.var()) / (
                student.rounders[name].error(codes[name].weights) or 1
            )
            bar.update()
    return found
