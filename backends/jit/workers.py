"""Runs the shares of one call on several threads.

Waking a sleeping core can take longer than a kernel runs, above all in a virtual machine. So a worker spins
for a few milliseconds after its share, in case another call follows, as BLAS libraries do.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import cache, partial
from queue import SimpleQueue
from threading import Thread

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Value, call_named, llvm_type
from cse_compiler.backends.jit.loader import LoadedCode
from cse_compiler.backends.targets import find_target

_SPINS = 300_000


def run_together(shares: Sequence[Callable[[], None]], threads: int) -> None:
    team = None if sys.is_finalizing() else _team(os.getpid(), threads)
    if team and team.has_workers:
        team.run(shares)
    else:
        for share in shares:
            share()


class _Team:
    """Its workers are daemons: a ThreadPoolExecutor refuses work once the main thread has returned."""

    def __init__(self, threads: int) -> None:
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._calls = ctypes.c_int64(0)
        self._code = LoadedCode.of(_spin_module())
        self._spin_while = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            self._code.address("spin_while")
        )
        self.has_workers = False
        with suppress(RuntimeError):  # the system has no more threads, or Python is exiting
            for number in range(threads - 1):
                Thread(target=self._serve, name=f"csec_{number}", daemon=True).start()
                self.has_workers = True

    def run(self, shares: Sequence[Callable[[], None]]) -> None:
        finished = [ctypes.c_int64(0) for _ in shares[1:]]
        futures: list[Future[None]] = [Future() for _ in shares[1:]]
        for share, flag, future in zip(shares[1:], finished, futures, strict=True):
            self._tasks.put(partial(self._work, share, flag, future))
        call = self._calls.value + 1
        for _ in futures:
            self._tasks.put(partial(self._linger, call))
        self._calls.value = call
        shares[0]()
        for share, flag, future in zip(shares[1:], finished, futures, strict=True):
            if future.cancel():  # its worker has not even started
                share()
            else:
                self._spin_while(ctypes.byref(flag), 0)
                future.result()

    def _serve(self) -> None:
        while True:
            self._tasks.get()()

    def _work(self, share: Callable[[], None], finished: ctypes.c_int64, future: Future[None]) -> None:
        if not future.set_running_or_notify_cancel():
            return
        try:
            share()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(None)
        finished.value = 1

    def _linger(self, call: int) -> None:
        self._spin_while(ctypes.byref(self._calls), call)


@cache
def _team(process: int, threads: int) -> _Team:
    """One for each process, since threads do not survive a fork."""
    return _Team(threads)


def _spin_module() -> object:
    """spin_while(word, value) returns when the word changes, or after a few milliseconds."""
    module, host, word = ir.Module("spin"), find_target("host"), np.dtype(np.int64)
    code = Function(module, "spin_while", "pi", word)
    with code.loop(0, _SPINS):
        now = code.builder.load_atomic(code.raw.args[0], "acquire", 8, typ=llvm_type(word))
        with code.when(Value(code.builder, now, word).differs(code.index_argument(1))):
            code.builder.ret_void()
        if host.architecture == "x86_64":
            call_named(code.builder, "llvm.x86.sse2.pause", ir.VoidType(), [])
    code.finish()
    return module
