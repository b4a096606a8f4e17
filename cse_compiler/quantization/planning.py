"""Chooses each layer's density and codes: those that harm the output least, within some cycles and flash.

The cycles and bytes of a setting are the selector's own estimates for the layer, rounded in that way. Its
harm is the error of the layer's sums, times how strongly the output answered to one such error. Harms are
taken to add up, which makes this a knapsack problem. The network is then built, to see what the plan takes.

Each layer is tried in twenty settings, from ternary at density 0.1 to 4 bits. Most have powers of two as
codes, which take one addition each.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cse_compiler.base.errors import CompileError, option
from cse_compiler.base.progress import progress
from cse_compiler.compiler.networks.fitting import layer_estimates
from cse_compiler.compiler.options import Options
from cse_compiler.quantization.costs import NetworkCost, cost_of
from cse_compiler.quantization.rounding import INT8, Setting
from cse_compiler.quantization.running import products_of
from cse_compiler.quantization.student import Settings, Student

# A power of two takes one addition, as ±1 does. More of them only repay their bytes in a denser layer.
SETTINGS = (
    *(Setting(density, (1,)) for density in (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5, 0.6)),
    *(Setting(density, (1, 2)) for density in (0.3, 0.4, 0.5, 0.6, 0.7)),
    *(Setting(density, (1, 2, 4)) for density in (0.5, 0.6, 0.7, 0.8)),
    Setting(0.9, (1, 2, 4, 8)),
    Setting.of(0.9, 14),
)
_BIG_SHARE = 0.25  # of all multiplications
_LEAST_GAIN = 0.03  # of a layer's cycles
_CYCLES_SHARE, _FLASH_SHARE = 0.985, 0.975  # a plan leaves the rest, since fine-tuning moves both a little
_FIRST_TRY, _NEAR_ENOUGH, _FULL = 0.95, 0.97, 0.8
_BUILDS, _MOST_TRIES = 6, 20  # once some plan fits; until then


class _Option(NamedTuple):
    layer: str
    setting: Setting
    error: float  # of the layer's sums
    cycles: float
    flash: int


def uniform_settings(student: Student, setting: Setting) -> Settings:
    """Depthwise layers have few weights to spare. The first and the last stay too, unless they are big."""
    if not student.rounders:
        raise CompileError(
            "no layer can take new weights: each reads more than 8 bits, has uneven thresholds "
            "or is a BATCH_MATMUL"
        )
    products = products_of(student.model)
    names, big = list(products), _BIG_SHARE * sum(products.values())
    staying = {name for name in names[:1] + names[-1:] if products[name] < big}
    staying |= {name for name, rounder in student.rounders.items() if rounder.filters.is_depthwise}
    chosen = [name for name in student.rounders if name not in staying]
    return dict.fromkeys(chosen or student.rounders, setting)


class Planner:
    def __init__(self, student: Student, before: NetworkCost, speedup: float, options: Options) -> None:
        """Refuses a speed-up that cannot be had. The sparsest setting alone tells, so that is soon done."""
        self._student, self._goal = student, before.cycles / speedup * _CYCLES_SHARE
        as_it_is = self._cost({}, options)
        most = before.cycles / as_it_is.cycles if as_it_is else 0
        self.has_work = most < speedup
        if not self.has_work:
            return
        self._options = replace(options, flash_share=_FLASH_SHARE)
        self._kept, self._flash = layer_estimates(student.model, self._options, student.model.nx)
        self._menu = [_Option(name, INT8, 0, *one) for name, points in self._kept.items() for one in points]
        self._weigh(SETTINGS[:1])
        fastest = self._solve([one.cycles for one in self._menu], math.inf, self._flash)
        self._fastest = _settings(
            fastest or self._solve([one.flash for one in self._menu], math.inf, math.inf)
        )
        cost = cost_of(student.with_codes(student.rounded(self._fastest)), self._options)
        self._other_steps = cost.cycles - cost.in_layers.cycles
        if cost.cycles > self._goal:
            most = max(most, before.cycles / cost.cycles * _CYCLES_SHARE)
            raise CompileError(
                f"a speed-up of {speedup:g} cannot be had on {options.target.name}; "
                f"the most is {option('speedup', math.floor(100 * most) / 100)}"
            )

    def settings(self) -> Settings:
        """The estimates err a little, mostly on the hopeful side. So each build corrects the limits."""
        self._weigh(SETTINGS[1:])
        sensitivity = self._student.sensitivities({one.layer for one in self._menu if one.setting != INT8})
        harms = {one: one.error * sensitivity.get(one.layer, 0) for one in self._menu}
        goal, tried, fitting = self._goal, list[list[_Option]](), list[list[_Option]]()
        cycles, flash = _FIRST_TRY * goal - self._other_steps, _FIRST_TRY * self._flash
        met, missed = 0.0, math.inf  # the estimates of the nearest plans on each side of the goal
        for _ in range(_MOST_TRIES):
            if not (chosen := self._solve([harms[one] for one in self._menu], cycles, flash)):
                cycles, flash = cycles / _FIRST_TRY, flash / _FIRST_TRY
                continue
            if fitting and (chosen in tried or len(tried) >= _BUILDS):
                break
            tried.append(chosen)
            cost = self._cost(_settings(chosen), self._options)
            if cost and cost.cycles <= goal:
                fitting.append(chosen)
                if cost.cycles >= _NEAR_ENOUGH * goal:
                    break
            if cost is None or (cost.cycles > goal and self._ran_out_of_flash(chosen, cost)):
                flash = _FIRST_TRY * sum(one.flash for one in chosen)
                continue
            estimate = sum(one.cycles for one in chosen)
            if cost.cycles <= goal:
                met = max(met, estimate)
                flash = max(flash, sum(one.flash for one in chosen) + self._flash - cost.in_layers.flash)
            else:
                missed = min(missed, estimate)
            cycles = estimate + goal * (1 + _NEAR_ENOUGH) / 2 - cost.cycles
            # A sparse layer can make channels of its neighbours dead, and then the correction overshoots.
            if met and missed < math.inf and not met < cycles < missed:
                cycles = (met + missed) / 2
        if not fitting:
            return self._fastest
        return _settings(min(fitting, key=lambda plan: sum(harms[one] for one in plan)))

    def _weigh(self, settings: Sequence[Setting]) -> None:
        """Puts them on the menu of each layer that would gain by them.

        Only every other layer is rounded at a time. A sparse neighbour would leave a layer fewer channels
        than it may have in the plan.
        """
        student, names = self._student, [name for name in self._student.rounders if name in self._kept]
        with progress("weighing layers", len(settings), " settings", is_long=True) as bar:
            for setting in settings:
                for layers in filter(None, (names[::2], names[1::2])):
                    codes = student.rounded(dict.fromkeys(layers, setting))
                    estimates, _ = layer_estimates(student.with_codes(codes), self._options, layers)
                    for name, points in estimates.items():
                        error = student.rounders[name].error(codes[name].weights)
                        gaining = (point for point in points if self._gains(name, *point))
                        self._menu += [_Option(name, setting, error, *point) for point in gaining]
                bar.update()

    def _gains(self, layer: str, cycles: float, flash: int) -> bool:
        """Over the layer as it is. Bytes count only under a limit of the user's."""
        quick, small = (min(values) * (1 - _LEAST_GAIN) for values in zip(*self._kept[layer], strict=True))
        return cycles < quick or (self._options.max_flash is not None and flash < small)

    def _ran_out_of_flash(self, chosen: list[_Option], cost: NetworkCost) -> bool:
        """Then some layer got a smaller and much slower microkernel than the plan had for it."""
        built = [(one.cycles, cost.layers[one.layer]) for one in chosen if one.layer in cost.layers]
        is_full = cost.in_layers.flash > _FULL * self._flash
        return is_full and any(real.cycles - own > max(own / 3, cost.cycles / 100) for own, real in built)

    def _solve(self, prices: list[float], cycles: float, flash: float) -> list[_Option]:
        """One option for each layer, at the least price in all. Nothing if the limits are too tight."""
        if not self._menu or min(cycles, flash) <= 0:
            return []
        is_of = np.array([[one.layer == name for one in self._menu] for name in self._kept], float)
        shares = np.array([(one.cycles / cycles, one.flash / flash) for one in self._menu]).T
        found = scipy.optimize.milp(
            np.divide(prices, np.mean(prices) or 1) * 1000,  # well above the solver's tolerances
            constraints=[(is_of, 1, 1), (shares, 0, 1)],
            integrality=np.ones(len(prices)),
            bounds=(0, 1),
        )
        return [self._menu[at] for at in np.flatnonzero(found.x > 0.5)] if found.success else []

    def _cost(self, settings: Settings, options: Options) -> NetworkCost | None:
        """None if it does not fit in the user's budget."""
        try:
            return cost_of(self._student.with_codes(self._student.rounded(settings)), options)
        except CompileError:
            if not options.budget.is_set:
                raise
            return None


def _settings(chosen: list[_Option]) -> Settings:
    return {one.layer: one.setting for one in chosen if one.setting != INT8}
