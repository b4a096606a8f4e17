"""Saved kernels: a zip of the machine code, its constants and the graph (docs/formats.md)."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from cse_compiler.arrays import Array, narrowest
from cse_compiler.backends.jit.executable import Binary
from cse_compiler.backends.job import Job
from cse_compiler.backends.recipe import Recipe
from cse_compiler.backends.targets import Target, find_target
from cse_compiler.errors import CompileError
from cse_compiler.files import PathLike, write_atomically
from cse_compiler.ir.network import Network
from cse_compiler.kernel import Kernel

VERSION = 1
_FORMAT = "cse-compiler kernel"
_GRAPH_ARRAYS = ("starts", "sources", "weights", "tables")
_TARGET_FIELDS = ("name", "triple", "cpu", "flags")


def save(kernel: Kernel, path: PathLike) -> None:
    write_atomically(path, to_bytes(kernel))


def load(path: PathLike) -> Kernel:
    """Open a saved kernel. The file holds machine code: load only what you trust."""
    try:
        return from_bytes(Path(path).read_bytes())
    except OSError as error:
        raise CompileError(f"cannot read {os.fspath(path)}: {error.strerror or error}") from error
    except CompileError as error:
        raise CompileError(f"{os.fspath(path)}: {error}") from error


def to_bytes(kernel: Kernel) -> bytes:
    recipe, binary = kernel._recipe, kernel._binary
    job, network = recipe.job, recipe.network
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "shape": kernel.shape,
        "matrix_dtype": network.dtype.name,
        "weight_dtype": network.weights.dtype.name,
        "dtype": job.x_dtype.name,
        "out_dtype": job.y_dtype.name,
        "batch": job.batch,
        "threads": kernel._threads,
        "backend": recipe.backend,
        "passes": recipe.passes,
        "explanation": recipe.explanation,
        "target": {field: getattr(job.target, field) for field in _TARGET_FIELDS},
        "features": sorted(job.target.features),
        "system": _system(),
        "lanes": binary.lanes,
        "scratch_bytes": binary.scratch_bytes,
    }
    members = {
        "manifest.json": json.dumps(manifest, indent=1).encode(),
        "kernel.ll": binary.llvm_ir.encode(),
        "kernel.o": binary.object_code,
        "data.bin": bytes(binary.data),
    }
    for name in _GRAPH_ARRAYS:
        if (array := getattr(network, name)) is not None:
            np.save(buffer := io.BytesIO(), narrowest(array))
            members[f"graph/{name}.npy"] = buffer.getvalue()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for (
            name,
            content,
        ) in members.items():  # a bare ZipInfo has a fixed date, so equal kernels give equal files
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def from_bytes(content: bytes) -> Kernel:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            recipe, binary, threads, system = _read(archive)
    except CompileError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise CompileError(f"this is not a saved kernel, or it is damaged ({error})") from error
    if system == _system() and not recipe.job.target.missing_here():
        return Kernel(recipe, binary, threads)
    return _rebuilt(recipe, threads)


def _read(archive: zipfile.ZipFile) -> tuple[Recipe, Binary, int, str]:
    manifest = json.loads(archive.read("manifest.json"))
    if manifest["format"] != _FORMAT:
        raise ValueError("unknown format")
    if manifest["version"] != VERSION:
        raise CompileError(
            f"it has format version {manifest['version']} and this release reads {VERSION}; upgrade"
        )

    def array(name: str, dtype: str = "int64") -> Array:
        loaded: Array = np.load(io.BytesIO(archive.read(f"graph/{name}.npy")), allow_pickle=False)
        return loaded.astype(dtype)

    rows, columns = manifest["shape"]
    network = Network(
        rows,
        columns,
        np.dtype(manifest["matrix_dtype"]),
        array("starts"),
        array("sources"),
        array("weights", manifest["weight_dtype"]),
        array("tables") if "graph/tables.npy" in archive.namelist() else None,
    )
    target = Target(**manifest["target"], features=frozenset(manifest["features"]))
    job = Job(np.dtype(manifest["dtype"]), np.dtype(manifest["out_dtype"]), target, manifest["batch"])
    recipe = Recipe(network, job, manifest["backend"], manifest["passes"], manifest["explanation"])
    text, code, data = archive.read("kernel.ll").decode(), archive.read("kernel.o"), archive.read("data.bin")
    binary = Binary(text, code, data, manifest["lanes"], manifest["scratch_bytes"])
    return recipe, binary, manifest["threads"], manifest["system"]


def _system() -> str:
    return find_target("host").triple


def _rebuilt(recipe: Recipe, threads: int) -> Kernel:
    """This machine cannot run the saved code, so build the saved graph again."""
    from cse_compiler.backends.shapes import BACKENDS

    backend, job = BACKENDS[recipe.backend], replace(recipe.job, target=find_target("host"))
    recipe = replace(recipe, job=job, network=backend.adapt(recipe.network, job)[0])
    return Kernel(recipe, Binary.of(backend.build(recipe.network, job)), threads)
