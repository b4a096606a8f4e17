"""Runs the tasks of one call on several threads, all in native code.

Waking a sleeping core can take longer than a kernel runs, above all in a virtual machine. So a worker spins
for a few milliseconds after its task, in case another call follows, as BLAS libraries do.

The caller takes whatever no worker has claimed. A call is therefore right even if a worker wakes late, cannot
be started, or is busy with another caller's tasks.
"""

import ctypes
import os
import sys
from enum import IntEnum
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer, Value, call_named, llvm_type
from cse_compiler.backends.jit.loader import LoadedCode, process_symbol
from cse_compiler.backends.targets import find_target
from cse_compiler.base.limits import MAX_THREADS

_WORD = np.dtype(np.int64)
_SPINS, _SPINS_TO_YIELD = 150_000, 128
_CORE_SET_BYTES = 128


class _Team(IntEnum):
    UNCLAIMED = 0  # tasks 1 to this one wait for a thread
    TASK = 1
    ARGUMENT = 2
    CALLERS_CORE = 3
    UNFINISHED = 16  # away from the cache line on which idle workers spin
    BUSY = 32
    STARTED = 33
    BEDS = 48  # for each worker, the lock on which it sleeps; or 0 while it is awake


@cache
def team_routine() -> int:
    """The address of run(task, argument, count), which calls task(argument, n) for each n below count."""
    state, module = np.zeros(_Team.BEDS + MAX_THREADS, _WORD), ir.Module("team")
    help_out = _help_out(module, state.ctypes.data)
    _run(module, state.ctypes.data, help_out, _serve(module, state.ctypes.data, help_out))
    code = LoadedCode.of(module)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object((code, state)))  # workers outlive the interpreter
    os.register_at_fork(after_in_child=partial(state.fill, 0))  # threads do not survive a fork
    return code.address("run")


def _help_out(module: Any, state: int) -> Any:
    """Claims and runs tasks until none is left."""
    code = Function(module, "help_out", "", _WORD)
    team = code.pointer_at(state, _WORD)
    seen = code.variable(code.index(0))
    with code.until_zero(seen):
        number = seen.value = _read(team + _Team.UNCLAIMED)
        with code.when(number.differs(0)):
            claim = code.builder.cmpxchg(
                (team + _Team.UNCLAIMED).raw, number.raw, (number - 1).raw, "seq_cst"
            )
            with code.when(number.like(code.builder.extract_value(claim, 0)).equals(number)):
                code.call_address(team[_Team.TASK], team[_Team.ARGUMENT], number)
                _change("sub", team + _Team.UNFINISHED, code.index(1))
    return code.finish()


def _serve(module: Any, state: int, help_out: Any) -> Any:
    """A worker's life. Its argument is its bed."""
    code = Function(module, "serve", "p", _WORD)
    cores = code.stack(np.uint8, _CORE_SET_BYTES)
    team, lock = code.pointer_at(state, _WORD), code.call_address(process_symbol("PyThread_allocate_lock"))
    with code.when(lock.differs(0)), code.until_zero(code.variable(lock)):
        code.call_address(process_symbol("PyThread_acquire_lock"), lock, 1)  # only the first is free
        patience = code.variable(code.index(_SPINS))
        with code.until_zero(patience):
            with code.when(_read(team + _Team.UNCLAIMED).differs(0)):
                _leave_core(code, team[_Team.CALLERS_CORE], cores)
                code.call(help_out)
                patience.value = code.index(_SPINS)
            _pause(code, patience.value)
            patience.value -= 1
        _change("xchg", code.pointer_argument(0, _WORD), lock)
    return code.finish()


def _run(module: Any, state: int, help_out: Any, serve: Any) -> None:
    code = Function(module, "run", "ipi", _WORD)
    task, argument, count = code.index_argument(0), code.pointer_argument(1), code.index_argument(2)
    team, helpers = code.pointer_at(state, _WORD), count - 1
    with code.when(_change("xchg", team + _Team.BUSY, code.index(1)).differs(0)):
        with code.loop(0, count) as number:
            code.call_address(task, argument, number)
        code.builder.ret_void()
    team[_Team.TASK], team[_Team.ARGUMENT], team[_Team.UNFINISHED] = task, argument.address(), helpers
    team[_Team.CALLERS_CORE] = _current_core(code)
    _change("xchg", team + _Team.UNCLAIMED, helpers)
    with code.loop(team[_Team.STARTED], helpers) as worker:
        code.call_address(
            process_symbol("PyThread_start_new_thread"), code.pointer(serve), team + _Team.BEDS + worker
        )
        team[_Team.STARTED] = worker + 1
    with code.loop(0, helpers) as worker:
        lock = _change("xchg", team + _Team.BEDS + worker, code.index(0))
        with code.when(lock.differs(0)):
            code.call_address(process_symbol("PyThread_release_lock"), lock)
    code.call_address(task, argument, 0)  # always the same rows, which this core's cache may still hold
    code.call(help_out)
    unfinished, spins = code.variable(helpers), code.variable(code.index(0))
    with code.until_zero(unfinished):
        spins.value += 1
        _pause(code, spins.value)
        unfinished.value = _read(team + _Team.UNFINISHED)
    _change("xchg", team + _Team.BUSY, code.index(0))
    code.finish()


def _current_core(code: Function) -> Value:
    if sys.platform != "linux":
        return code.index(-1)
    return code.index(code.call_address(process_symbol("sched_getcpu")).to(np.int32))


def _leave_core(code: Function, core: Value, cores: Pointer) -> None:
    """Linux wakes a thread beside its waker, and may leave both there for a tenth of a second."""
    if sys.platform != "linux":
        return
    with code.when(_current_core(code).equals(core) & (core >= 0) & (core < 8 * _CORE_SET_BYTES)):
        failed = code.call_address(process_symbol("sched_getaffinity"), 0, _CORE_SET_BYTES, cores)
        with code.when(failed.to(np.int32).equals(0)):
            for _ in "without it", "as before":
                cores[core >> 3] = cores[core >> 3] ^ (code.index(1) << (core & 7)).to(np.uint8)
                code.call_address(process_symbol("sched_setaffinity"), 0, _CORE_SET_BYTES, cores)


def _read(word: Pointer) -> Value:
    return Value(word.builder, word.builder.load_atomic(word.raw, "acquire", 8, typ=llvm_type(_WORD)), _WORD)


def _change(operation: str, word: Pointer, operand: Value) -> Value:
    """Returns what the word held."""
    return operand.like(word.builder.atomic_rmw(operation, word.raw, operand.raw, "seq_cst"))


def _pause(code: Function, spins: Value) -> None:
    """Now and then it yields, since the thread that it waits for may need this very core."""
    if find_target("host").architecture == "x86_64":
        call_named(code.builder, "llvm.x86.sse2.pause", ir.VoidType(), [])
    with code.when((spins & (_SPINS_TO_YIELD - 1)).equals(0)):
        code.call_address(process_symbol("sched_yield"))
