"""Saved kernels: a zip of the graph and the options, from which the code is built again (docs/formats.md)."""

import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cse_compiler.backends.microkernels import BACKENDS, MICROKERNELS
from cse_compiler.backends.targets import NAMED, Target, find_target
from cse_compiler.base.archives import archived, check_checksum, manifest_of
from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.base.errors import unknown, whole_number
from cse_compiler.base.limits import MAX_THREADS
from cse_compiler.compiler import lowering
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.programs import MOST_PROGRAMS, ProgramRecord, Programs
from cse_compiler.compiler.selector import Selector
from cse_compiler.compiler.stage_check import STEPS, checked_stage
from cse_compiler.ir.forms import Form
from cse_compiler.ir.graph import Graph
from cse_compiler.ir.packed_matrix import PackedMatrix, checked_packed_matrix, codes_of
from cse_compiler.ir.sum_list_check import checked_sum_list
from cse_compiler.ir.table_matrix import TableMatrix
from cse_compiler.passes.group_columns import GroupColumns
from cse_compiler.readers.limits import as_damage
from cse_compiler.readers.stored.npy import read_npy

VERSION = 3
_FORMAT = "cse-compiler kernel"
_GRAPH_ARRAYS = ("starts", "sources", "weights", "tables")


def packed(programs: Programs) -> bytes:
    plan = programs.plan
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
        "threads": programs.threads,
        "backend": plan.backend,
        "passes": plan.passes,
        "explanation": plan.explanation,
        "target": job.target.name,
        "programs": [member.record._asdict() for member in programs.members],
    }
    arrays: dict[str, Array | None] = {**stage.arrays}
    if isinstance(source, TableMatrix):  # its weights take less room, and the pass is quick to run again
        width, digits, columns = source.width, source.digits.option, source.covered
        manifest["tables"] = {"width": width, "digits": digits, "columns": columns}
        is_big = source.rows * source.columns >= lowering.BIG_ENTRIES
        source = PackedMatrix.of(codes) if is_big and (codes := codes_of(source)) else source.flat()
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


def unpacked(content: bytes) -> Programs:
    """The programs for this machine."""
    with as_damage("saved kernel"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        manifest, members = _verified(archive)
        threads = whole_number("threads", manifest["threads"], 1, MAX_THREADS)
        return _programs(manifest, members, threads)


def _verified(archive: zipfile.ZipFile) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The manifest and the graph. The machine code in a file of version 1 is not even read."""
    manifest = manifest_of(archive, _FORMAT, VERSION)
    members = {name: archive.read(name) for name in archive.namelist() if name.startswith("graph/")}
    if manifest["version"] == 1:
        manifest["target"] = manifest["target"]["name"]
    else:
        check_checksum(manifest, members)
    return manifest, members


def _programs(manifest: dict[str, Any], members: dict[str, bytes], threads: int) -> Programs:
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
    records = [] if manifest["version"] == 1 else _saved_records(manifest, options)
    shape, dtype, weight_dtype = (manifest[key] for key in ("shape", "matrix_dtype", "weight_dtype"))
    steps = {step: arrays.pop(step) for step in STEPS if step in arrays}
    form: Form
    if "digits" in arrays:
        form = checked_packed_matrix(shape, dtype, weight_dtype, manifest["codes"], **arrays).unpacked()
    else:
        form = checked_sum_list(shape, dtype, weight_dtype, **arrays)
    stage = checked_stage(form.rows, options, steps, **manifest.get("stage", {}))
    start = Prepared.of(Graph(form), options, stage)

    ran, graph = re.findall(r"(?!none\b)\b[\w-]+(?:\{.*?\})?", passes), start
    if "tables" in manifest:
        sizes = {key: whole_number(key, size, 0) for key, size in manifest["tables"].items()}
        graph = start.after(str(GroupColumns(fixed=True, **sizes)))
    elif name == "table" and not start.profile.has_tables:
        # Up to version 2 such tables were in no graph, though the passes might name them.
        ran = [one for one in ran if not one.startswith(GroupColumns.name)]
        graph = start.with_job(may_regroup=True)
    first = _again(graph, records[0].microkernel if records else name)
    made = Programs(first, explanation, threads, records[0] if records else None)
    ran += first.prepared.manager.ran[len(graph.manager.ran) :]  # on this CPU, it may take more passes
    made.plan = replace(made.plan, passes=",".join(ran) or "none")
    if not records:
        made.extend(graph, first, name)
    for record in records[1:]:
        source = first.prepared if record.same_graph else start.after("flatten{keep-scales=true}")
        job = source.with_job(batch=record.batch, may_regroup=not record.same_graph)
        made.add(_again(job, record.microkernel), record)
    return made


def _again(prepared: Prepared, microkernel: str) -> Choice:
    """The same microkernel where this CPU and this release have it, and otherwise one of its backend."""
    if microkernel in MICROKERNELS and (selector := Selector(prepared, microkernel)).choices:
        return selector.fastest()
    return Selector(prepared, microkernel.partition("/")[0]).fastest()


def _saved_records(manifest: dict[str, Any], options: Options) -> list[ProgramRecord]:
    if manifest["version"] == 2:  # it named only backends
        manifest["programs"] = [{"microkernel": one.pop("backend"), **one} for one in manifest["programs"]]
    records = [ProgramRecord(**program) for program in manifest["programs"]]
    backends = [record.microkernel.partition("/")[0] for record in records]
    is_first = records and backends[0] == options.backend and records[0].batch == options.batch
    if not is_first or len(records) > MOST_PROGRAMS:
        raise ValueError("its programs do not fit its options")
    for record, backend in zip(records, backends, strict=True):
        for batch in record.batch, 1 if record.paced_at is None else record.paced_at:
            whole_number("batch", batch, 1)
        timed = all(1 <= cycles < 1e30 for cycles in (record.cycles, record.cycles_of_one))
        if backend not in BACKENDS or not isinstance(record.same_graph, bool) or not timed:
            raise ValueError("one of its programs is not valid")
    return records


def _runnable(name: str) -> Target:
    return NAMED[name] if name in NAMED and not NAMED[name].missing_here() else find_target("host")
