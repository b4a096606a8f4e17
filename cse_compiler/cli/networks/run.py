import io
import math
from pathlib import Path

import click
import numpy as np

import cse_compiler as cc
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.cli.common.facts import layer_rows, types_of
from cse_compiler.cli.common.printing import as_csv, report, write_array
from cse_compiler.cli.common.source import Source
from cse_compiler.cli.model_flag import refuse_flags
from cse_compiler.compiler.model_checking import check_network, random_samples
from cse_compiler.model.saving import is_saved_model, unpacked
from cse_compiler.readers import naming, pick
from cse_compiler.readers.limits import as_damage

_CHECKED_SAMPLES = 4


def main(
    path: str,
    output_tensor: str | None,
    x_path: str | None,
    x_option: str | None,
    decimal: str | None,
    output: str | None,
    save: str | None,
    passes: str | None,
    backend: str,
    target: str,
    batch: int,
    threads: int,
    seed: int,
    verify: bool,
    print_after: bool,
    as_json: bool,
) -> None:
    if save and not save.endswith(".csem"):
        raise CompileError(f"a network is saved as .csem, not as {save!r}")
    model = cc.load_model(path, output_tensor)
    x_path = x_path or x_option
    x = _read_samples(x_path, model.type(model.input).shape, decimal) if x_path else None
    if _is_compiled(path):
        flags = {"output_tensor", "passes", "backend", "target", "threads", "verify", "print_after"}
        refuse_flags(flags, "a saved network; compile the model again")
        network = cc.load(path)
    else:
        network = cc.compile(
            model,
            passes=passes,
            backend=backend,
            target=target,
            batch=batch,
            threads=threads,
            seed=seed,
            verify=verify,
            print_after=print_after,
        )
    if x is None:
        x = random_samples(model, max(batch, _CHECKED_SAMPLES), seed)
        check_network(model, x, y := network(x))
    else:
        y = network(x)
    if save:
        network.save(save)
    if output:
        write_array(output, y if output.lower().endswith(".npy") else y.reshape(len(y), -1))
    if x_path and not output and not as_json:
        click.echo(as_csv(y), nl=False)
        return
    facts = {"layers": layer_rows(network, as_json), **types_of(network), "bytes": network.nbytes}
    report({**facts, "checked": None if x_path else True, **({"y": y.tolist()} if as_json else {})}, as_json)


def _is_compiled(path: str) -> bool:
    return is_saved_model(path) and unpacked(Path(path).read_bytes(), cc.Model)[1] is not None


def _read_samples(path: str, shape: tuple[int, ...], decimal: str | None) -> Array:
    """One sample or a batch, in the model's axes or with each sample as a flat row."""
    if path.lower().endswith(".npy"):  # the matrix reader would merge its axes
        with naming(path), as_damage(".npy"):
            x = np.load(io.BytesIO(Path(path).read_bytes()), allow_pickle=False)
    else:
        tensors = Source(path, decimal=decimal).tensors
        with naming(path):
            x = pick(tensors, None).codes
        x = x.toarray() if hasattr(x, "toarray") else x
    size = math.prod(shape)
    is_one = x.shape in (shape, (size,), (size, 1), tuple(side for side in shape if side > 1))
    if not x.size or not (is_one or x.shape[1:] in (shape, (size,))):
        raise CompileError(
            f"{path} has shape {x.shape}, but the network takes samples of {shape}, or rows of {size}"
        )
    return np.reshape(x, (-1, *shape))
