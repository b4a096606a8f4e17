"""The emulator, on assembly whose cycles and faults can be read off."""

import numpy as np
import pytest
from support import CORES, assert_product, gcc_for, needs, random_input, random_matrix, run

import cse_compiler as cc
from cse_compiler.backends.targets import find_target

pytest.importorskip("unicorn")
from cse_compiler.emulator import emulate, emulate_function

ARM, RISCV = needs("arm-none-eabi-gcc"), needs("riscv64-unknown-elf-gcc")


def assembled(folder, target, lines, **options):
    syntax = ".syntax unified; .thumb; .thumb_func" if find_target(target).core.is_arm else ""
    (folder / "f.s").write_text(f".globl f; {syntax}\nf: {lines}\n")
    run(*gcc_for(target), "-nostdlib", "-e", "f", folder / "f.s", "-o", folder / "f")
    x = np.arange(14, dtype=np.int8)
    return emulate_function((folder / "f").read_bytes(), target, "f", x, (2,), np.int32, **options)


@pytest.mark.parametrize(
    ("target", "lines", "instructions", "cycles", "stack"),
    [
        pytest.param(*case, marks=ARM if case[0].startswith("cortex") else RISCV)
        for case in [
            ("cortex-m0", "bx lr", 1, 3, 0),
            ("cortex-m0", "push {r4, r5, lr}; ldm r0!, {r2, r3}; str r2, [r1]; pop {r4, r5, pc}", 4, 15, 12),
            ("cortex-m0", "movs r2, #5; 1: ldrb r3, [r0, r2]; subs r2, #1; bne 1b; bx lr", 17, 32, 0),
            ("cortex-m4", "ldrd r2, r3, [r0]; smlad r2, r2, r3, r2; str.w r2, [r1]; bx lr", 4, 9, 0),
            ("cortex-m4", "push {r8, r9}; vldr s0, [r0]; vadd.f32 s0, s0; pop {r8, r9}; bx lr", 5, 12, 8),
            ("cortex-m4", ".rept 3000; add.w r2, r2, r8; adds r3, #1; .endr; bx lr", 6001, 6003, 0),
            (
                "rv32ec",
                "li a2, 3; 1: lb a3, 1(a0); sw a3, 0(a1); addi a2, a2, -1; bnez a2, 1b; ret",
                14,
                26,
                0,
            ),
            ("rv32imc", "addi sp, sp, -16; sw ra, 4(sp); mul a2, a2, a2; addi sp, sp, 16; ret", 5, 8, 12),
        ]
    ],
)
def test_counts(tmp_path, target, lines, instructions, cycles, stack):
    result = assembled(tmp_path, target, lines)
    assert (result.instructions, result.cycles, result.stack_bytes) == (instructions, cycles, stack)


@ARM
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("ldr r2, [r0, #12]", "stray access of 4 bytes at offset 12 of x"),
        ("ldrb r2, [r0, #-1]", "offset -1 of x"),
        ("strb r2, [r0]", "offset 0 of x"),
        ("strb r2, [r1, #8]", "offset 8 of y"),
        ("movs r2, #0; ldr r2, [r2]", "stray"),
        ("adds r0, #2; ldrd r2, r3, [r0]", "unaligned"),
        ("movs r5, #0", "did not restore r5"),
        ("udf #0", "faulted"),
    ],
)
def test_faults(tmp_path, lines, message):
    with pytest.raises(cc.CompileError, match=message):
        assembled(tmp_path, "cortex-m4", f"{lines}; bx lr", strict=True)


@ARM
def test_a_watched_access_inside_an_it_block(tmp_path):
    lines = "cmp r0, r0; it eq; ldrbeq r2, [r0, #13]; cmp r0, r1; b 1f; 1: str r2, [r1]; bx lr"
    assert assembled(tmp_path, "cortex-m4", lines).y[0] == 13


@pytest.mark.parametrize("target", CORES)
def test_integer_kernels_need_no_toolchain(monkeypatch, target):
    monkeypatch.setenv("PATH", "")
    matrix, x = random_matrix(3, 300, 0.5, (-1, 1, 3)), random_input(300, "int16")
    code = cc.emit(matrix, dtype="int16", backend="paper-loop", target=target)
    assert "NOT re-entrant" in code.header  # so that .bss is relocated too
    assert_product(emulate(code, x).y, matrix, x)
    with pytest.raises(cc.CompileError, match=r"install .*-gcc"):
        emulate(cc.emit([[0.1, 3]], dtype="float64", backend="csr", target=target), np.ones(2))
