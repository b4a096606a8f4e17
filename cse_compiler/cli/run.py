from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import cse_compiler as cc
from cse_compiler.base.archives import is_saved_kernel, is_saved_model
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.facts import facts_of, layer_rows, network_facts
from cse_compiler.cli.common.help import Section, flag, verb
from cse_compiler.cli.common.model_flag import takes_model
from cse_compiler.cli.common.options import MATRIX_FLAGS, refuse_flags
from cse_compiler.cli.common.paths import INPUT, OUTPUT
from cse_compiler.cli.common.printing import as_csv, report, write_array, write_arrays

if TYPE_CHECKING:
    from cse_compiler.cli.common.source import Source

_CHECKED_SAMPLES = 4
_FLAGS_FOR_X = {"decimal", "batch", "seed"}  # they read or make x, so they apply whatever the file holds


@verb("run", "run weights.csv x.csv --dtype int8", "run net.tflite samples.npy --model -o y.npy")
@options.matrix_file
@click.argument("x_paths", metavar="[X]...", nargs=-1, type=INPUT)
@flag(Section.VECTORS, "-x", "--x", "--input", "x_option", type=INPUT, metavar="PATH", help="The same as X.")
@options.output("Write y here (.npy, .csv, .npz, .mtx).")
@flag(
    Section.OUTPUT, "--save", type=OUTPUT, metavar="PATH", help="Save the kernel (.csek) or network (.csem)."
)
@flag(Section.CODE, "--tune", is_flag=True, help="Choose the backend by timing.")
@options.kernel
@options.threads
@options.seed
@options.as_json
@takes_model(refused={*MATRIX_FLAGS, "tune"} - _FLAGS_FOR_X)
def run(
    source: "Source",
    x_paths: tuple[str, ...],
    x_option: str | None,
    output: str | None,
    save: str | None,
    as_json: bool,
    **words: Any,
) -> None:
    """Compile a matrix or a network, and run it.

    Without X, the code is checked on a random input. FILE may also be what --save wrote.

    For a matrix, X holds a vector, or one in each column. For a network it holds one sample or a batch, in
    the model's axes or with a flat row for each sample. Give an X for each of several inputs. Several
    outputs are printed side by side, and written by their names to an .npz file.
    """
    from cse_compiler.cli.common.checking import check, random_x, result_of, samples_to_check
    from cse_compiler.model.calls import as_several, one_or_several

    if source.is_network and save and not save.endswith(".csem"):
        raise CompileError(f"a network is saved as .csem, not as {save!r}")
    x_paths = x_paths or ((x_option,) if x_option else ())
    loaded = cc.load(source.path) if not source.is_network and is_saved_kernel(source.path) else source.load()
    x = _read_x(x_paths, source, loaded) if x_paths else None  # before the compile, which can take long
    code = _code(source, loaded, words)
    if x is None:
        batch = max(words["batch"], samples_to_check(loaded, _CHECKED_SAMPLES) if source.is_network else 1)
        x = random_x(code, loaded, batch, words["seed"])
        check(code, loaded, x, y := result_of(code, x))
    else:
        y = result_of(code, x)
    if save:
        code.save(save)
    if output:
        _write_y(output, y, code.outputs if source.is_network else ())
    if x_paths and not output and not as_json:
        click.echo(as_csv(*as_several(y)), nl=False)
        return
    facts = {
        "bytes": code.nbytes,
        "checked": None if x_paths else True,
        **({"y": one_or_several([one.tolist() for one in as_several(y)])} if as_json else {}),
    }
    if source.is_network:
        report({"layers": layer_rows(code, as_json), **network_facts(code, as_json), **facts}, as_json)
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


def _read_x(paths: tuple[str, ...], source: "Source", loaded: Any) -> Any:
    from cse_compiler.cli.common.samples import read_samples, read_vectors
    from cse_compiler.model.calls import input_labels

    if source.is_network:
        input_labels(loaded, len(paths))
        each = zip(paths, loaded.input_names, strict=True)
        return [read_samples(path, source.decimal, loaded.type(name).shape) for path, name in each]
    if len(paths) > 1:
        raise CompileError(f"a matrix takes one file with x, not {len(paths)}")
    return read_vectors(paths[0], source.decimal, loaded.shape[1])


def _write_y(path: str, y: Any, names: Collection[str]) -> None:
    """`names` are those of a network's outputs."""
    if len(names) > 1:
        return write_arrays(path, dict(zip(names, y, strict=True)))
    write_array(path, y.reshape(len(y), -1) if names and not path.lower().endswith(".npy") else y)
