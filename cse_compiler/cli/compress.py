from typing import Any

from cse_compiler.cli.common import options
from cse_compiler.cli.common.help import verb
from cse_compiler.cli.common.model_flag import takes_no_model
from cse_compiler.cli.common.printing import report


@verb("compress", "compress weights.csv -o arrays.npz")
@options.matrix_file
@options.passes("paper")
@options.seed
@options.output("Write the arrays as .npz.")
@options.as_json
@takes_no_model
def compress(passes: str | None, seed: int, output: str | None, as_json: bool, **source: Any) -> None:
    """Store a matrix in the paper's format, and compare its size."""
    import cse_compiler as cc
    from cse_compiler.cli.common.source import Source
    from cse_compiler.ir.compressed import csr_bytes, dense_bytes

    graph = cc.optimize(*Source(**source).graph(passes, "paper"), seed)
    arrays, matrix = cc.compress(graph), graph.to_sparse()
    storage = arrays.storage()
    if output:
        arrays.save(output)
    facts = {
        "shape": arrays.shape,
        "entries": arrays.entries,
        "csr_entries": storage.csr,
        "dense_entries": storage.dense,
        "nbytes": arrays.nbytes,
        "csr_bytes": csr_bytes(matrix),
        "dense_bytes": dense_bytes(matrix),
        "cses": len(arrays.cp),
        "nested": arrays.nested,
        "density": storage.density,
    }
    if not arrays.nested:  # the paper's analysis holds for its own format only
        facts |= {
            "gain": arrays.gain,
            "break_even_density": max(0.0, storage.break_even),  # below zero, any density will do
            "meets_criterion": storage.meets_criterion,
        }
    report(facts, as_json)
