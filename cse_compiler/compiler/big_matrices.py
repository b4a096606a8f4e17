"""Compiles a big matrix of small codes without a graph, which would take some 100 bytes a non-zero."""

import contextlib
import ctypes
import gc
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from cse_compiler.backends.job import Job
from cse_compiler.backends.plan import Plan
from cse_compiler.backends.sample import Sample
from cse_compiler.backends.shapes import BACKENDS
from cse_compiler.base.arrays import is_whole
from cse_compiler.base.errors import CompileError
from cse_compiler.base.limits import Extent, check_memory, check_shape
from cse_compiler.compiler.choice import Ranking
from cse_compiler.compiler.further_programs import GraphMaker
from cse_compiler.compiler.number_rules import hides_rounding, representable
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared, job_for
from cse_compiler.compiler.repertoire import Emit, Offer, Repertoire
from cse_compiler.compiler.sampling import Samples
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks
from cse_compiler.ir.factoring import factored, row_sizes, sliceable
from cse_compiler.ir.graph import Graph, extent_of, sum_list_of
from cse_compiler.ir.matrix import Matrix, as_matrix
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.packed_matrix import PackedMatrix
from cse_compiler.ir.sum_list import SumList
from cse_compiler.passes.manager import PassManager, Watch

LEAST_ENTRIES = 2**22
_LEAST_DENSITY = 0.03  # below this, the graph is hardly bigger than the codes
_HUGE_GRAPH, _WORTH_A_HUGE_GRAPH = 2**23, 2  # terms; and how much faster its program must be
_RANKED = ("table", "dense", "loop", "csr")


def compile_big(source: object, options: Options, threads: int) -> Repertoire | None:
    """None for whatever is better served by a graph, or needs one."""
    names = [name for name in _RANKED if options.backend in ("auto", name)]
    if options.passes is not None or options.watch != Watch() or not names or not options.target.vector_bytes:
        return None
    if np.prod(getattr(source, "shape", 0), dtype=float) < LEAST_ENTRIES or not (
        coded := _coded(source, options)
    ):
        return None
    made = _chosen(*coded, names, threads)
    del coded
    _return_memory()
    return made


def load_big(
    packed: PackedMatrix, options: Options, offers: list[Offer], explanation: str, threads: int, passes: str
) -> Repertoire:
    matrix = packed.unpacked()
    if (job := _job(matrix, options)) is None:
        raise CompileError("its matrix is damaged: its scales do not fit its types")
    if any(BACKENDS[offer.backend].refusal(_extent(matrix), False) for offer in offers):
        raise CompileError("its matrix is too big for its backend")
    plan = Plan(
        packed, job, options.backend, passes, explanation, partial(_graph, packed, options.backend, job)
    )
    made = Repertoire(plan, threads)
    if not made.add(offers[0], _emitter(matrix, job, offers[0])):  # on this CPU it takes a graph
        prepared = Prepared.of(matrix.entries().astype(matrix.dtype), options)
        return GraphMaker(prepared, prepared.plan(options.backend, explanation), threads).repertoire(
            options.backend
        )
    for offer in offers[1:]:
        made.add(offer, _emitter(matrix, job, offer))
    _check(made, matrix)
    del matrix
    _return_memory()
    return made


def _coded(source: object, options: Options) -> tuple[CodeMatrix, Job] | None:
    if (given := sliceable(source)) is None:
        return None
    rows, columns = given.shape
    check_shape(given.shape)
    if (
        given.nnz if scipy.sparse.issparse(given) else np.count_nonzero(given)
    ) < _LEAST_DENSITY * rows * columns:
        return None
    if options.backend != "auto" and BACKENDS[options.backend].refusal(extent_of(given), False):
        return None  # the usual pipeline says so, before any memory is taken
    check_memory(rows, columns, 0, as_codes=True)
    x_dtype = job_for(Matrix(as_matrix([[1]]).csr, given.dtype), OutputStage(), options).x_dtype
    matrix = factored(given, hides_rounding(given.dtype, x_dtype))
    return (matrix, job) if matrix and (job := _job(matrix, options)) else None


def _job(matrix: CodeMatrix, options: Options) -> Job | None:
    """By the usual rules, from thin matrices with the same extremes. None if the scales do not fit."""
    scale = np.ones(matrix.rows) if matrix.stage.scale is None else matrix.stage.scale
    wide = np.float64 if matrix.dtype.kind == "f" else np.int64
    largest = row_sizes(matrix.codes) * scale.astype(np.float64)
    if not largest.max() < (np.inf if matrix.dtype.kind == "f" else 2**24):
        return None
    job = job_for(Matrix(as_matrix(largest.astype(wide)[:, None]).csr, matrix.dtype), OutputStage(), options)
    if job.is_float:
        return job if representable(scale, job.sum_dtype) else None
    if not is_whole(scale) or largest.max() >= 2**24:
        return None
    gains = np.empty((matrix.rows, 2), np.int64)
    for rows in row_blocks(matrix.rows, matrix.columns):
        for side, clip in enumerate((np.maximum, np.minimum)):
            gains[rows, side] = clip(matrix.codes[rows], 0).sum(axis=1, dtype=np.int64)
    return job_for(as_matrix(gains * scale.astype(np.int64)[:, None]), OutputStage(), options)


def _chosen(matrix: CodeMatrix, job: Job, names: list[str], threads: int) -> Repertoire | None:
    samples, extent = Samples(matrix), _extent(matrix)
    ones = {
        name: samples.cycles(name, replace(job, batch=1))
        for name in names
        if not BACKENDS[name].refusal(extent, False)
    }

    def offers(batch: int) -> Iterator[tuple[Offer, Emit]]:
        hinted = replace(job, batch=batch)
        made = [
            Offer(name, batch, one if batch == 1 else samples.cycles(name, hinted), one)
            for name, one in ones.items()
        ]
        return ((offer, _emitter(matrix, job, offer)) for offer in sorted(made, key=lambda one: one.cycles))

    packed, ranked = PackedMatrix.of(matrix), list(offers(job.batch))
    left_out = {"unrolled": "too slow to compile for this matrix"}
    for number, (offer, emit) in enumerate(ranked):
        name = offer.backend
        if offer.cycles > ranked[0][0].cycles * (_WORTH_A_HUGE_GRAPH if extent.terms > _HUGE_GRAPH else 1):
            break
        ranking = Ranking({one.backend: one.cycles for one, _ in ranked[number:]}, left_out)
        explanation = (
            ranking.explain("estimated cycles a call") if len(names) > 1 else f"{name} was asked for"
        )
        steps = ["factor-scales"] * (matrix.stage.scale is not None) + _passes(samples.wide, name, job)
        plan = Plan(
            packed, job, name, ",".join(steps) or "none", explanation, partial(_graph, packed, name, job)
        )
        if (made := Repertoire(plan, threads)).add(offer, emit):
            made.extend(offers)
            _check(made, matrix)
            return made
        left_out[name] = "its graph would take too much time and memory"
    return None


def _extent(matrix: CodeMatrix) -> Extent:
    return Extent(matrix.rows, matrix.columns, int(np.count_nonzero(matrix.codes)), matrix.columns)


def _emitter(matrix: CodeMatrix, job: Job, offer: Offer) -> Emit:
    emit, hinted = BACKENDS[offer.backend].emit_codes, replace(job, batch=offer.batch)
    return lambda rows: emit(matrix if rows is None else matrix.of_rows(rows), hinted)


def _passes(sample: Sample, backend: str, job: Job) -> list[str]:
    passes = BACKENDS[backend].passes(sample.profile, sample.job(job))
    return [] if passes in ("none", "flatten{keep-scales=true}") else [passes]


def _graph(packed: PackedMatrix, backend: str, job: Job) -> SumList:
    matrix = packed.unpacked()
    check_memory(*_extent(matrix)[:3])
    passes = ",".join(_passes(Sample(matrix), backend, job)) or "none"
    return sum_list_of(PassManager.start(Graph(matrix.sum_list()), 0, Watch()).run(passes).graph)


def _check(made: Repertoire, matrix: CodeMatrix) -> None:
    """Stands in for the proof: each program runs on random whole numbers, and numpy multiplies the codes."""
    job, scale = made.plan.job, 1 if matrix.stage.scale is None else matrix.stage.scale
    low, high = (-7, 7) if job.is_float else job.x_range
    x = np.random.default_rng(0).integers(low, high, (2, matrix.columns), endpoint=True)
    sums = np.stack([np.einsum("ij,j->i", matrix.codes, vector) for vector in x])
    slack = 0.0
    with np.errstate(over="ignore"):
        if job.is_float:
            expected = sums.astype(job.sum_dtype) * np.asarray(scale, job.sum_dtype)
            mass, eps = high * matrix.span.magnitude * matrix.columns, float(np.finfo(job.sum_dtype).eps)
            slack = mass * eps * (mass * eps > 1)  # below that, every partial sum is exact
        else:
            expected = (sums * np.asarray(scale, np.int64)).astype(job.y_dtype)
    for offer, runner in made.members:
        which = np.arange(runner.pace.width + 1) % 2
        y = made.run_alone(runner, x.astype(job.x_dtype.name)[which].T).T
        if not (
            np.array_equal(y, expected[which])
            or (slack and np.all(np.abs(y - expected[which]) <= slack * scale))
        ):
            raise CompileError(f"backend {offer.backend} disagrees with numpy on a random input")


def _return_memory() -> None:
    """glibc would keep the blocks that packing used, and they are larger than the kernel."""
    gc.collect()
    with contextlib.suppress(AttributeError):
        ctypes.pythonapi.malloc_trim(0)
