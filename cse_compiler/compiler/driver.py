"""`compile` and `emit`."""

from typing import Any, overload

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.backends.c_source.source import CFiles, is_c_file
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.backends.objects.header import check_name
from cse_compiler.backends.objects.object_code import ObjectCode, output_kind
from cse_compiler.backends.targets import find_target, runnable_target
from cse_compiler.backends.verilog.code import VerilogFiles, is_verilog
from cse_compiler.base.errors import CompileError, option, whole_number
from cse_compiler.base.files import PathLike
from cse_compiler.base.limits import MAX_THREADS
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.c_source import c_source, network_source
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.fitting import fitted
from cse_compiler.compiler.kernel import Kernel
from cse_compiler.compiler.networks.fitting import network_code
from cse_compiler.compiler.networks.network import Network
from cse_compiler.compiler.networks.saved_network import NetworkSpec
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import Prepared
from cse_compiler.compiler.programs import Programs
from cse_compiler.compiler.selector import Selector, explanation
from cse_compiler.model.graph import Model
from cse_compiler.passes.manager import AfterEach, Watch

_WORTH_TIMING = 6  # `tune` skips backends that are estimated this many times slower than the best


@overload
def compile(T: Model, *arguments: Any, **keywords: Any) -> Network: ...
@overload
def compile(T: object, *arguments: Any, **keywords: Any) -> Kernel: ...
def compile(
    T: object,
    dtype: DTypeLike | None = None,
    passes: str | None = None,
    backend: str = "auto",
    target: str = "host",
    batch: int = 1,
    threads: int = 1,
    seed: int = 0,
    *,
    out_dtype: DTypeLike | None = None,
    tune: bool = False,
    input_range: tuple[float, float] | None = None,
    verify: bool = False,
    print_after: bool = False,
    after_each: AfterEach | None = None,
) -> Kernel | Network:
    """Compile a matrix (array-like or scipy sparse), a Graph or a Model into a function of this process.

    `dtype` is the type of x, `input_range` its least and most value, and `batch` the B to favour. With
    `tune`, `auto` times its candidates. The last three watch every pass, as they do in `optimize`.
    """
    machine = runnable_target(target)
    threads = whole_number("threads", threads, 1, MAX_THREADS)
    options = Options(
        target=machine,
        dtype=dtype,
        out_dtype=out_dtype,
        input_range=input_range,
        passes=passes,
        backend=backend,
        batch=batch,
        seed=seed,
        watch=Watch(verify, print_after, after_each),
    )
    if isinstance(T, Model):
        _refuse_for_models(dtype=dtype, out_dtype=out_dtype, input_range=input_range, tune=tune or None)
        return Network(NetworkSpec(T, options, threads))
    return kernel_of(Prepared.of(T, options), backend, threads, tune)._lean()


@overload
def emit(T: Model, *arguments: Any, **keywords: Any) -> NetworkCode: ...
@overload
def emit(T: object, *arguments: Any, **keywords: Any) -> Any: ...  # the suffix decides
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
    max_flash: int | None = None,
    max_ram: int | None = None,
    seed: int = 0,
    input_range: tuple[float, float] | None = None,
    verify: bool = False,
    print_after: bool = False,
    after_each: AfterEach | None = None,
    pipeline: int = 0,
    test_bench: bool = False,
) -> ObjectCode | NetworkCode | CFiles | VerilogFiles:
    """Compile for linking into a C program, for any target. With `path`, also write the files.

    `max_flash` bounds the bytes of code and constants, and `max_ram` those of scratch and stack.
    With `smallest`, the code with the fewest bytes is taken, and not the fastest.
    A path that ends in .v gets Verilog, with registers after every `pipeline` levels of adders.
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
        max_flash=max_flash,
        max_ram=max_ram,
        watch=Watch(verify, print_after, after_each),
    )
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
        _refuse_for_models(dtype=dtype, out_dtype=out_dtype, input_range=input_range)
        if batch != 1:
            raise CompileError(
                f"a model's object takes one sample a call; leave out {option('batch', batch)}"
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
        _refuse_for_models(dtype=options.dtype, input_range=options.input_range)
        code = verilog_network(T, options, name, pipeline)
    else:
        code = verilog_code(T, options, name, pipeline)
    code.save(path, test_bench)
    return code


def kernel_of(prepared: Prepared, backend: str, threads: int = 1, tune: bool = False) -> Kernel:
    selector = Selector(prepared, backend)
    if tune and backend == "auto":
        first, reason = _fastest_measured(selector, threads)
    else:
        reason = selector.explain(first := selector.fastest())
    first.prepared.show_passes()
    programs = Programs(first, reason, threads)
    programs.extend(prepared, first, backend)
    return Kernel(programs)


def _refuse_for_models(**keywords: object) -> None:
    for keyword, value in keywords.items():
        if value is not None:
            raise CompileError(f"{option(keyword).rstrip('=')} is for a matrix; leave it out for a model")


def _fastest_measured(selector: Selector, threads: int) -> tuple[Choice, str]:
    """Times the best candidate of each backend."""
    prepared, job, bound = selector.prepared, selector.prepared.job, _WORTH_TIMING * selector.least_rank()
    near = dict.fromkeys(one.microkernel.backend for one in selector.choices if one.rank <= bound)
    far = dict.fromkeys(
        (one.microkernel.backend for one in selector.choices if one.microkernel.backend not in near),
        "estimated far behind",
    )
    best = {name: Selector(prepared, name).fastest() for name in near}
    x = np.full(
        (prepared.profile.columns, job.batch), job.input_range[1] if job.input_range else 1, job.x_dtype
    )
    seconds = time_in_turn({name: (Kernel(Programs(one, "", threads)), x) for name, one in best.items()})
    costs = {name: 1e9 * seconds[name] for name in sorted(seconds, key=seconds.__getitem__)}
    return best[next(iter(costs))], explanation("measured nanoseconds a call", costs, selector.left_out | far)
