"""Machine code for straight runs of integer additions, on which LLVM is slow and wasteful."""

from cse_compiler.backends.codegen.encoders.base import Encoder
from cse_compiler.backends.codegen.encoders.riscv import RiscV
from cse_compiler.backends.codegen.encoders.thumb import Thumb
from cse_compiler.backends.codegen.encoders.x86 import X86
from cse_compiler.backends.job import Job


def encoder_for(job: Job) -> Encoder | None:
    """A new encoder, if one serves the job's core and types."""
    target, word = job.target, job.sum_dtype.itemsize
    if job.is_float or target.vector_bytes or target.big_endian or job.x_dtype.itemsize > word:
        return None
    if target.architecture == "x86_64" and target.pointer_bytes == 8:
        return X86(word) if word >= 4 else None
    if target.hosted or target.becomes_c or word != 4 or not (core := target.core):
        return None
    if core.is_arm:
        return Thumb(core.has_sign_extension) if target.architecture.startswith("thumb") else None
    return RiscV(core.has_compressed, core.multiplies, many=not core.is_rve)
