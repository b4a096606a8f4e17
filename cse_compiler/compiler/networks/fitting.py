"""Finds a network's object within a budget for the whole, judged on built bytes.

Each layer may take the RAM that the tensors of its time leave. Flash is shared out by `spend`; what the
rest of the object takes is guessed first, and then known from each build. Last come the leanest kernels,
which do not depend on the limit that they lower: the least that an error names therefore fits.
"""

import math
import warnings
from dataclasses import replace

from cse_compiler.backends.network.layer import gathers, vectors_of
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.budget import Budget, Size
from cse_compiler.compiler.candidates import Candidate
from cse_compiler.compiler.networks.ladder import Ladder, spend
from cse_compiler.compiler.networks.layers import Steps, lowered
from cse_compiler.compiler.options import Options
from cse_compiler.model.arena import plan_arena
from cse_compiler.model.graph import Model

_BUILDS = 4
_STEP_CODE = 300  # bytes, as a first guess
_OUTER_STACK = 128  # of the functions between the caller and a tile
_WORTH_A_BUILD = 0.98


def network_code(model: Model, options: Options, name: str) -> NetworkCode:
    steps = Steps(lowered(model, options), options)
    given = Budget(*(None if most is None else int(most) for most in (options.max_flash, options.max_ram)))
    fitter = _Fitter(steps, name, given)
    if options.smallest and fitter.fits(code := fitter.built(fitter.leanest(0, None))):
        return fitter.shown(code)
    has_default = options.target.is_microcontroller and options.backend == "auto"
    if not options.target.is_microcontroller or not (given.is_set or has_default):
        steps.settle_fastest()
        if fitter.fits(code := _linked(steps, name)):
            return code
    return fitter.shown(fitter.within_given() if given.is_set else fitter.within_default())


def _linked(steps: Steps, name: str) -> NetworkCode:
    linked = Linked(steps.model, steps.ways, steps.options.target)
    return NetworkCode(name, steps.model, linked, steps.layers, steps.cycles)


class _Fitter:
    def __init__(self, steps: Steps, name: str, budget: Budget) -> None:
        self.steps, self.name, self.budget, model = steps, name, budget, steps.model
        self.ladders = {
            layer: Ladder(prepared, steps.options.backend, vectors_of(model, layer))
            for layer, prepared in steps.open.items()
        }
        self._others = sum(len(ways[0].routine.data) + _STEP_CODE for ways in steps.ways.values())
        self._choices: dict[NetworkCode, dict[str, Candidate]] = {}

    def size(self, code: NetworkCode) -> Size:
        """A host's stack is slow to find out, and matters only against a limit."""
        return Size(code.nbytes, code.scratch_bytes + (0 if self.budget.ram is None else code.stack_bytes))

    def fits(self, code: NetworkCode) -> bool:
        return not self.budget.is_set or self.budget.holds(self.size(code))

    def built(self, chosen: dict[str, Candidate]) -> NetworkCode:
        for layer, rung in chosen.items():
            assert rung.plan is not None
            ladder = self.ladders[layer]
            plan = replace(rung.plan, explanation=rung.explanation)
            self.steps.settle(layer, plan, ladder.cycles(rung) / ladder.vectors)
        code = _linked(self.steps, self.name)
        self._choices[code] = chosen
        return code

    def shown(self, code: NetworkCode) -> NetworkCode:
        for layer, rung in self._choices[code].items():
            self.ladders[layer].builder.show_passes(rung)
        return code

    def leanest(self, flash: int | None, ram: int | None) -> dict[str, Candidate]:
        return {
            layer: ladder.within(flash, self._ram_for(layer, ram))[0]
            for layer, ladder in self.ladders.items()
        }

    def within_default(self) -> NetworkCode:
        """The layers get what each would get as a kernel, but share the flash."""
        flash = sum(
            Budget.default(*ladder.prepared.matrix.csr.shape).flash or 0 for ladder in self.ladders.values()
        )
        for ladder in self.ladders.values():
            ladder.start(flash, Budget.default(0, 0).ram)
        chosen = spend(self.ladders, flash)
        if (taken := sum(rung.size.flash for rung in chosen.values())) > flash:
            warnings.warn(
                f"the layers do not fit in their default budget of {flash:,} bytes of flash, and take "
                f"{taken:,}. Set {option('max_flash')} to get the fastest that fits your board",
                stacklevel=4,
            )
        return self.built(chosen)

    def within_given(self) -> NetworkCode:
        if best := self._fastest():
            return best
        (flash, ram), sizes = self.budget, []
        least_flash = None if flash is None else 0
        for most_ram in [ram] * (flash is not None) + [0] * (ram is not None):
            if self.fits(code := self.built(self.leanest(least_flash, most_ram))):
                return code
            if not most_ram or not self.budget.excess(self.size(code)).ram:
                sizes.append(self.size(code))
        least = self.budget.least_that_would(sizes)
        raise CompileError(f"this network does not fit in {self.budget}; the least that would do is {least}")

    def _fastest(self) -> NetworkCode | None:
        (flash, ram), best, before = self.budget, None, None
        if ram is not None and plan_arena(self.steps.model, {}).size > ram:
            return None
        rest, starts = self._others, True
        for attempt in range(_BUILDS):
            for layer, ladder in self.ladders.items() if starts else ():
                ladder.start(flash, self._ram_for(layer, ram))
            chosen = spend(self.ladders, None if flash is None else flash - rest)
            cycles = sum(self.ladders[layer].cycles(rung) for layer, rung in chosen.items())
            if chosen == before or (best and cycles > _WORTH_A_BUILD * best[0]):
                break
            code, before = self.built(chosen), chosen
            best = (cycles, code) if self.fits(code) else best
            rest = code.nbytes - sum(rung.size.flash for rung in chosen.values()) + 32 * attempt
            over = self.budget.excess(self.size(code)).ram
            if starts := bool(ram and over):
                ram = max(0, (ram or 0) - (over + 64 << attempt))
        return best[1] if best else None

    def _ram_for(self, layer: str, ram: int | None) -> int | None:
        if not ram:
            return ram
        model, target = self.steps.model, self.steps.options.target
        step, x = model.step(layer), model.type(model.inputs(layer)[0])
        patch = step.matrix.shape[1] * x.dtype.itemsize * gathers(step)
        return max(0, ram - _live_bytes(model, layer) - patch - _OUTER_STACK - 2 * target.vector_bytes)


def _live_bytes(model: Model, layer: str) -> int:
    """Of the arena's tensors that are made by the end of this step, and needed from its start on."""
    order, arena = model.order(), plan_arena(model, {})
    now = order.index(layer)
    made = {arena.homes[name] for name in order[: now + 1]}
    needed = {arena.homes[name] for step in order[now:] for name in model.inputs(step)}
    kinds = [model.type(name) for name in made & needed & arena.tensors.keys()]
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in kinds)
