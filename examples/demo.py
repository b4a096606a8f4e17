"""Compiles a trained ternary layer, checks it against numpy, and compares it with dense and CSR."""

import timeit
from pathlib import Path

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import cse_compiler as cc

T = cc.load_matrix(Path(__file__).with_name("mnist_ternary.npz"))
kernel = cc.compile(T)

dense = T.astype(np.float32)
csr = scipy.sparse.csr_array(dense)
x = np.random.default_rng(0).random(T.shape[1], np.float32)
np.testing.assert_allclose(kernel(x), dense @ x, atol=1e-3)
print(
    f"A ternary MNIST layer, {T.shape[0]}x{T.shape[1]}, {csr.nnz / T.size:.0%} non-zero. The kernel "
    "agrees with numpy.\n"
)

methods = {
    "dense (numpy)": (dense, T.size - len(T), dense.nbytes),
    "CSR (SciPy)": (
        csr,
        cc.lower(T).stats().adders,
        csr.data.nbytes + csr.indices.nbytes + csr.indptr.nbytes,
    ),
    f"cse-compiler ({kernel.backend})": (kernel, kernel.graph.stats().adders, kernel.nbytes),
}
print(f"{'one thread':<24}{'adders':>10}{'bytes':>12}{'µs a call':>12}")
with threadpool_limits(1):
    for name, (operator, adders, size) in methods.items():
        seconds = min(timeit.repeat(lambda operator=operator: operator @ x, number=200, repeat=7)) / 200
        print(f"{name:<24}{adders:>10,}{size:>12,}{1e6 * seconds:>12.1f}")
