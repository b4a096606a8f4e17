"""Stores that pass the cache by, for a y too big to stay there. They save reading its lines first."""

from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import I32, Pointer, Value, call_named
from cse_compiler.backends.job import Job

LEAST_STRIDE = 256  # of y, so that drivers know which calls need no fence
_LEAST_BYTES = 2_000_000
_LINE = 64


def least_streamed_stride(rows: int, lanes: int, job: Job) -> int:
    """From which stride on y is streamed; 0 for never, as when the job's own batch is too small."""
    size = job.y_dtype.itemsize
    stride = max(LEAST_STRIDE, _LEAST_BYTES // (rows * size))
    suits = job.target.has_avx2 and lanes * size >= _LINE and not job.for_size
    return stride if suits and job.batch >= stride else 0


def can_stream(y: Pointer, stride: Value, least_stride: int) -> Value:
    """Only whole, aligned lines can."""
    misaligned = (y.address() | stride * y.dtype.itemsize) & (_LINE - 1)
    return misaligned.equals(0) & (stride >= least_stride)


def store_streaming(code: Function, at: Pointer, value: Value, allowed: Value) -> None:
    builder = code.builder
    with builder.if_else(allowed.raw) as (streaming, ordinary):
        with streaming:
            store = builder.store(value.raw, at.raw, align=_LINE)
            store.set_metadata("nontemporal", builder.module.add_metadata([ir.Constant(I32, 1)]))
        with ordinary:
            at[0] = value


def fence(code: Function, y_stride: Value) -> None:
    """After the last tile, on x86: another thread must see y before any later store."""
    with code.when(y_stride >= LEAST_STRIDE):
        call_named(code.builder, "llvm.x86.sse.sfence", ir.VoidType(), [])
