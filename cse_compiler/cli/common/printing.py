"""Reports as aligned text or as JSON, and matrices as files."""

import io
import json
import re
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import write_atomically


def report(facts: Mapping[str, Any], as_json: bool, err: bool = False) -> None:
    """Lists of mappings print as tables, and everything else as one fact a line."""
    if as_json:
        click.echo(json.dumps(facts, indent=2))
        return
    width = max(map(len, facts))
    for name, value in facts.items():
        if isinstance(value, list) and all(isinstance(row, dict) for row in value):
            click.echo(_table(value), err=err)
        elif isinstance(value, str) and "\n" in value:
            click.echo(value, err=err)
        elif value is not None:
            click.echo(f"{name.replace('_', ' '):<{width}}  {as_text(value)}", err=err)


def as_text(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    if isinstance(value, list):
        return ", ".join(map(as_text, value))
    # A name from a file must not be able to steer the terminal.
    return (
        "-"
        if value is None
        else "".join(char if char.isprintable() else ascii(char)[1:-1] for char in str(value))
    )


def _table(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = []
    for name in dict.fromkeys(name for row in rows for name in row):
        cells = [name.replace("_", " "), *(as_text(row.get(name)) for row in rows)]
        align = str.ljust if any(isinstance(row.get(name), str) for row in rows) else str.rjust
        columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def as_csv(*arrays: Any) -> str:
    """Several stand side by side."""
    rows = zip(*(array.reshape(len(array), -1).tolist() for array in arrays), strict=True)
    return "".join(",".join(repr(cell) for part in row for cell in part) + "\n" for row in rows)


def write_arrays(path: str, arrays: Mapping[str, Any]) -> None:
    import numpy as np

    if (suffix := Path(path).suffix.lower()) in (".csv", ".txt"):
        return write_atomically(path, as_csv(*arrays.values()).encode())
    if suffix != ".npz":
        raise CompileError(f"{path!r} cannot hold {len(arrays)} outputs; end it in .npz or .csv")
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:  # np.savez refuses some names
        for name, array in arrays.items():
            with archive.open(re.sub(r"[^\w:;-]", "_", name) + ".npy", "w", force_zip64=True) as member:
                np.save(member, array)
    write_atomically(path, buffer.getvalue())


def write_array(path: str, array: Any) -> None:
    import numpy as np
    import scipy.io
    import scipy.sparse

    suffix, buffer = Path(path).suffix.lower(), io.BytesIO()
    if suffix in (".npz", ".mtx"):
        sparse = scipy.sparse.csr_array(array if array.ndim == 2 else array[:, None])
        if suffix == ".npz":
            scipy.sparse.save_npz(buffer, sparse)
        else:
            scipy.io.mmwrite(
                buffer, sparse.astype(np.float64 if array.dtype.kind == "f" else np.int64), symmetry="general"
            )
    elif suffix in (".npy", ".csv", ".txt"):
        dense = array.toarray() if scipy.sparse.issparse(array) else array
        np.save(buffer, dense) if suffix == ".npy" else buffer.write(as_csv(dense).encode())
    else:
        raise CompileError(f"cannot tell what to write to {path!r}; end it in .npy, .npz, .csv or .mtx")
    write_atomically(path, buffer.getvalue())
