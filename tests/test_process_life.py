"""Kernels and searches in processes that are starting, forking or ending."""

import os
import subprocess
import sys

import pytest
from support import run

THREADED = """
import atexit, os, threading, warnings
import numpy as np
import cse_compiler as cc

warnings.simplefilter("ignore", DeprecationWarning)  # of a fork with threads
T = np.random.default_rng(0).integers(-1, 2, (64, 64))
x = np.random.default_rng(1).integers(-9, 9, (64, 20_000)).astype(np.int16)
kernel = cc.compile(T, dtype="int16", backend="csr", batch=64, threads=2)

def check(when):
    print(when, np.array_equal(kernel(x), T.astype(float) @ x), flush=True)

def check_one_worker_starts():
    tasks = "/proc/self/task"
    if os.path.isdir(tasks):
        before = set(os.listdir(tasks))
        kernel(x), kernel(x)
        assert len(set(os.listdir(tasks)) - before) == 1

def late():
    threading.main_thread().join()
    check("late")

if %s:
    check_one_worker_starts()
    if os.fork() == 0:
        check_one_worker_starts()
        check("child")
        os._exit(0)
    os.wait()
atexit.register(check, "atexit")
threading.Thread(target=late).start()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize("warm", [False, True])
def test_threads_after_a_fork_and_after_the_main_thread(warm):
    printed = run(sys.executable, "-c", THREADED % warm)
    assert printed.splitlines() == ["child True"] * warm + ["late True", "atexit True"]


def test_an_edit_to_a_callee_in_another_file_is_compiled_and_announced(tmp_path):
    start = "from cse_compiler.passes.search.native import inner, native\n"
    (tmp_path / "caller.py").write_text(
        f"{start}from callee import number\n@native\ndef call(): return number()\nprint(call())"
    )
    for number, compiles in (1, True), (1, False), (22, True):
        (tmp_path / "callee.py").write_text(f"{start}@inner\ndef number(): return {number}")
        done = subprocess.run([sys.executable, tmp_path / "caller.py"], capture_output=True, text=True)
        assert (done.stdout, "Compiling" in done.stderr) == (f"{number}\n", compiles)
