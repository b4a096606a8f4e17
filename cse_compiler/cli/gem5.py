import platform
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cse_compiler as cc
from cse_compiler.base.errors import CompileError, unknown
from cse_compiler.cli.common import options
from cse_compiler.cli.common.help import Section, flag, verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.printing import report

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source

_SMALL = 20_000  # non-zeros up to which the methods that scale badly are run by default
_SCALING_BADLY = ("top-down", "bottom-up", "dense")


@verb("gem5", "gem5 weights.csv -o sim --dtype int16 --l1 32k --l2 256k", "gem5 net.tflite --model -o sim")
@options.matrix_file
@options.output("The folder to write.", True)
@flag(
    Section.GEM5,
    "--gem5",
    "simulator",
    metavar="PATH",
    envvar="GEM5",
    help="A gem5 binary with x86; runs it. Default: $GEM5.",
)
@flag(
    Section.GEM5,
    "--methods",
    metavar="LIST",
    help="Of baseline, csr, top-down, bottom-up, paper-loop, loop, unrolled, table, dense; "
    "with --model, auto too.",
)
@flag(Section.GEM5, "--cpu", default="timing", metavar="MODEL", help="timing (default), atomic, minor or o3.")
@flag(Section.GEM5, "--clock", default="1GHz", metavar="RATE", help="Of the core. Default: 1GHz.")
@flag(Section.GEM5, "--l1", default="256MiB", metavar="SIZE", help="The first data cache. Default: 256MiB.")
@flag(Section.GEM5, "--l2", default="256MiB", metavar="SIZE", help="The second data cache. Default: 256MiB.")
@flag(Section.GEM5, "--l1i", default="4MiB", metavar="SIZE", help="The instruction cache. Default: 4MiB.")
@options.dtype
@options.out_dtype
@options.seed
@options.as_json
@takes_model()
def gem5(
    source: "Source", output: str, simulator: str | None, methods: str | None, as_json: bool, **words: Any
) -> None:
    """Compare the backends on a matrix or a network in gem5.

    It writes a folder with all that the simulation needs, and with --gem5 runs it. If FILE is a graph, loop,
    unrolled and paper-loop run its shared sums. For a network, a method is the backend of all but the
    depthwise layers, and the default is csr,auto.
    """
    from cse_compiler.compiler.checking import reference_matrix
    from cse_compiler.compiler.model_checking import expected, random_samples
    from cse_compiler.gem5.experiment import METHODS, System, write_experiment, write_harness

    system = System(**{name: words.pop(name) for name in ("cpu", "clock", "l1", "l2", "l1i")})
    if simulator and not Path(simulator).is_file():
        raise CompileError(f"there is no gem5 binary at {simulator}")
    if source.is_network:
        (loaded := source.load()).require_plain("`csec gem5`")
        codes = _build(loaded, methods or "csr,auto", {"auto": ("auto", None), **METHODS}, words)
        x = random_samples(loaded, 1, words["seed"])
        write_harness(Path(output), codes, x, expected(loaded, x)[0], system)
    else:
        exact = reference_matrix(loaded := source.load())
        codes = _build(loaded, methods or _default_methods(loaded, exact.nnz, words), METHODS, words)
        write_experiment(Path(output), exact, codes, system, words["seed"])
    _link(Path(output), codes, needed=bool(simulator))
    rows = [
        {"method": name, **_adders(code, source.is_network), "bytes": code.nbytes}
        for name, code in codes.items()
    ]
    version = _simulate(Path(simulator), Path(output), rows) if simulator else None
    report({"folder": output, "gem5": version, "methods": rows}, as_json)


def _default_methods(matrix: object, nonzeros: int, words: dict[str, Any]) -> str:
    from cse_compiler.gem5.experiment import METHODS

    if nonzeros <= _SMALL:
        return ",".join(METHODS)
    slow = {*_SCALING_BADLY, *({"unrolled"} & _left_out_by_auto(matrix, words["dtype"], words["out_dtype"]))}
    return ",".join(name for name in METHODS if name not in slow)


def _left_out_by_auto(matrix: object, dtype: str | None, out_dtype: str | None) -> set[str]:
    from cse_compiler.backends.targets import find_target
    from cse_compiler.compiler.options import Options
    from cse_compiler.compiler.pipeline import Prepared
    from cse_compiler.compiler.selector import Selector

    given = Options(target=find_target("gem5"), dtype=dtype, out_dtype=out_dtype)
    return set(Selector(Prepared.of(matrix, given), "auto").left_out)


def _build(
    loaded: object, methods: str, known: dict[str, tuple[str, str | None]], words: dict[str, Any]
) -> dict[str, Any]:
    codes = {}
    for name in map(str.strip, methods.split(",")):
        if name not in known:
            raise unknown("method", name, known)
        (backend, passes), function = known[name], f"run_{name.replace('-', '_')}"
        # A method that has a search of its own starts from the matrix, and not from a given graph.
        given = loaded.to_sparse() if passes and isinstance(loaded, cc.Graph) else loaded
        codes[name] = cc.emit(given, name=function, target="gem5", backend=backend, passes=passes, **words)
    return codes


def _adders(code: Any, is_network: bool) -> dict[str, int]:
    if is_network:
        return {"executed_adders": sum(int(layer.executed_adders) * layer.vectors for layer in code.layers)}
    return {"adders": code.graph.stats().adders, "executed_adders": code.executed_adders}


def _link(folder: Path, codes: dict[str, Any], needed: bool) -> None:
    """Also runs the harness, where this machine can."""
    from cse_compiler.gem5 import simulation

    if not simulation.link(folder, [f"{code.name}.o" for code in codes.values()]):
        if needed:
            raise CompileError("linking the harness needs a C compiler; install one, or set CC")
        warnings.warn(f"no C compiler here: run make in {folder} to link the harness", stacklevel=1)
    elif (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        simulation.check_natively(folder, list(codes))


def _simulate(simulator: Path, folder: Path, rows: list[dict[str, Any]]) -> str:
    """Adds each method's cycles to its row, and returns gem5's version."""
    from cse_compiler.gem5.simulation import simulate

    version, measured = simulate(simulator, folder, [row["method"] for row in rows])
    yardstick = "csr" if "csr" in measured else next(iter(measured))
    for row, one in zip(rows, measured.values(), strict=True):
        row |= {**asdict(one), f"ratio_to_{yardstick}": one.cycles / measured[yardstick].cycles}
    return version
