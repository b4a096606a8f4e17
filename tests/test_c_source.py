"""C source, compiled strictly and run under the sanitizers and on an 8-bit core."""

import json
import re
import subprocess

import numpy as np
import pytest
from click.testing import CliRunner
from support import DTYPES, assert_product, exact_product, needs, random_input, random_matrix, run

import cse_compiler as cc
from cse_compiler.backends.objects.header import c_type
from cse_compiler.cli import csec

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Werror"]
SMALL = random_matrix(9, 8, 0.8, (-1, 1, 1, 2, -7)) * np.arange(9)[:, None]
HUGE = np.array([[2**31, -(2**31), 2**32], [2**40 + 1, -1, 2**31 - 1], [-(2**62), 65536, -32768]])
FRACTIONS = random_matrix(9, 8, 0.7) * np.linspace(0.1, 1e-9, 9)[:, None]


def cases(dtypes):
    """Matrices and options, each in both forms."""
    found = [(SMALL, {"dtype": dtype, "batch": 3}) for dtype in dtypes] + [
        (FRACTIONS, {"dtype": "float32"}),
        (SMALL, {"dtype": "int16", "passes": "shift-add,top-down", "input_range": (-3, 900)}),
        (HUGE, {"dtype": "int32", "out_dtype": "int32"}),
        (np.array([[-(2**62), -(2**62)], [0, 2**62 + 1]]), {"dtype": "int8", "input_range": (0, 1)}),
        (np.zeros((2, 3)), {"dtype": "int8", "batch": 3}),
    ]
    return [(T, {**options, "backend": form}) for T, options in found for form in ("unrolled", "loop")]


def extremes(T, code):
    if code.dtype.kind == "f":
        return random_input((T.shape[1], 3), code.dtype)
    low, high = code.input_range or (np.iinfo(code.dtype).min, np.iinfo(code.dtype).max)
    ends = [np.where(T[-1] > 0, high, low), np.where(T[-1] > 0, low, high), np.full(T.shape[1], low)]
    return np.stack(ends, axis=1).astype(code.dtype)


def program(folder, chosen, start):
    """A main that calls every function of every kernel and shows y. Returns the check of what it prints."""
    text, calls, expected = start, "", []
    for number, (T, options) in enumerate(chosen):
        name = f"k{number}"
        code = cc.emit(T, folder / f"{name}.c", name=name, **options)
        x = extremes(T, code)
        tries = [(f"{name}(x, y)", x[:, 0]), (f"{name}_r(x, y, scratch + 1)", x[:, 1])]
        tries += [(f"{name}_batch(x, y, 3, scratch + 1)", x)] * ("batch" in options)
        text += f'#include "{name}.h"\n#include "{name}.c"\n'
        for call, given in tries:
            entries = ", ".join(f"({c_type(x.dtype)}){value!r}" for value in given.ravel().tolist())
            text += f"""static void call{len(expected)}(void) {{
                const {c_type(x.dtype)} x[] = {{{entries}}};
                {c_type(code.out_dtype)} y[{len(T) * given[0].size}];
                char scratch[{name.upper()}_SCRATCH_BYTES + 1];
                (void)scratch; {call}; show(y, sizeof y);
            }}\n"""
            calls += f"call{len(expected)}();"
            expected.append((T, given, code.out_dtype, "out_dtype" in options))
    (folder / "main.c").write_text(f"{text}int main(void) {{ {calls} STOP; return 0; }}\n")

    def check(printed):
        raw = bytes.fromhex("".join(re.findall("<(..)", printed)))
        for T, x, dtype, wraps in expected:
            y = np.frombuffer(raw, dtype, len(T) * x[0].size).reshape(len(T), *x.shape[1:])
            raw = raw[y.nbytes :]
            if wraps:
                assert y.tolist() == [(int(v) + 2**31) % 2**32 - 2**31 for v in exact_product(T, x)]
            else:
                assert_product(y, T, x)

    return check


HOSTED = """#include <stdio.h>
#define STOP
static void show(const void *y, size_t size) {
    for (size_t at = 0; at < size; at++) printf("<%02x", ((const unsigned char *)y)[at]);
}
"""
AVR = """#include <avr/io.h>
#include <stddef.h>
#define STOP __asm__("cli\\nsleep")
static void put(char c) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = (uint8_t)c; }
static void show(const void *y, size_t size) {
    UCSR0B = 1 << TXEN0;
    for (const unsigned char *at = y; size--; at++)
        put('<'), put("0123456789abcdef"[*at >> 4]), put("0123456789abcdef"[*at & 15]), put('\\n');
}
"""


@needs("gcc", "clang")
def test_no_warning_and_no_undefined_behaviour(tmp_path):
    check = program(tmp_path, cases(DTYPES), HOSTED)
    run("clang", *STRICT, "-fsyntax-only", "main.c", cwd=tmp_path)
    run("gcc", *STRICT, "-fsanitize=address,undefined", "main.c", "-o", "main", cwd=tmp_path)
    check(run(tmp_path / "main", env={"ASAN_OPTIONS": "detect_leaks=0"}))


@needs("avr-gcc", "simavr")
def test_where_int_has_16_bits(tmp_path):
    check = program(tmp_path, cases(["uint8", "int32"]), AVR)
    run("avr-gcc", *STRICT, "-Os", "-mmcu=atmega1284p", "main.c", "-o", "main", cwd=tmp_path)
    command = ["simavr", "-m", "atmega1284p", "-f", "16000000", tmp_path / "main"]
    check(subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=60))
    cc.emit(SMALL, tmp_path / "wide.c", dtype="float64")
    done = subprocess.run(["avr-gcc", "-fsyntax-only", tmp_path / "wide.c"], capture_output=True)
    assert done.returncode and b"needs_a_double_of_64_bits" in done.stderr


@pytest.mark.parametrize("backend", ["unrolled", "loop"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_floats_are_exact(tmp_path, dtype, backend):
    limits = np.finfo(dtype)
    weights = np.array([0.1, 1 / 3, 16, limits.max, limits.smallest_subnormal], dtype)
    code = cc.emit(weights[None], tmp_path / "k.c", passes="none", backend=backend)
    assert {*map(float.fromhex, re.findall(r"0x[0-9a-f.]+p[-+]\d+", code.source))} >= {*weights.tolist()}


def test_size_picks_the_form_and_sums_are_shared(tmp_path):
    for side, form in (20, "unrolled"), (80, "loop"):
        T = random_matrix(side, side)
        code = cc.emit(T, tmp_path / "k.c", dtype="int8")
        assert code.backend == form and code.executed_adders < 0.9 * (np.count_nonzero(T) - side)
    small_core = cc.emit(T, tmp_path / "k.c", dtype="int32", target="cortex-m0")
    assert "NOT re-entrant" in small_core.header and "static uint64_t values" in small_core.source
    assert "NOT" not in code.header


def test_hand_written_files_are_moved_aside(tmp_path):
    for name in "k.c", "k.h":
        (tmp_path / name).write_text("mine")
    with pytest.warns(UserWarning, match="moved to"):
        cc.emit(SMALL, tmp_path / "k.c")
    cc.emit(HUGE, tmp_path / "k.c")
    assert {path.name: path.read_text() for path in tmp_path.glob("*.bak*")} == {
        "k.c.bak": "mine",
        "k.h.bak": "mine",
    }


@needs("gcc")
def test_the_command_with_an_odd_file_name(tmp_path):
    np.save(tmp_path / "m.npy", SMALL)
    output = tmp_path / 'a"b??)*.c'
    done = CliRunner().invoke(csec, ["compile", str(tmp_path / "m.npy"), "-o", str(output), "--json"])
    assert json.loads(done.stdout)["name"] == "a_b"
    run("gcc", *STRICT, "-fsyntax-only", output)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (cc.Model(8).dense(SMALL), {"max_flash": 9999}, "leave out max_flash"),
        (SMALL, {"backend": "table"}, "leave out backend='table'"),
        (SMALL, {"max_ram": 99}, "leave out max_ram"),
    ],
)
def test_refusals(tmp_path, source, options, message):
    with pytest.raises(cc.CompileError, match=message):
        cc.emit(source, tmp_path / "k.c", **options)
    assert not list(tmp_path.iterdir())
