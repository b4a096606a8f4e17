"""Compiles and times kernels for `regression.py`, with the cse_compiler of the folder that it starts in."""

import os
import pickle
import sys
import time

import numpy as np


def main():
    sys.path[0] = os.getcwd()
    import cse_compiler as cc

    while request := pickle.load(sys.stdin.buffer):
        if request[0] == "compile":
            _, matrix, given, options = request
            kernel = cc.compile(matrix, **options)
            x, y = (_aligned(array) for array in (given, kernel(given)))
            answer = kernel.backend, kernel(x, y)
        else:
            kernel(x, y)
            calls, began = 0, time.perf_counter()
            while (seconds := time.perf_counter() - began) < request[1]:
                for _ in range(calls + 1):
                    kernel(x, y)
                calls += calls + 1
            answer = seconds / calls
        pickle.dump(answer, sys.stdout.buffer)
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
