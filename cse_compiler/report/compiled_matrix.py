"""All that the explorer knows of one compiled matrix, as plain JSON values.

Each graph travels as its own text form, so the names on the page cannot differ from it.
"""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from cse_compiler.backends.microkernels import MICROKERNELS
from cse_compiler.backends.plan import Compiled
from cse_compiler.base.markup import printable
from cse_compiler.ir.compressed import compress, csr_bytes, dense_bytes
from cse_compiler.ir.graph import Graph, digraph_of, plain_sums_of
from cse_compiler.ir.pictures.selection import part_for, terms_for
from cse_compiler.ir.text import format_part
from cse_compiler.report.matrix_picture import SHADES, block_for, shades_of

MOST_BYTES = 4_800_000
_MOST_TERMS = 450_000  # of a whole graph; more would make the page slow to write and to open
_TERMS_OF_A_PART = 50_000


def describe(
    title: str,
    steps: Sequence[tuple[str, Graph]],
    compiled: Compiled,
    rows: Sequence[int] | None = None,
    most_bytes: int = MOST_BYTES,
) -> dict[str, Any]:
    """`steps` names the graph before any pass and after each. `rows` keeps only what feeds them."""
    matrix, arrays = steps[0][1].to_sparse(), compress(compiled.graph)
    block, storage = block_for(compiled.shape), arrays.storage()
    shades = _packed(shades_of(matrix, block).tobytes())
    room, described = most_bytes - len(shades), []
    for index, (label, graph) in enumerate(steps):
        text, note = _text_that_fits(graph, rows, room // (len(steps) - index))
        room -= len(text)
        described.append({"label": printable(label), "text": text, "note": note, **asdict(graph.stats())})
    return {
        "title": printable(title),
        "rows": compiled.shape[0],
        "columns": compiled.shape[1],
        "nonzeros": int(matrix.nnz),
        "picture": {"shades": shades, "darkest": SHADES, "block": block},
        "plainAdders": int(matrix.nnz - (matrix.indptr[1:] > matrix.indptr[:-1]).sum()),
        "executedAdders": int(compiled.executed_adders),
        "steps": described,
        "backend": compiled.backend,
        "microkernel": compiled.microkernel,
        "method": MICROKERNELS[compiled.microkernel].summary,
        "types": f"{compiled.dtype} → {compiled.out_dtype}",
        "target": printable(compiled.target),
        "explanation": compiled.explain(),
        "storage": [
            ["dense", int(storage.dense), int(dense_bytes(matrix))],
            ["CSR", int(storage.csr), int(csr_bytes(matrix))],
            ["compressed graph", int(arrays.entries), int(arrays.nbytes)],
        ],
    }


def _text_that_fits(graph: Graph, rows: Sequence[int] | None, room: int) -> tuple[str, str]:
    """The packed text of as many rows as fit, and a note if that is not the whole graph."""
    sum_list = plain_sums_of(graph)
    wanted = kept = range(sum_list.rows) if rows is None else rows
    if terms_for(sum_list, kept) > _MOST_TERMS:
        while kept and terms_for(sum_list, kept) > (_TERMS_OF_A_PART if len(kept) > 1 else _MOST_TERMS):
            kept = kept[: len(kept) // 2]
    while kept:
        whole = rows is None and kept is wanted
        text = _packed(
            format_part(digraph_of(graph) if whole else part_for(sum_list, kept), graph.shape).encode()
        )
        if len(text) <= room:
            return text, "" if whole else _note(len(kept), sum_list.rows, cut=kept is not wanted)
        kept = kept[: min(len(kept) // 2, max(1, len(kept) * room // len(text)))]
    return _packed(b""), "This graph is too big for the page, even for one row. Write it as text instead."


def _note(kept: int, rows: int, cut: bool) -> str:
    return (
        ("This graph is too big for the page. " if cut else "")
        + f"Formulas and reuse cover the part that feeds {kept:,} of its {rows:,} rows, and the names are "
        "those of that part's text. Choose the rows with --rows. The totals are for the whole graph."
    )


def _packed(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data)).decode()
