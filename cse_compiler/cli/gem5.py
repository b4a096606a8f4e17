import platform
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from cse_compiler.base.errors import CompileError, unknown
from cse_compiler.cli.common import options
from cse_compiler.cli.common.printing import report
from cse_compiler.cli.model_flag import takes_model

_SMALL = 20_000  # non-zeros up to which the methods that scale badly are run by default
_SCALING_BADLY = ("top-down", "bottom-up", "dense")


def _default_methods(nonzeros: int, matrix: object, dtype: str | None, out_dtype: str | None) -> list[str]:
    from cse_compiler.backends.targets import find_target
    from cse_compiler.compiler.options import Options
    from cse_compiler.compiler.pipeline import Prepared
    from cse_compiler.gem5.experiment import METHODS

    if nonzeros <= _SMALL:
        return list(METHODS)
    ranking = Prepared.of(
        matrix, Options(target=find_target("gem5"), dtype=dtype, out_dtype=out_dtype)
    ).ranking()
    slow = {*_SCALING_BADLY, *({"unrolled"} & ranking.left_out.keys())}
    return [name for name in METHODS if name not in slow]


@click.command()
@options.matrix_file
@options.output("The folder to write.", True)
@click.option(
    "--gem5",
    "simulator",
    metavar="PATH",
    envvar="GEM5",
    help="A gem5 binary with x86; runs it. Default: $GEM5.",
)
@click.option(
    "--methods",
    metavar="LIST",
    help="Of baseline, csr, top-down, bottom-up, paper-loop, loop, unrolled, table, dense; "
    "with --model, auto too.",
)
@click.option("--cpu", default="timing", metavar="MODEL", help="timing (default), atomic, minor or o3.")
@click.option("--clock", default="1GHz", metavar="RATE", help="Default: 1GHz.")
@click.option("--l1", default="256MiB", metavar="SIZE", help="The first data cache. Default: 256MiB.")
@click.option("--l2", default="256MiB", metavar="SIZE", help="Default: 256MiB.")
@click.option("--l1i", default="4MiB", metavar="SIZE", help="The instruction cache. Default: 4MiB.")
@options.dtype
@options.out_dtype
@options.seed
@options.as_json
@takes_model
def gem5(
    output: str,
    simulator: str | None,
    methods: str | None,
    dtype: str | None,
    out_dtype: str | None,
    seed: int,
    as_json: bool,
    **rest: Any,
) -> None:
    """Write, and with --gem5 run, a gem5 comparison of methods."""
    from cse_compiler import emit, lower
    from cse_compiler.cli.common.source import Source
    from cse_compiler.gem5.experiment import METHODS, System, write_experiment

    system = System(**{name: rest.pop(name) for name in ("cpu", "clock", "l1", "l2", "l1i")})
    require_simulator(simulator)
    matrix, folder = Source(**rest).matrix(), Path(output)
    exact = lower(matrix).to_sparse()
    kernels = {}
    for name in (
        map(str.strip, methods.split(","))
        if methods
        else _default_methods(exact.nnz, matrix, dtype, out_dtype)
    ):
        if name not in METHODS:
            raise unknown("method", name, METHODS)
        backend, passes = METHODS[name]
        words: dict[str, Any] = {
            "dtype": dtype,
            "out_dtype": out_dtype,
            "passes": passes,
            "backend": backend,
            "seed": seed,
        }
        kernels[name] = emit(matrix, name=f"run_{name.replace('-', '_')}", target="gem5", **words)
    write_experiment(folder, exact, kernels, system, seed)

    rows: list[dict[str, Any]] = [
        {
            "method": name,
            "adders": code.graph.stats().adders,
            "executed_adders": code.executed_adders,
            "bytes": code.nbytes,
        }
        for name, code in kernels.items()
    ]
    measure(output, kernels, rows, simulator, as_json)


def require_simulator(simulator: str | None) -> None:
    if simulator and not Path(simulator).is_file():
        raise CompileError(f"there is no gem5 binary at {simulator}")


def measure(
    output: str, kernels: Mapping[str, Any], rows: list[dict[str, Any]], simulator: str | None, as_json: bool
) -> None:
    """Link and run a folder that is written, and report `rows` with each method's cycles."""
    from cse_compiler.gem5 import simulation

    folder = Path(output)
    if not simulation.link(folder, [f"{code.name}.o" for code in kernels.values()]):
        if simulator:
            raise CompileError("linking the harness needs a C compiler; install one, or set CC")
        warnings.warn(f"no C compiler here: run make in {folder} to link the harness", stacklevel=1)
    elif (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        simulation.check_natively(folder, list(kernels))
    version = None
    if simulator:
        version, measured = simulation.simulate(Path(simulator), folder, list(kernels))
        yardstick = "csr" if "csr" in measured else next(iter(measured))
        for row, one in zip(rows, measured.values(), strict=True):
            row |= {**asdict(one), f"ratio_to_{yardstick}": one.cycles / measured[yardstick].cycles}
    report({"folder": output, "gem5": version, "methods": rows}, as_json)
