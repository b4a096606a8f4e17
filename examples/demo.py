"""Compiles a trained ternary layer and then a whole classifier, checks both against numpy, and times them."""

import timeit
from functools import partial
from pathlib import Path

import classifier
import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import cse_compiler as cc

# A Cortex-M0 with 32 KiB of flash and 4 KiB of RAM, less room for the image and the rest of a program.
MAX_FLASH, MAX_RAM = 30_000, 2_500


def microseconds(function, x, number=200):
    return 1e6 * min(timeit.repeat(partial(function, x), number=number, repeat=7)) / number


def one_layer():
    T = cc.load_matrix(Path(__file__).with_name("mnist_ternary.npz"))
    kernel, dense = cc.compile(T), T.astype(np.float32)
    csr = scipy.sparse.csr_array(dense)
    x = np.random.default_rng(0).random(T.shape[1], np.float32)
    np.testing.assert_allclose(kernel(x), dense @ x, atol=1e-3)
    print(
        f"A ternary MNIST layer, {T.shape[0]}x{T.shape[1]}, {csr.nnz / T.size:.0%} non-zero. The kernel "
        "agrees with numpy.\n"
    )
    csr_bytes = csr.data.nbytes + csr.indices.nbytes + csr.indptr.nbytes
    methods = {
        "dense (numpy)": (dense.__matmul__, T.size - len(T), dense.nbytes),
        "CSR (SciPy)": (csr.__matmul__, cc.lower(T).stats().adders, csr_bytes),
        f"cse-compiler ({kernel.backend})": (kernel, kernel.graph.stats().adders, kernel.nbytes),
    }
    print(f"{'one thread':<24}{'adders':>10}{'bytes':>12}{'µs a call':>12}")
    for name, (function, adders, size) in methods.items():
        print(f"{name:<24}{adders:>10,}{size:>12,}{microseconds(function, x):>12.1f}")


def in_float32():
    """numpy at its fastest: BLAS, with the factors folded into the weights and no rounding between layers."""
    layers = [
        (np.ascontiguousarray(factor * weights.T, np.float32), np.float32(factor * bias))
        for weights, bias, factor in [*classifier.HIDDEN, classifier.LAST]
    ]

    def scores(x):
        for weights, bias in layers[:-1]:
            x = np.maximum(x @ weights + bias, 0)
        return x @ layers[-1][0] + layers[-1][1]

    return scores


def whole_network():
    model, images = classifier.build(), classifier.IMAGES
    net = cc.compile(model)
    # A sum within rounding of a half may land on either level, which moves a score by a step or two.
    np.testing.assert_allclose(net(images), classifier.exact_scores(images), rtol=0, atol=4)
    print(
        "\nA whole classifier, 784-128-64-10 with ternary hidden layers, as one integer function. "
        "It agrees with numpy.\n"
    )
    methods = {"numpy (float32)": (in_float32(), np.float32(images)), "cse-compiler": (net, images)}
    print(f"{'one thread':<24}{'accuracy':>10}{'µs a digit':>12}{'µs for 64':>12}")
    for name, (function, x) in methods.items():
        accuracy = np.mean(function(x).argmax(axis=1) == classifier.LABELS)
        one, many = microseconds(function, x[:1]), microseconds(function, x[:64], number=20)
        print(f"{name:<24}{accuracy:>10.1%}{one:>12.1f}{many:>12.1f}")
    print(f"The accuracy is on {len(images)} held-out MNIST digits.")

    # Naming the backend spares the demo a search among all of them.
    code = cc.emit(model, target="cortex-m0", backend="table", max_flash=MAX_FLASH, max_ram=MAX_RAM)
    print(
        f"\nFor a Cortex-M0 it takes {code.code_bytes + code.constant_bytes:,} bytes of flash and "
        f"{code.scratch_bytes + code.stack_bytes:,} of RAM, so it fits a part with 32 KiB and 4 KiB."
        "\nexamples/classify_digit.c links it into a C program."
    )


with threadpool_limits(1):
    one_layer()
    whole_network()
