"""Finds a matrix's object within a budget, judged on built bytes."""

import warnings
from dataclasses import replace
from functools import partial

from cse_compiler.backends.objects.object_code import ObjectCode, ObjectFiles
from cse_compiler.base.errors import CompileError, option
from cse_compiler.compiler.budget import Budget, Size
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.selector import Selector
from cse_compiler.passes.default_budget import DefaultBudget

AS_NEAR = 1.02  # where nothing fits, so few bytes more do not outweigh speed


def fitted(prepared: Prepared, options: Options, name: str) -> ObjectCode:
    budget = budget_of(prepared, options)
    if not budget.is_set and not options.smallest:
        selector = Selector(prepared, options.backend)
        chosen = selector.fastest()
        chosen.prepared.show_passes()
        return ObjectCode(name, chosen.plan(selector.explain(chosen)), chosen.program())

    build = partial(_build, name, budget, {})
    selector = Selector(prepared.with_job(counts_bytes=True), options.backend, build)
    find = partial(selector.smallest, _bytes_in_all) if options.smallest else selector.fastest_that
    found = find(budget.holds)
    if found is None and options.budget.is_set:
        kind = "kernel" if options.backend == "auto" else f"kernel of backend {options.backend!r}"
        raise CompileError(
            f"no {kind} fits in {budget}; the least that would do is {_least(selector, budget)}"
        )
    chosen = found or _nearest(selector, budget)
    explanation = _explained(selector, chosen, budget, options.smallest)
    if found is None:
        # Given back its passes and its backend, only this graph is weighed. So that must decide here too.
        chosen = _nearest(Selector(_kept(chosen), chosen.microkernel.backend, build), budget)
        warnings.warn(
            f"no kernel fits in the default budget of {budget}; the nearest takes {chosen.size}. Set "
            f"{option('max_flash')} or {option('max_ram')} to get the fastest that fits your board",
            stacklevel=3,
        )
    final = chosen.prepared
    if budget != options.budget and DefaultBudget.name not in final.manager.ran and _owes_to_budget(chosen):
        final = final.marked(DefaultBudget.name)
    final.show_passes()
    code: ObjectCode = chosen.built
    code._plan = replace(chosen.plan(explanation), passes=final.manager.passes)
    return code


def budget_of(prepared: Prepared, options: Options) -> Budget:
    is_open = options.target.is_microcontroller and not (options.budget.is_set or options.smallest)
    if not is_open or (options.backend != "auto" and DefaultBudget.name not in prepared.manager.ran):
        return options.budget
    return Budget.default(prepared.profile.rows, prepared.profile.columns)


def size_of(code: ObjectFiles, counts_stack: bool = True) -> Size:
    """The stack is slow to find out, and matters only against a limit."""
    held = code.scratch_bytes + code._lasting_bytes
    return Size(code.nbytes, held, code.stack_bytes if counts_stack else 0)


def _build(
    name: str, budget: Budget, known: dict[str, ObjectCode], choice: Choice
) -> tuple[ObjectCode, Size]:
    """Several candidates may give the same code, which LLVM then compiles once."""
    code = ObjectCode(name, choice.plan(), choice.program())
    code = known.setdefault(code._exports.llvm_ir, code)
    return code, size_of(code, budget.ram is not None)


def _bytes_in_all(size: Size) -> int:
    return size.flash + size.scratch


def _explained(selector: Selector, chosen: Choice, budget: Budget, smallest: bool) -> str:
    unit = "estimated bytes of code, constants and scratch" if smallest else "estimated cycles a call"
    if budget.is_set:
        unit += f" {'within' if budget.holds(chosen.bound) else 'of those nearest to'} {budget}"
    if not smallest:
        return selector.explain(chosen, unit, budget.holds)
    sizes = partial(selector.expected, hopeful=False)
    return selector.explain(chosen, unit, budget.holds, lambda one: _bytes_in_all(sizes(one)))


def _least(selector: Selector, budget: Budget) -> str:
    by_flash = selector.smallest(lambda size: size.flash, Budget(ram=budget.ram).holds)
    by_ram = selector.smallest(lambda size: size.ram, Budget(flash=budget.flash).holds)
    found = [by_flash, by_ram] if by_flash or by_ram else [selector.smallest(lambda size: size.flash)]
    return budget.least_that_would(one.bound for one in found if one)


def _nearest(selector: Selector, budget: Budget) -> Choice:
    nearest = selector.smallest(budget.distance)
    assert nearest is not None
    broken, factor = budget.distance(nearest.bound)
    return selector.fastest_that(lambda size: budget.distance(size) <= (broken, factor * AS_NEAR)) or nearest


def _kept(choice: Choice) -> Prepared:
    return choice.prepared.with_job(may_regroup=False, may_search=False)


def _owes_to_budget(chosen: Choice) -> bool:
    """Whether its backend would run its graph in another way if it had no budget."""
    free = Selector(_kept(chosen).with_job(counts_bytes=False), chosen.microkernel.backend).fastest()
    figures = [(one.prepared.profile, one.microkernel, one.cycles, one.estimate) for one in (free, chosen)]
    return figures[0] != figures[1]
