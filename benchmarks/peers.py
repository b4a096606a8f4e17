"""The libraries that people would call instead. Each yields a run(x) for each variant, or raises Absent."""

import ctypes
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse


class Absent(Exception):
    pass


def aligned(array):
    room = np.empty(array.nbytes + 64, np.uint8)
    placed = room[-room.ctypes.data % 64 :][: array.nbytes].view(array.dtype).reshape(array.shape)
    placed[...] = array
    return placed


def _result(matrix, x):
    return aligned(np.zeros((matrix.shape[0], *x.shape[1:]), x.dtype))


def numpy_peer(matrix, x):
    """Both memory orders of T, since either can be the faster."""
    y = _result(matrix, x)
    for dense in aligned(matrix.astype(x.dtype)), aligned(matrix.T.astype(x.dtype)).T:
        yield lambda x, dense=dense: np.matmul(dense, x, out=y)


def scipy_peer(matrix, x):
    yield scipy.sparse.csr_array(matrix.astype(x.dtype)).__matmul__


@cache
def c_library(source, *flags):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "library.so"
        command = [
            "cc",
            "-O2",
            "-march=native",
            "-shared",
            "-fPIC",
            Path(__file__).with_name(source),
            "-o",
            library,
            *flags,
        ]
        try:
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise Absent from error
        return ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


class _MatrixDescription(ctypes.Structure):
    _fields_ = (("type", ctypes.c_int), ("mode", ctypes.c_int), ("diagonal", ctypes.c_int))


@cache
def _mkl():
    found = sorted(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))
    if not found:
        raise Absent
    c_library("mkl_any_vendor.c")
    library = ctypes.CDLL(str(found[0]))
    library.MKL_Set_Threading_Layer(1)  # sequential
    return library


def mkl_peer(matrix, x):
    mkl, csr, y = _mkl(), scipy.sparse.csr_array(matrix.astype(x.dtype)), _result(matrix, x)
    letter, real = ("s", ctypes.c_float) if x.dtype == np.float32 else ("d", ctypes.c_double)
    handle, general, plain, row_major = ctypes.c_void_p(), _MatrixDescription(20, 40, 50), 10, 101
    starts, columns = csr.indptr.astype(np.int32), csr.indices.astype(np.int32)
    arrays = [ctypes.c_void_p(array.ctypes.data) for array in (starts, starts[1:], columns, csr.data, x, y)]
    failed = getattr(mkl, f"mkl_sparse_{letter}_create_csr")(ctypes.byref(handle), 0, *csr.shape, *arrays[:4])
    if x.ndim == 1:
        failed |= mkl.mkl_sparse_set_mv_hint(handle, plain, general, 10**6)
        function = getattr(mkl, f"mkl_sparse_{letter}_mv")
        arguments = plain, real(1), handle, general, arrays[4], real(0), arrays[5]
    else:
        batch = x.shape[1]
        failed |= mkl.mkl_sparse_set_mm_hint(handle, plain, general, row_major, batch, 10**6)
        function = getattr(mkl, f"mkl_sparse_{letter}_mm")
        arguments = (
            plain,
            real(1),
            handle,
            general,
            row_major,
            arrays[4],
            batch,
            batch,
            real(0),
            arrays[5],
            batch,
        )
    if failed | mkl.mkl_sparse_optimize(handle):
        raise RuntimeError("MKL refused the matrix")

    def run(_, keep=(starts, columns, csr, x)):
        function(*arguments)
        return y

    yield run


def libxsmm_peer(matrix, x):
    if x.ndim == 1 or x.shape[1] % 16:
        return
    library = c_library("libxsmm.c", "-lxsmm", "-lxsmmnoblas", "-lm", "-ldl", "-lpthread")
    letter, y, dense = (
        "s" if x.dtype == np.float32 else "d",
        _result(matrix, x),
        aligned(matrix.astype(x.dtype)),
    )
    create, execute = (
        getattr(library, f"create_{letter}"),
        getattr(library, f"libxsmm_{letter}fsspmdm_execute"),
    )
    create.restype = ctypes.c_void_p
    for streaming in 0, 1:  # with and without non-temporal stores
        handle = create(*matrix.shape, x.shape[1], streaming, ctypes.c_void_p(dense.ctypes.data))
        arguments = [ctypes.c_void_p(address) for address in (handle, x.ctypes.data, y.ctypes.data)]

        def run(_, arguments=arguments, keep=(dense, x)):
            execute(*arguments)
            return y

        if handle:
            yield run


def onnxruntime_peer(matrix, x):
    """MatMulInteger with constant int8 weights, which it packs ahead of time.

    Signed x is also offered as unsigned with a zero point, since that form has the fastest kernel.
    """
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        import onnx
        import onnxruntime
    except ImportError as error:
        raise Absent from error
    helper, settings = onnx.helper, onnxruntime.SessionOptions()
    settings.intra_op_num_threads = settings.inter_op_num_threads = 1
    for zero in (0, 128) if x.dtype == np.int8 else (0,):
        fed = aligned(np.atleast_2d((x.view(np.uint8) ^ 128 if zero else x).T))
        constants = {"w": matrix.T.astype(np.int8), "zero": np.array(zero, fed.dtype)}
        graph = helper.make_graph(
            [helper.make_node("MatMulInteger", ["x", "w", "zero"], ["y"])],
            "peer",
            [helper.make_tensor_value_info("x", helper.np_dtype_to_tensor_dtype(fed.dtype), fed.shape)],
            [helper.make_tensor_value_info("y", onnx.TensorProto.INT32, [len(fed), len(matrix)])],
            [onnx.numpy_helper.from_array(value, name) for name, value in constants.items()],
        )
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)
        session = onnxruntime.InferenceSession(
            model.SerializeToString(), settings, providers=["CPUExecutionProvider"]
        )
        y, binding = aligned(np.zeros((*x.shape[1:], len(matrix)), np.int32)).T, session.io_binding()
        binding.bind_cpu_input("x", fed)
        binding.bind_output("y", "cpu", 0, np.int32, [len(fed), len(matrix)], y.ctypes.data)

        def run(_, session=session, binding=binding, y=y, keep=fed):
            session.run_with_iobinding(binding)
            return y

        yield run


PYTHON_PEERS = {"OpenBLAS": numpy_peer, "SciPy": scipy_peer}
C_PEERS = {"MKL": mkl_peer, "LIBXSMM": libxsmm_peer, "ONNX Runtime": onnxruntime_peer}
