"""Finds a network's object within a budget for the whole, judged on built bytes.

The layers share the flash. RAM is the arena, where a layer's scratch lies beside the tensors of its time, and
the deepest stack of any step. What the rest of the object takes of each is guessed first, and then known from
each build. If no build fits, the smallest networks are built, and they do not depend on the limit: the least
that an error names therefore fits.
"""

import math
import warnings
from collections.abc import Collection, Iterator
from functools import partial

from cse_compiler.backends.network.compiled import CompiledLayer
from cse_compiler.backends.network.layer import vectors_of
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.backends.network.state import StateLayout
from cse_compiler.base.errors import CompileError, option
from cse_compiler.base.progress import tracked
from cse_compiler.compiler.budget import Budget, Size
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.fitting import AS_NEAR, size_of
from cse_compiler.compiler.networks.allotting import allot, front_of
from cse_compiler.compiler.networks.layers import NetworkBuilder, lowered
from cse_compiler.compiler.networks.leanest import Chosen, least_flash, least_ram, within
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.selector import Fits, Selector
from cse_compiler.model.graph import Model
from cse_compiler.model.homes import Homes

_BUILDS = 4
_STEP_CODE = 200  # bytes, as a first guess
_OUTER_STACK = 32  # of the functions between the caller and a layer, as a first guess
_WORTH_A_BUILD = 0.995


def network_code(model: Model, options: Options, name: str) -> NetworkCode:
    builder, budget = NetworkBuilder(lowered(model, options), options), options.budget
    if not options.smallest and not _has_budget(options):
        chosen, code = builder.settle_fastest(), _linked(builder, name)
        if not budget.is_set or budget.holds(size_of(code, budget.ram is not None)):
            return _shown(code, chosen)
        builder.forget_layouts()
    fitter = _Fitter(builder, name, budget)
    fit = fitter.smallest if options.smallest else fitter.fastest if budget.is_set else fitter.default
    code, choices = fit()
    return _shown(code, list(choices.values()))


def layer_estimates(
    model: Model, options: Options, layers: Collection[str]
) -> tuple[dict[str, list[tuple[float, int]]], float]:
    """The cycles and the flash of the best candidates of these layers, and the flash that they share.

    It is quick, since it runs no search and builds nothing.
    """
    builder = NetworkBuilder(lowered(model, options), options)
    builder.open = {name: prepared for name, prepared in builder.open.items() if name in layers}
    if not _has_budget(options):
        return {layer: [(builder.least_cycles(layer), 0)] for layer in builder.open}, math.inf
    fitter = _Fitter(builder, "", options.budget)
    flash, fits = fitter.limits()
    fronts = {
        layer: front_of(own, fitter.vectors[layer], fits[layer]) for layer, own in fitter.selectors.items()
    }
    return fronts, flash


def _has_budget(options: Options) -> bool:
    return options.target.is_microcontroller and (options.budget.is_set or options.backend == "auto")


def _linked(builder: NetworkBuilder, name: str) -> NetworkCode:
    linked = Linked(builder.model, builder.variants, builder.options.target)
    return NetworkCode(name, linked, builder.layers, builder.cycles)


def _shown(code: NetworkCode, chosen: list[Choice]) -> NetworkCode:
    for choice in chosen:
        choice.prepared.show_passes()
    return code


class _Fitter:
    def __init__(self, builder: NetworkBuilder, name: str, budget: Budget) -> None:
        self.builder, self.name, self.budget, model = builder, name, budget, builder.model
        self.selectors = {
            layer: Selector(
                builder.with_feeding(layer, budget.ram is not None).with_job(counts_bytes=True),
                builder.options.backend,
                partial(self._build, layer),
            )
            for layer in tracked(builder.open, "estimating", " layers")
        }
        self.vectors = {layer: vectors_of(model, layer) for layer in builder.open}
        self.live = {name: size for name, size in _live_bytes(model).items() if name in builder.open}
        # The bytes that the last build took besides those of its layers.
        self.other_flash = sum(len(own[0].routine.data) + _STEP_CODE for own in builder.variants.values())
        self.other_ram = _OUTER_STACK + StateLayout.of(model).nbytes

    def limits(self) -> tuple[float, dict[str, Fits]]:
        """The flash that the layers share, and each one's RAM. By default, what they would get as kernels."""
        share = self.builder.options.flash_share
        if self.budget.is_set:
            return share * self._layers_flash(), self._ram_limits()
        flash, fits = 0, {}
        for layer, own in self.selectors.items():
            budget = Budget.default(own.prepared.profile.rows, self.builder.model.step(layer).fan_in)
            flash += (budget.flash or 0) + own.prepared.feeding_size.flash
            fits[layer] = within(ram=budget.ram or 0)
        return share * flash, fits

    def default(self) -> tuple[NetworkCode, Chosen]:
        flash, fits = self.limits()
        chosen = allot(self.selectors, self.vectors, flash, fits)
        if (least := sum(one.bound.flash for one in chosen.values())) > flash:
            chosen = allot(self.selectors, self.vectors, least * AS_NEAR, fits)
            taken = sum(one.bound.flash for one in chosen.values())
            warnings.warn(
                f"the layers do not fit in their default budget of {flash:,.0f} bytes of flash, and take "
                f"{taken:,}. Set {option('max_flash')} to get the fastest that fits your board",
                stacklevel=4,
            )
        return self._linked(chosen), chosen

    def fastest(self) -> tuple[NetworkCode, Chosen]:
        best, before, least_cycles = None, None, math.inf
        for _ in range(_BUILDS if self._may_fit() else 0):
            chosen = allot(self.selectors, self.vectors, *self.limits())
            cycles = sum(self.vectors[layer] * one.cycles for layer, one in chosen.items())
            if chosen == before or cycles > _WORTH_A_BUILD * least_cycles:
                break
            before, code = chosen, self._linked(chosen)
            if self.budget.holds(self._learn(code, chosen)):
                best, least_cycles = (code, chosen), cycles
        return best or self.smallest(prefers_speed=True)

    def smallest(self, prefers_speed: bool = False) -> tuple[NetworkCode, Chosen]:
        built = []
        self.builder.shrink_steps()
        for chosen in self._leanest(prefers_speed):
            code = self._linked(chosen)
            built.append((self._learn(code, chosen), code, chosen))
            if prefers_speed and self.budget.holds(built[-1][0]):
                break
        if fitting := [one for one in built if self.budget.holds(one[0])]:
            return min(fitting, key=lambda one: one[0])[1:]
        least = self.budget.least_that_would(size for size, *_ in built)
        raise CompileError(f"this network does not fit in {self.budget}; the least that would do is {least}")

    def _leanest(self, prefers_speed: bool) -> Iterator[Chosen]:
        if self.budget.flash is not None or not prefers_speed:
            yield from least_flash(self.selectors, self._ram_limits())
        if self.budget.ram is not None:
            limits = least_ram(self.selectors, self.live)
            if prefers_speed:
                yield allot(self.selectors, self.vectors, self._layers_flash(), limits)
            yield from least_flash(self.selectors, limits)

    def _may_fit(self) -> bool:
        least = {
            layer: Size(*map(min, zip(*(one.least for one in own.choices), strict=True)))
            for layer, own in self.selectors.items()
        }
        arena = max((self.live[layer] + size.scratch for layer, size in least.items()), default=0)
        return self.budget.holds(Size(sum(size.flash for size in least.values()), arena, 0))

    def _layers_flash(self) -> float:
        return math.inf if self.budget.flash is None else self.budget.flash - self.other_flash

    def _ram_limits(self) -> dict[str, Fits]:
        """One layer's stack is RAM that all the others lose, so it must leave the fullest layer enough."""
        room = math.inf if self.budget.ram is None else self.budget.ram - self.other_ram
        least = [
            self.live[layer] + min(own.expected(one).scratch for one in own.choices)
            for layer, own in self.selectors.items()
        ]
        return {layer: within(stack=room - max(least), ram=room - live) for layer, live in self.live.items()}

    def _build(self, layer: str, choice: Choice) -> tuple[CompiledLayer, Size]:
        built = self.builder.layer(layer, choice)
        return built, size_of(built._object, self.budget.ram is not None)._replace(flash=built.nbytes)

    def _linked(self, chosen: Chosen) -> NetworkCode:
        for layer, choice in chosen.items():
            fits = Budget(flash=choice.bound.flash).holds
            unit = f"estimated cycles a call within its share of flash, {choice.bound.flash:,} bytes"
            self.builder.settle(choice.built, self.selectors[layer].explain(choice, unit, fits))
        return _linked(self.builder, self.name)

    def _learn(self, code: NetworkCode, chosen: Chosen) -> Size:
        size = size_of(code, self.budget.ram is not None)
        self.other_flash = size.flash - sum(one.bound.flash for one in chosen.values())
        if self.budget.ram is not None and size.ram > self.budget.ram:
            arenas = [self.live[layer] + one.bound.scratch for layer, one in chosen.items()] or [0]
            stacks = [one.bound.stack for one in chosen.values()] or [0]
            other = size.ram - max(arenas) - max(stacks)
            if other <= self.other_ram:  # one layer's stack came on top of another's scratch
                other = size.ram - max(map(sum, zip(arenas, stacks, strict=True)))
            self.other_ram = max(self.other_ram, other)
        return size


def _live_bytes(model: Model) -> dict[str, int]:
    """For each step: of the arena's tensors that are made by its end, and needed from its start on."""
    order, homes = model.order(), Homes(model)
    times: dict[str, list[int]] = {}
    for time, name in enumerate(order):
        for one in name, *model.inputs(name):
            times.setdefault(homes[one], []).append(time)
    live = [0] * len(order)
    for home in filter(homes.is_in_arena, times):
        for time in range(times[home][0], times[home][-1] + 1):
            live[time] += model.type(home).nbytes
    return dict(zip(order, live, strict=True))
