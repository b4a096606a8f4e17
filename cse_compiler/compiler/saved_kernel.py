"""Saved kernels: a zip of the graph and the options, from which the code is built again (docs/formats.md)."""

import hashlib
import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cse_compiler.backends.plan import Plan
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.backends.targets import NAMED, Target, find_target
from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.base.errors import CompileError, unknown, whole_number
from cse_compiler.base.limits import MAX_THREADS
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.sum_list_check import checked_sum_list
from cse_compiler.readers.limits import as_damage, check_size
from cse_compiler.readers.stored.npy import read_npy

VERSION = 2
_FORMAT = "cse-compiler kernel"
_GRAPH_ARRAYS = ("starts", "sources", "weights", "tables")
_MANIFEST = "manifest.json"


def packed(plan: Plan, threads: int) -> bytes:
    job, sum_list = plan.job, plan.sum_list
    manifest = {
        "format": _FORMAT,
        "version": VERSION,
        "shape": (sum_list.rows, sum_list.columns),
        "matrix_dtype": sum_list.dtype.name,
        "weight_dtype": sum_list.weights.dtype.name,
        "dtype": job.x_dtype.name,
        "out_dtype": job.y_dtype.name,
        "input_range": job.input_range,
        "batch": job.batch,
        "threads": threads,
        "backend": plan.backend,
        "passes": plan.passes,
        "explanation": plan.explanation,
        "target": job.target.name,
    }
    members = {}
    assert sum_list.stage.is_linear, "`compile` makes no other kernel"
    for name, array in (
        {name: getattr(sum_list, name) for name in _GRAPH_ARRAYS} | sum_list.stage.arrays
    ).items():
        if array is not None:
            np.save(buffer := io.BytesIO(), narrowest(array))
            members[f"graph/{name}.npy"] = buffer.getvalue()
    manifest["checksum"] = _checksum(manifest, members)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in {_MANIFEST: json.dumps(manifest, indent=1).encode(), **members}.items():
            # A bare ZipInfo has a fixed date, so equal kernels give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


def unpacked(content: bytes) -> tuple[Plan, int]:
    """The plan for this machine, and the threads."""
    with as_damage("saved kernel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        manifest, members = _verified(archive)
        threads = whole_number("threads", manifest["threads"], 1, MAX_THREADS)
        return _plan(manifest, _sum_list(manifest, members)), threads


def _checksum(manifest: dict[str, Any], members: dict[str, bytes]) -> str:
    """Against accidents: an edit may well leave a valid kernel, but for another matrix."""
    digests = {name: hashlib.sha256(content).hexdigest() for name, content in members.items()}
    return hashlib.sha256(json.dumps([manifest, digests], sort_keys=True).encode()).hexdigest()


def _verified(archive: zipfile.ZipFile) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and the graph. The machine code in a file of version 1 is not even read."""
    check_size(sum(member.file_size for member in archive.infolist()))
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != _FORMAT:
        raise ValueError("unknown format")
    if whole_number("its version", manifest["version"], 1) > VERSION:
        raise CompileError(
            f"it has format version {manifest['version']} and this release reads up to {VERSION}; upgrade"
        )
    members = {name: archive.read(name) for name in archive.namelist() if name.startswith("graph/")}
    if manifest["version"] == 1:
        manifest["target"] = manifest["target"]["name"]
    elif manifest.pop("checksum") != _checksum(manifest, members):
        raise CompileError("it was edited or damaged after it was saved: its checksum does not match")
    return manifest, members


def _sum_list(manifest: dict[str, Any], members: dict[str, bytes]) -> SumList:
    arrays: dict[str, Array] = {
        Path(name).stem: read_npy(io.BytesIO(content), len(content)) for name, content in members.items()
    }
    return checked_sum_list(manifest["shape"], manifest["matrix_dtype"], manifest["weight_dtype"], **arrays)


def _plan(manifest: dict[str, Any], sum_list: SumList) -> Plan:
    """Holds the saved options to the rules of `compile`, and fits the graph to this machine."""
    name, passes, explanation = (manifest[key] for key in ("backend", "passes", "explanation"))
    if not all(isinstance(manifest[key], str) for key in ("passes", "explanation", "dtype", "out_dtype")):
        raise TypeError("a text field holds no text")
    if name not in BACKENDS:
        raise unknown("backend", name, BACKENDS)
    options = Options(
        target=_runnable(manifest["target"]),
        dtype=manifest["dtype"],
        out_dtype=manifest["out_dtype"],
        input_range=manifest.get("input_range"),
        backend=name,
        batch=manifest["batch"],
    )
    return replace(Prepared.of(Graph(sum_list), options).plan(name, explanation), passes=passes)


def _runnable(name: str) -> Target:
    return NAMED[name] if name in NAMED and not NAMED[name].missing_here() else find_target("host")
