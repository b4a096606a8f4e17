from typing import Any

import click

from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common import options
from cse_compiler.cli.common.paths import INPUT, OUTPUT
from cse_compiler.cli.common.printing import as_csv, report, write_array
from cse_compiler.cli.model_flag import takes_model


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
@takes_model
def run(
    x_path: str | None, x_option: str | None, output: str | None, save: str | None, as_json: bool, **rest: Any
) -> None:
    """Compile MATRIX and compute y = T·x.

    X holds a vector, or one vector in each column. Without it, the kernel is checked on a random input.
    MATRIX may also be a saved kernel.
    """
    import cse_compiler as cc
    from cse_compiler.cli.common.source import Source
    from cse_compiler.compiler.checking import check_against, random_input

    words = {name: rest.pop(name) for name in (*options.KERNEL_WORDS, "threads", "seed", "tune")}
    x_path = x_path or x_option
    if rest["path"].lower().endswith(".csek"):
        _refuse_compile_flags([*words, *rest])
        kernel = cc.load(rest["path"])
        source = None
    else:
        source = Source(**rest).load()
        kernel = cc.compile(source, **words)
    if x_path is None:
        x = random_input(kernel, words["batch"], words["seed"])
        y = kernel(x)
        check_against(kernel, source, x, y)
    else:
        y = kernel(_read_x(x_path, kernel.shape[1], rest["decimal"]))
    if save:
        kernel.save(save)
    if output:
        write_array(output, y)
    facts = {
        "shape": kernel.shape,
        "dtype": kernel.dtype.name,
        "out_dtype": kernel.out_dtype.name,
        "backend": kernel.backend,
        "passes": kernel.passes,
        "adders": kernel._adders if kernel._plan.build_graph else kernel.graph.stats().adders,
        "executed_adders": kernel.executed_adders,
        "bytes": kernel.nbytes,
        "checked": None if x_path else True,
    }
    if as_json:
        report(facts | {"y": y.tolist(), "explanation": kernel.explain()}, as_json)
    elif x_path and not output:
        click.echo(as_csv(y), nl=False)
    else:
        report(facts | {"explanation": kernel.explain()}, as_json)


def _refuse_compile_flags(names: list[str]) -> None:
    context = click.get_current_context()
    for name in set(names) - {"path", "batch", "seed", "decimal"}:
        if context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE:
            raise CompileError(
                f"--{name.replace('_', '-')} does not apply to a saved kernel; compile the matrix again"
            )


def _read_x(path: str, columns: int, decimal: str | None) -> Any:
    from cse_compiler.cli.common.source import Source
    from cse_compiler.readers import naming, pick

    tensors = Source(path, decimal=decimal).tensors
    with naming(path):
        x = pick(tensors, None).codes
    x = x.toarray() if hasattr(x, "toarray") else x
    is_text_vector = not path.lower().endswith((".npy", ".npz")) and x.shape in ((1, columns), (columns, 1))
    return x.ravel() if is_text_vector else x
