"""`emit`: a matrix or a model to an object file, C source or Verilog."""

from __future__ import annotations  # so that help() shows numpy's types by their short names

from typing import Any

from numpy.typing import DTypeLike

from cse_compiler.backends.c_source.source import CFiles, is_c_file
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.backends.objects.header import check_name
from cse_compiler.backends.objects.object_code import ObjectCode, output_kind
from cse_compiler.backends.targets import find_target
from cse_compiler.backends.verilog.code import VerilogFiles, is_verilog
from cse_compiler.base.errors import CompileError, option
from cse_compiler.base.files import PathLike
from cse_compiler.compiler.c_source import c_source, network_source
from cse_compiler.compiler.fitting import fitted
from cse_compiler.compiler.networks.entering import compiling
from cse_compiler.compiler.networks.fitting import network_code
from cse_compiler.compiler.options import Options, limits_in_bytes
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.model.graph import Model
from cse_compiler.passes.manager import AfterEach, Watch

_Code = ObjectCode | NetworkCode | CFiles | VerilogFiles


def emit(
    T: object,
    path: PathLike | None = None,
    *,
    name: str = "kernel",
    dtype: DTypeLike | None = None,
    out_dtype: DTypeLike | None = None,
    passes: str | None = None,
    backend: str = "auto",
    target: str = "host",
    batch: int = 1,
    smallest: bool = False,
    max_flash: int | str | None = None,
    max_ram: int | str | None = None,
    seed: int = 0,
    input_range: tuple[float, float] | None = None,
    verify: bool = False,
    print_after: bool = False,
    after_each: AfterEach | None = None,
    pipeline: int = 0,
    test_bench: bool = False,
) -> Any:
    """Compile a matrix or a network for another program or machine. No C compiler is needed.

    Args:
        T: The matrix, whose rows are outputs: array-like, scipy sparse or a `Graph`. Or a `Model`.
        path: The file to write. The suffix picks an object (.o), assembly (.s), LLVM IR (.ll) or C99 (.c),
            each with a header beside it, or Verilog (.v). Without it, the object stays in memory.
        name: Of the C function or the Verilog module.
        target: "host", a core such as "cortex-m4", a part such as "stm32l4r5", or an LLVM triple.
        batch: Above 1, a matrix also gets the function NAME_batch, tuned for that many vectors.
        smallest: Take the code with the fewest bytes, and not the fastest.
        max_flash: The most bytes of code and constants, as a number or as text such as "60k" or "1M".
        max_ram: The same for scratch and stack.
        pipeline: In Verilog, the levels of adders between two registers; 0 for no registers.
        test_bench: With Verilog, also write a test bench that prints PASS or FAIL.
        dtype, out_dtype, passes, backend, seed, input_range, verify, print_after, after_each: As for
            `compile`, but emitted code does not check that x is within `input_range`.

    Returns:
        What the suffix asks for. An `ObjectCode` has the `object`, `assembly` and `header`, and the bytes of
        each kind; that of a network has its `layers` and estimated `cycles` too. C has its `source`, and
        Verilog its `text`, `latency` and `adders`.

    Raises:
        CompileError: If T or an option is not valid, or if nothing fits the limits. It then gives the least
            limit that would do.

    Example:
        >>> import cse_compiler as cc
        >>> code = cc.emit([[1, 1, 0], [1, 1, -1]], name="layer", dtype="int8", target="cortex-m0")
        >>> "void layer(const int8_t *x, int32_t *y);" in code.header
        True
    """
    options = Options(
        target=find_target(target),
        dtype=dtype,
        out_dtype=out_dtype,
        input_range=input_range,
        passes=passes,
        backend=backend,
        batch=batch,
        seed=seed,
        smallest=smallest,
        watch=Watch(verify, print_after, after_each),
        **limits_in_bytes(max_flash, max_ram),
    )
    if not isinstance(T, Model):
        return _emitted(T, path, options, name, pipeline, test_bench)
    with compiling(T, options) as model:
        return _emitted(model, path, options, name, pipeline, test_bench)


def _emitted(
    T: object, path: PathLike | None, options: Options, name: str, pipeline: int, test_bench: bool
) -> _Code:
    if path is not None and is_verilog(path):
        return _emit_verilog(T, path, options, name, pipeline, test_bench)
    if pipeline or test_bench:
        flag = option("pipeline" if pipeline else "test_bench").rstrip("=")
        raise CompileError(f"{flag} is for Verilog; name an output that ends in .v")
    check_name(name)
    if path is not None and not is_c_file(path):
        output_kind(path)
    code: ObjectCode | NetworkCode | CFiles
    if isinstance(T, Model):
        if options.batch != 1:
            raise CompileError(
                f"a model's object takes one sample a call; leave out {option('batch', options.batch)}"
            )
        code = (network_source if is_c_file(path) else network_code)(T, options, name)
    elif is_c_file(path):
        code = c_source(T, options, name)
    else:
        code = fitted(Prepared.of(T, options), options, name)
    if path is not None:
        code.save(path)
    return code


def _emit_verilog(
    T: object, path: PathLike, options: Options, name: str, pipeline: int, test_bench: bool
) -> VerilogFiles:
    from cse_compiler.compiler.hardware import verilog_code  # it loads numba and SciPy's solvers
    from cse_compiler.compiler.hardware_network import verilog_network

    plain = Options(target=find_target("host"))
    for keyword in "out_dtype", "backend", "target", "batch", "smallest", "max_flash", "max_ram":
        given, default = getattr(options, keyword), getattr(plain, keyword)
        if given is not None and (default is None or given != default):
            raise CompileError(f"{option(keyword).rstrip('=')} does not apply to Verilog")
    code: VerilogFiles
    if isinstance(T, Model):
        code = verilog_network(T, options, name, pipeline)
    else:
        code = verilog_code(T, options, name, pipeline)
    code.save(path, test_bench)
    return code
