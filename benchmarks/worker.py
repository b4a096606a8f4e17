"""Compiles and measures for `regression.py`, with the cse_compiler of the folder that it starts in."""

import os
import pickle
import sys
import tempfile
import time
import warnings

import numpy as np


class Requests:
    def __init__(self, cc):
        self.cc = cc

    def compile(self, matrix, given, options):
        self.kernel = self.cc.compile(matrix, **options)
        self.x, self.y = (_aligned(array) for array in (given, self.kernel(given)))
        return self.kernel(self.x, self.y)

    def time(self, burst):
        kernel, x, y = self.kernel, self.x, self.y
        kernel(x, y)
        calls, began = 0, time.perf_counter()
        while (seconds := time.perf_counter() - began) < burst:
            for _ in range(calls + 1):
                kernel(x, y)
            calls += calls + 1
        return seconds / calls

    def emit(self, source, options):
        """Of a matrix, or a model's file. None if it does not fit."""
        source = self.cc.load_model(source) if isinstance(source, os.PathLike) else source
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.cc.emit(source, **options).object
        except self.cc.CompileError as error:
            if "the least that would do" not in str(error):
                raise
            return None

    def adders(self, matrix, passes):
        return self.cc.optimize(matrix, passes).stats().adders

    def verilog_adders(self, matrix):
        with tempfile.TemporaryDirectory() as folder:
            return self.cc.emit(matrix, f"{folder}/kernel.v", passes="shift-add,fast").adders


def main():
    sys.path[0] = os.getcwd()
    import cse_compiler as cc

    requests = Requests(cc)
    while request := pickle.load(sys.stdin.buffer):
        name, *arguments = request
        pickle.dump(getattr(requests, name)(*arguments), sys.stdout.buffer)
        sys.stdout.flush()


def _aligned(array):
    room = np.empty(array.nbytes + 64, np.uint8)
    order = "F" if np.isfortran(array) else "C"
    placed = (
        room[-room.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape, order=order)
    )
    placed[...] = array
    return placed


if __name__ == "__main__":
    main()
