"""`compile`: a matrix or a model to a function of this process."""

from __future__ import annotations  # so that help() shows numpy's types by their short names

from typing import overload

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.backends.targets import runnable_target
from cse_compiler.base.errors import whole_number
from cse_compiler.base.limits import MAX_THREADS
from cse_compiler.base.timing import time_in_turn
from cse_compiler.compiler.choice import Choice
from cse_compiler.compiler.kernel import Kernel
from cse_compiler.compiler.networks.entering import compiling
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
def compile(  # type: ignore[overload-overlap]  # a Model is an object too, but this one comes first
    T: Model,
    dtype: None = None,
    passes: str | None = None,
    backend: str = "auto",
    target: str = "host",
    batch: int = 1,
    threads: int = 1,
    seed: int = 0,
    *,
    input_range: tuple[int, int] | None = None,
    verify: bool = False,
    print_after: bool = False,
    after_each: AfterEach | None = None,
) -> Network: ...
@overload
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
) -> Kernel: ...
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
    """Compile a matrix or a network into a native function that Python calls.

    Args:
        T: The matrix, whose rows are outputs: array-like, scipy sparse or a `Graph`. Or a `Model`.
        dtype: The type of a matrix's x: float32, float64, int8, uint8, int16 or int32. By default it is T's
            float type; for an integer T, float32, or float64 if float32 would round an entry.
        passes: A pipeline, such as "fast" or "shift-add,best{depth=8}". By default the backend chooses,
            and a `Graph` stays as it is.
        backend: "auto", a backend such as "table", or one microkernel such as "table/bytes".
        target: "host", or a named target that this CPU can run, such as "x86-64-v3".
        batch: The number of vectors or samples to tune for. The result takes any number.
        threads: Threads that share the rows of a big matrix, or the vectors of a long batch. They spin for
            a few milliseconds after a call.
        seed: Of the searches. The same input, options and seed give the same code.
        out_dtype: The type of a matrix's y for an integer x: int64, or int32, which wraps. By default it
            is int32 where nothing can overflow that.
        tune: Choose a matrix's backend by timing, and not by estimates.
        input_range: The least and the most that x holds, as in (0, 15); of a network, every integer input.
            Integer code can then use narrower lanes. A call with an x outside it is refused.
        verify: Check the result of each pass, as `optimize` does.
        print_after: Print the result of each pass to stderr.
        after_each: Is called with the name, the result and the seconds of each pass.

    Returns:
        A `Kernel` for a matrix, and a `Network` for a `Model`.

    Raises:
        CompileError: If T or an option is not valid.

    Example:
        >>> import cse_compiler as cc
        >>> kernel = cc.compile([[1, 1, 0], [1, 1, -1]], dtype="int8")
        >>> kernel([1, 2, 4]).tolist()
        [3, -1]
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
        with compiling(T, options, tune) as model:
            return Network(NetworkSpec(model, options, threads))
    return kernel_of(Prepared.of(T, options), backend, threads, tune)._lean()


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
