from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cse_compiler as cc
from cse_compiler.base.archives import is_saved_kernel, is_saved_model
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import NETWORK_TYPES, facts_of, layer_rows
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.options import MATRIX_FLAGS, refuse_flags
from cse_compiler.cli.common.paths import INPUT, OUTPUT
from cse_compiler.cli.common.printing import as_csv, report, write_array

if TYPE_CHECKING:
    from cse_compiler.base.arrays import Array
    from cse_compiler.cli.common.source import Source

_CHECKED_SAMPLES = 4
_FLAGS_FOR_X = {"decimal", "batch", "seed"}  # they read or make x, so they apply whatever the file holds


@click.command()
@options.matrix_file
@click.argument("x_path", metavar="[X]", required=False, type=INPUT)
@click.option("-x", "--x", "--input", "x_option", type=INPUT, metavar="PATH", help="The same as X.")
@options.output("Write y here (.npy, .csv, .npz, .mtx).")
@click.option("--save", type=OUTPUT, metavar="PATH", help="Save the kernel (.csek) or network (.csem).")
@click.option("--tune", is_flag=True, help="Choose the backend by timing.")
@options.kernel
@options.threads
@options.seed
@options.as_json
@takes_model(refused={*MATRIX_FLAGS, "tune"} - _FLAGS_FOR_X)
def run(
    source: "Source",
    x_path: str | None,
    x_option: str | None,
    output: str | None,
    save: str | None,
    as_json: bool,
    **words: Any,
) -> None:
    """Compile MATRIX and compute y = T·x.

    X holds a vector, or one vector in each column. Without it, the kernel is checked on a random input.
    MATRIX may also be a saved kernel.
    """
    from cse_compiler.cli.common.checking import check, random_x, samples_to_check

    if source.is_network and save and not save.endswith(".csem"):
        raise CompileError(f"a network is saved as .csem, not as {save!r}")
    x_path = x_path or x_option
    loaded = cc.load(source.path) if not source.is_network and is_saved_kernel(source.path) else source.load()
    x = _read_x(x_path, source, loaded) if x_path else None  # before the compile, which can take long
    code = _code(source, loaded, words)
    if x is None:
        batch = max(words["batch"], samples_to_check(loaded, _CHECKED_SAMPLES) if source.is_network else 1)
        x = random_x(code, loaded, batch, words["seed"])
        check(code, loaded, x, y := code(x))
    else:
        y = code(x)
    if save:
        code.save(save)
    if output:
        is_flattened = source.is_network and not output.lower().endswith(".npy")
        write_array(output, y.reshape(len(y), -1) if is_flattened else y)
    if x_path and not output and not as_json:
        click.echo(as_csv(y), nl=False)
        return
    facts = {
        "bytes": code.nbytes,
        "checked": None if x_path else True,
        **({"y": y.tolist()} if as_json else {}),
    }
    if source.is_network:
        report({"layers": layer_rows(code, as_json), **facts_of(code, *NETWORK_TYPES), **facts}, as_json)
    else:
        report({**_kernel_facts(code), **facts, "explanation": code.explain()}, as_json)


def _code(source: "Source", loaded: object, words: dict[str, Any]) -> Any:
    """A saved kernel or network runs as it was compiled."""
    settled = {*MATRIX_FLAGS, *words, "output_tensor", "runtime"} - _FLAGS_FOR_X
    if isinstance(loaded, cc.Kernel):
        refuse_flags(settled, "a saved kernel; compile the matrix again")
        return loaded
    if source.is_network and _is_saved_network(source.path):
        refuse_flags(settled, "a saved network; compile the model again")
        return cc.load(source.path)
    return cc.compile(loaded, **words)


def _is_saved_network(path: str) -> bool:
    """A .csem file may also hold a model that was never compiled."""
    from cse_compiler.model.saving import unpacked

    return is_saved_model(path) and unpacked(Path(path).read_bytes(), cc.Model)[1] is not None


def _kernel_facts(kernel: "cc.Kernel") -> dict[str, Any]:
    return {
        **facts_of(kernel, "shape", "dtype", "out_dtype", "backend", "microkernel", "passes"),
        "adders": kernel._adders,
        "executed_adders": kernel.executed_adders,
    }


def _read_x(path: str, source: "Source", loaded: Any) -> "Array":
    from cse_compiler.cli.common.samples import read_samples, read_vectors

    if source.is_network:
        return read_samples(path, source.decimal, loaded.type(loaded.input).shape)
    return read_vectors(path, source.decimal, loaded.shape[1])
