"""Saved kernels: a zip of the graph and the options, from which the code is built again (docs/formats.md)."""

import io
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.backends.targets import NAMED, Target, find_target
from cse_compiler.base.archives import archived, check_checksum, manifest_of
from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.base.errors import unknown, whole_number
from cse_compiler.base.limits import MAX_THREADS
from cse_compiler.compiler.big_matrices import load_big
from cse_compiler.compiler.further_programs import GraphMaker
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.repertoire import MOST_PROGRAMS, Offer, Repertoire
from cse_compiler.compiler.stage_check import STEPS, checked_stage
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.packed_matrix import PackedMatrix, checked_packed_matrix
from cse_compiler.ir.sum_list_check import checked_sum_list
from cse_compiler.readers.limits import as_damage
from cse_compiler.readers.stored.npy import read_npy

VERSION = 2
_FORMAT = "cse-compiler kernel"
_GRAPH_ARRAYS = ("starts", "sources", "weights", "tables")


def packed(repertoire: Repertoire, threads: int) -> bytes:
    plan = repertoire.plan
    job, source, stage = plan.job, plan.source, plan.source.stage
    manifest: dict[str, Any] = {
        "format": _FORMAT,
        "version": VERSION,
        "shape": (source.rows, source.columns),
        "matrix_dtype": source.dtype.name,
        "weight_dtype": "float64" if source.dtype.kind == "f" else "int64",
        "dtype": job.x_dtype.name,
        "out_dtype": job.sum_dtype.name,
        "input_range": job.input_range,
        "batch": job.batch,
        "threads": threads,
        "backend": plan.backend,
        "passes": plan.passes,
        "explanation": plan.explanation,
        "target": job.target.name,
        "programs": [member.offer._asdict() for member in repertoire.members],
    }
    arrays: dict[str, Array | None] = {**stage.arrays}
    if isinstance(source, PackedMatrix):
        manifest["codes"], arrays["digits"] = source.span, source.digits
    else:
        arrays |= {name: getattr(source, name) for name in _GRAPH_ARRAYS}
    if not stage.is_linear:
        manifest["stage"] = {
            "dtype": None if stage.dtype is None else stage.dtype.name,
            "rounds_twice": stage.rounds_twice,
        }
    members = {}
    for name, array in arrays.items():
        if array is not None:
            np.save(buffer := io.BytesIO(), array if name in ("digits", *STEPS) else narrowest(array))
            members[f"graph/{name}.npy"] = buffer.getvalue()
    return archived(manifest, members)


def unpacked(content: bytes) -> tuple[Repertoire, int]:
    """The programs for this machine, and the threads."""
    with as_damage("saved kernel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        manifest, members = _verified(archive)
        threads = whole_number("threads", manifest["threads"], 1, MAX_THREADS)
        return _repertoire(manifest, members, threads), threads


def _verified(archive: zipfile.ZipFile) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and the graph. The machine code in a file of version 1 is not even read."""
    manifest = manifest_of(archive, _FORMAT, VERSION)
    members = {name: archive.read(name) for name in archive.namelist() if name.startswith("graph/")}
    if manifest["version"] == 1:
        manifest["target"] = manifest["target"]["name"]
    else:
        check_checksum(manifest, members)
    return manifest, members


def _repertoire(manifest: dict[str, Any], members: dict[str, bytes], threads: int) -> Repertoire:
    """Holds the saved options to the rules of `compile`, and fits the programs to this machine."""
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
    arrays = {
        Path(path).stem: read_npy(io.BytesIO(content), len(content)) for path, content in members.items()
    }
    members.clear()
    offers = None if manifest["version"] == 1 else _saved_offers(manifest["programs"], options)
    shape, dtype, weight_dtype = (manifest[key] for key in ("shape", "matrix_dtype", "weight_dtype"))
    if "digits" in arrays and offers:
        matrix = checked_packed_matrix(shape, dtype, weight_dtype, manifest["codes"], **arrays)
        return load_big(matrix, options, offers, explanation, threads, passes)
    steps = {step: arrays.pop(step) for step in STEPS if step in arrays}
    sum_list = checked_sum_list(shape, dtype, weight_dtype, **arrays)
    stage = checked_stage(sum_list.rows, options, steps, **manifest.get("stage", {}))
    prepared = Prepared.of(Graph(sum_list), options, stage)
    maker = GraphMaker(prepared, replace(prepared.plan(name, explanation), passes=passes), threads)
    return maker.repertoire(name) if offers is None else maker.rebuilt(offers, options)


def _saved_offers(programs: list[dict[str, Any]], options: Options) -> list[Offer]:
    offers = [Offer(**program) for program in programs]
    if not 1 <= len(offers) <= MOST_PROGRAMS or offers[0][:2] != (options.backend, options.batch):
        raise ValueError("its programs do not fit its options")
    for offer in offers:
        for batch in offer.batch, 1 if offer.paced_at is None else offer.paced_at:
            whole_number("batch", batch, 1)
        timed = all(1 <= cycles < 1e30 for cycles in (offer.cycles, offer.cycles_of_one))
        if offer.backend not in BACKENDS or not isinstance(offer.same_graph, bool) or not timed:
            raise ValueError("one of its programs is not valid")
    return offers


def _runnable(name: str) -> Target:
    return NAMED[name] if name in NAMED and not NAMED[name].missing_here() else find_target("host")
