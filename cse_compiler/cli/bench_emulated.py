"""`csec bench` for a microcontroller."""

from typing import Any

from cse_compiler.backends.objects.object_code import ObjectCode
from cse_compiler.base.errors import CompileError
from cse_compiler.compiler.budget import Budget
from cse_compiler.compiler.candidates import size_of
from cse_compiler.compiler.checking import check_product, random_input, reference_matrix
from cse_compiler.compiler.fitting import budget_of_auto, fitted
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.emulator import emulate


def emulated_results(source: object, options: Options) -> dict[str, Any]:
    """Runs and checks the kernel of each backend that `auto` weighs."""
    prepared = Prepared.of(source, options)
    budget, chosen = budget_of_auto(prepared), fitted(prepared, "auto", "kernel")
    matrix, x = reference_matrix(source), random_input(chosen, options.batch, options.seed)
    ranking = prepared.within(*budget).ranking()
    results: list[dict[str, Any]] = []
    skipped = dict(ranking.left_out)
    for backend in ranking.costs:
        try:
            code = chosen if backend == chosen.backend else _candidate(prepared, backend, budget)
        except CompileError as error:
            skipped[backend] = str(error)
            continue
        run, size = emulate(code, x), size_of(code)
        check_product(code, matrix, x, run.y)
        notes = ["auto's choice"] * (code is chosen) + ["over the default budget"] * (not budget.holds(size))
        results.append(
            {
                "name": backend,
                "cycles": run.cycles,
                "instructions": run.instructions,
                "flash_bytes": size.flash,
                "ram_bytes": size.ram,
                "stack_bytes": code.stack_bytes,
                "note": ", ".join(notes),
            }
        )
    results.sort(key=lambda row: row["cycles"])
    results += [{"name": backend, "note": f"skipped: {reason}"} for backend, reason in skipped.items()]
    facts = {
        "shape": chosen.shape,
        "dtype": chosen.dtype.name,
        "batch": options.batch,
        "target": chosen.target,
    }
    return {**facts, "max_flash": budget.flash, "max_ram": budget.ram, "results": results}


def _candidate(prepared: Prepared, backend: str, budget: Budget) -> ObjectCode:
    """Beyond the default budget if need be, which shows what more flash would buy."""
    try:
        return fitted(prepared.within(*budget), backend, "kernel")
    except CompileError:
        if Budget.of(prepared.job).is_set:
            raise
        return fitted(prepared, backend, "kernel")
