"""Targets given as triples, against clang's reading of them and against real linkers and emulators."""

import io
import re
import subprocess

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile
from support import CORES, assert_product, needs, random_input, random_matrix, run
from test_objects import ARM, BARE, RISCV, assert_all_right, driver, emit_all, emulate

import cse_compiler as cc
from cse_compiler.backends.objects.header import c_type
from cse_compiler.backends.targets import find_target
from cse_compiler.backends.triples import normalized

MATRIX = random_matrix(7, 9, 0.6, (-1, 1, 1, 5))


def emit(folder, target, dtype, backends=("loop",), suffix=".o", **options):
    return emit_all(folder, MATRIX, dtype, target, suffix, backends, **options)


@pytest.mark.parametrize(
    ("given", "clang_prints"),
    [
        ("thumbv7em-none-eabihf", "thumbv7em-none-unknown-eabihf"),
        ("thumbv6m-eabi", "thumbv6m-unknown-unknown-eabi"),
        ("armv7m-none-eabi", "thumbv7m-none-unknown-eabi"),
        ("x86_64-w64-mingw32", "x86_64-w64-windows-gnu"),
        ("x86_64-pc-cygwin", "x86_64-pc-windows-cygnus"),
        ("x86_64-pc-win32", "x86_64-pc-windows-msvc"),
        ("aarch64-linux-gnu", "aarch64-unknown-linux-gnu"),
        ("aarch64-linux-android21", "aarch64-unknown-linux-android21"),
        ("arm64-apple-macosx13.0.0", "arm64-apple-macosx13.0.0"),
        ("x86_64-darwin", "x86_64-unknown-darwin"),
        ("riscv64-unknown-elf", "riscv64-unknown-unknown-elf"),
        ("riscv32-unknown-none-elf", "riscv32-unknown-none-elf"),
        ("x86_64--linux-gnu", "x86_64-unknown-linux-gnu"),
        ("wasm32-wasi", "wasm32-unknown-wasi"),
        ("avr", "avr-unknown-unknown"),
    ],
)
def test_triples_read_as_in_clang(given, clang_prints):
    assert normalized(given, "") == clang_prints


@pytest.mark.parametrize("name", ["cortex-m5", "x86-64-v2", "x86_64"])
def test_a_slip_is_no_triple(name):
    with pytest.raises(cc.CompileError, match="unknown target"):
        find_target(name)


@pytest.mark.parametrize(
    ("target", "magic"), [("x86_64-w64-mingw32", b"\x64\x86"), ("arm64-darwin", b"\xcf\xfa\xed\xfe")]
)
def test_the_system_decides_the_file_format(target, magic):
    assert cc.emit(MATRIX, target=target).object.startswith(magic)


@needs(ARM)
@pytest.mark.parametrize(
    ("target", "flags", "core"),
    [
        ("thumbv6m-none-eabi", ["-mcpu=cortex-m0"], "cortex-m0"),
        ("thumbv7em-none-eabihf:cortex-m4", ["-mcpu=cortex-m4", "-mfloat-abi=hard"], "cortex-m4"),
        ("arm-none-eabi:cortex-m3", ["-mcpu=cortex-m3"], "cortex-m4"),
    ],
)
def test_arm_triples_link_with_gcc_and_run(tmp_path, target, flags, core):
    x, codes = random_input(9, "float32"), emit(tmp_path, target, "float32")
    run(
        ARM,
        *flags,
        *BARE,
        driver(tmp_path, codes, x, ""),
        tmp_path / "k0.o",
        "-lgcc",
        "-o",
        tmp_path / "main",
    )
    assert_all_right(emulate(tmp_path / "main", core)[0], codes, MATRIX, x)


@needs(RISCV)
def test_rv64_links_and_runs_at_0x80000000(tmp_path):
    unicorn = pytest.importorskip("unicorn")
    x, codes = random_input(9, "int16"), emit(tmp_path, "riscv64-unknown-elf:generic-rv64:+m,+a,+c", "int16")
    flags = ["-march=rv64imac", "-mabi=lp64", "-mcmodel=medany", "-Wl,--no-relax,-Ttext=0x80000000"]
    run(
        RISCV,
        *flags,
        *BARE,
        driver(tmp_path, codes, x, ""),
        tmp_path / "k0.o",
        "-lgcc",
        "-o",
        tmp_path / "main",
    )
    elf = ELFFile(io.BytesIO((tmp_path / "main").read_bytes()))
    cpu, names = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV64), unicorn.riscv_const
    cpu.mem_map(0x7FFF0000, 0x100000)
    for segment in elf.iter_segments("PT_LOAD"):
        cpu.mem_write(segment["p_vaddr"], segment.data())
    end = 0x80080000
    cpu.reg_write(names.UC_RISCV_REG_SP, end), cpu.reg_write(names.UC_RISCV_REG_RA, end)
    cpu.emu_start(elf["e_entry"], end, count=1_000_000)
    (y,) = elf.get_section_by_name(".symtab").get_symbol_by_name("y")
    assert_all_right(bytes(cpu.mem_read(y["st_value"], y["st_size"])), codes, MATRIX, x)


X86_AS = ["x86_64-linux-gnu-as"]


@pytest.mark.parametrize(
    ("target", "assembler"),
    [
        pytest.param(target, assembler, marks=needs(assembler[0]), id=target)
        for target, assembler in {
            **dict.fromkeys(["x86-64", "x86-64-v3", "x86-64-v4", "gem5"], X86_AS),
            **dict.fromkeys(["x86-64-v3-vnni", "x86-64-v4-vnni"], X86_AS),
            "aarch64": ["aarch64-linux-gnu-as"],
            "aarch64-dotprod": ["aarch64-linux-gnu-as"],
            "aarch64-linux-gnu::+dotprod": ["aarch64-linux-gnu-as"],
            "cortex-m0": ["arm-none-eabi-as"],
            "cortex-m4": ["arm-none-eabi-as"],
            "rv32imc": ["riscv64-unknown-elf-as", "-march=rv32imc", "-mabi=ilp32"],
            "rv32ec": ["riscv64-unknown-elf-as", "-march=rv32ec", "-mabi=ilp32e"],
            "riscv64-linux-gnu": ["riscv64-unknown-elf-as"],
        }.items()
    ],
)
def test_gnu_as_takes_the_assembly(tmp_path, target, assembler):
    for dtype, backend in ("int8", "table"), ("int8", "dense"), ("float32", "loop"), ("float64", "dense"):
        emit(tmp_path, target, dtype, [backend], ".s")
        run(*assembler, tmp_path / "k0.s", "-o", tmp_path / "k0.o")


@pytest.mark.parametrize("dtype", ["int8", "int32", "float32", "float64"])
def test_only_float32_touches_the_fpu_of_a_cortex_m4(tmp_path, dtype):
    for code in emit(tmp_path, "cortex-m4", dtype, ["loop", "table", "dense", "unrolled"]):
        assert bool(re.search(r"^\s+v[a-z]", code.assembly, re.MULTILINE)) == (dtype == "float32")


@pytest.mark.parametrize("name", CORES)
def test_a_core_is_the_same_by_its_name_and_by_its_triple(name):
    named = find_target(name)
    matrix, triple = random_matrix(30, 9, 0.8, (-3, 1, 5)), f"{named.triple}:{named.cpu}:{named.flags}"
    for backend in "unrolled", "csr":
        codes = [cc.emit(matrix, dtype="int8", backend=backend, target=one) for one in (name, triple)]
        assert codes[0].object == codes[1].object


@pytest.mark.parametrize(
    "target", ["riscv32-none-elf", "riscv32-none-elf:sifive-e20", "arm-none-eabi:cortex-m3"]
)
def test_a_core_without_a_name_runs_with_no_runtime_library(target):
    emulator = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError)
    matrix, x = random_matrix(30, 9, 0.8, (-3, 1, 5)), random_input(9, "int16")
    for backend in "unrolled", "csr":
        code = cc.emit(matrix, dtype="int16", backend=backend, target=target)
        symbols = ELFFile(io.BytesIO(code.object)).get_section_by_name(".symtab").iter_symbols()
        assert not [one.name for one in symbols if one.name and one["st_shndx"] == "SHN_UNDEF"]
        assert np.array_equal(emulator.emulate(code, x).y, matrix @ x)


AVR_MAIN = """
#include <avr/io.h>
#include "k0.h"
static const %s x[] = {%s};
static %s y[K0_ROWS * 3];
static char scratch[K0_SCRATCH_BYTES];
static void put(char c) { while (!(UCSR0A & 1 << UDRE0)) {} UDR0 = c; }
int main(void) {
    k0_batch(x, y, 3, scratch);
    UCSR0B = 1 << TXEN0;
    for (size_t at = 0; at < sizeof y; at++) {
        unsigned char byte = ((unsigned char *)y)[at];
        put('<'), put("0123456789abcdef"[byte >> 4]), put("0123456789abcdef"[byte & 15]), put('\\n');
    }
    __asm__("cli\\nsleep");
}
"""


@needs("avr-gcc", "simavr")
@pytest.mark.parametrize(("dtype", "backend"), [("int8", "loop"), ("float32", "csr")])
def test_avr_batch_under_simavr(tmp_path, dtype, backend):
    x = random_input((9, 3), dtype)
    (code,) = emit(tmp_path, "avr:atmega328p", dtype, [backend], batch=3)
    values = ", ".join(map(repr, x.ravel().tolist()))
    (tmp_path / "main.c").write_text(AVR_MAIN % (c_type(x.dtype), values, c_type(code.out_dtype)))
    run("avr-gcc", "-mmcu=atmega328p", tmp_path / "main.c", tmp_path / "k0.o", "-o", tmp_path / "main")
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", tmp_path / "main"]
    printed = subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, timeout=20)
    raw = bytes.fromhex("".join(re.findall("<(..)", printed)))
    assert_product(np.frombuffer(raw, code.out_dtype).reshape(7, 3), MATRIX, x)


def test_16_bit_machines():
    code = cc.emit(MATRIX, dtype="float64", target="msp430-elf", batch=2)
    assert re.search(r'kernel_batch"?\(ptr \S+, ptr \S+, i16 ', code.llvm_ir)
    with pytest.raises(cc.CompileError, match="double has 32 bits"):
        cc.emit(MATRIX, dtype="float64", target="avr:atmega328p")
    with pytest.raises(cc.CompileError, match="at most 32,767"):
        cc.emit(np.ones((1, 9000)), dtype="float32", target="msp430-elf", backend="csr")


@needs(ARM)
def test_the_header_stops_a_compiler_with_other_widths(tmp_path):
    emit(tmp_path, "msp430-elf", "int8")
    done = subprocess.run([ARM, "-ffreestanding", "-fsyntax-only", tmp_path / "k0.h"], capture_output=True)
    assert done.returncode and b"k0_types_match_the_object" in done.stderr
