"""A network as C99: what it asks of the compiler. The tests of the importers check its results, too."""

import re
import subprocess

import numpy as np
import pytest
from network_runs import STRICT, as_c, outputs_in
from support import BACKENDS, needs, random_matrix, run
from test_c_source import AVR
from test_tflite_networks import assert_all_agree, with_every_output
from tflite_networks import OPERATORS
from tflite_support import reference

import cse_compiler as cc
from cse_compiler.backends.objects.header import c_type

SOME = ["convolution", "depthwise", "dense", "pool", "residual", "exponential", "function", "resize"]
TYPES = pytest.mark.parametrize("dtype", ["int8", "float32"])


def case(folder, dtype, operators=SOME):
    """A model, a batch, and LiteRT's outputs."""
    chain = with_every_output(folder, dtype, operators)
    path, x = chain.net.save(), chain.x(chain.x_shape[0])
    return cc.load_model(path), x, reference(path, x)


@TYPES
@pytest.mark.parametrize(
    "compiler",
    [("clang", "-O2"), ("gcc", "-O3", "-march=native"), ("gcc", "-O2", "-DCSEC_PLAIN_C")],
    ids=" ".join,
)
def test_optimized(tmp_path, dtype, compiler):
    model, x, wanted = case(tmp_path, dtype)
    assert_all_agree(as_c(model, x, compiler=compiler), wanted)


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_backend(backend):
    first, second = random_matrix(9, 16, 0.6), random_matrix(4, 9, 0.6, seed=1)
    model, x = cc.Model(16, "int8").dense(first).relu().dense(second), np.int8([np.arange(-128, 128, 16)])
    try:
        y = as_c(model, x, backend=backend)
    except cc.CompileError as error:
        assert "cannot run this" in str(error)
    else:
        assert np.array_equal(y, np.maximum(x @ first.T, 0) @ second.T)


@pytest.mark.slow
@TYPES
@pytest.mark.parametrize(
    "compiler",
    [
        pytest.param(command, marks=needs(command.split()[0]))
        for command in (
            "gcc -O3",
            "clang -O2",
            "arm-none-eabi-gcc -O2 -mcpu=cortex-m0 -mthumb",
            "xtensa-lx106-elf-gcc -Os -ffreestanding",
        )
    ],
)
def test_it_needs_no_library_but_the_compilers_own(tmp_path, dtype, compiler):
    cc.emit(case(tmp_path, dtype, OPERATORS)[0], tmp_path / "net.c")
    run(*compiler.split(), *STRICT, "-c", "net.c", cwd=tmp_path)
    needed = run("nm", "--undefined-only", "--just-symbols", tmp_path / "net.o").split()
    assert not [name for name in needed if "mem" in name or not name.startswith("_")]


@needs("g++")
def test_a_sketch_in_cpp_can_include_the_source(tmp_path):
    cc.emit(case(tmp_path, "int8")[0], tmp_path / "net.c")
    (tmp_path / "sketch.cpp").write_text('#include "net.h"\n#include "net.c"\n')
    run("g++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", tmp_path / "sketch.cpp")


@needs("avr-gcc", "simavr")
@TYPES
@pytest.mark.parametrize("operators", [SOME, pytest.param(OPERATORS, marks=pytest.mark.slow)], ids=len)
def test_where_int_has_16_bits(tmp_path, dtype, operators):
    for first in range(0, len(operators), 8):  # as many as fit in its 16 kB
        model, x, wanted = case(tmp_path, dtype, operators[first : first + 8])
        assert_all_agree(on_an_avr(tmp_path, model, x[0]), [y[:1] for y in wanted])


def on_an_avr(folder, model, x):
    code = cc.emit(model, folder / "net.c", name="net")
    outputs = {f"y{at}": kind for at, kind in enumerate(code.outputs.values())}
    (folder / "main.c").write_text(f"""{AVR}#include "net.h"
        static const {c_type(x.dtype)} x[] = {{{", ".join(map(repr, x.ravel().tolist()))}}};
        {"".join(f"static {c_type(kind.dtype)} {y}[{kind.size}];" for y, kind in outputs.items())}
        int main(void) {{
            net(x, {", ".join(outputs)});
            {"".join(f"show({y}, sizeof {y});" for y in outputs)} STOP; return 0;
        }}\n""")
    run("avr-gcc", *STRICT, "-Os", "-mmcu=atmega1284p", "main.c", "net.c", "-o", "main", cwd=folder)
    command = ["simavr", "-m", "atmega1284p", "-f", "16000000", folder / "main"]
    printed = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=60)
    return outputs_in(bytes.fromhex("".join(re.findall("<(..)", printed))), code)


@needs("gcc", "arm-none-eabi-gcc")
@pytest.mark.parametrize(
    ("compiler", "cause"),
    [("gcc -ffast-math", "without -ffast-math"), ("arm-none-eabi-gcc -mbig-endian", "little-endian")],
)
def test_it_does_not_compile_where_it_would_be_wrong(tmp_path, compiler, cause):
    cc.emit(cc.Model(2).dense([[0.5, 3]]), tmp_path / "net.c")
    done = subprocess.run(
        [*compiler.split(), "-fsyntax-only", tmp_path / "net.c"], capture_output=True, text=True
    )
    assert done.returncode and cause in done.stderr


@pytest.mark.parametrize("name", ["load_u8", "pinned", "BYTES"])
def test_the_name_of_a_helper_is_refused(tmp_path, name):
    with pytest.raises(cc.CompileError, match="choose another name"):
        cc.emit(cc.Model(2).dense([[0.5, 3]]), tmp_path / "net.c", name=name)
