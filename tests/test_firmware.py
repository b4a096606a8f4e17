"""Real programs, linked by gcc and booted from reset in qemu, and what GNU's tools make of our objects."""

import io
import itertools
import re
import subprocess
from functools import cache

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile
from support import ROOT, gcc_for, needs, random_input, random_matrix, run, staged
from tflite_networks import Chain
from tflite_support import made, reference

import cse_compiler as cc
from cse_compiler.backends.machine import frame_sizes
from cse_compiler.backends.objects.header import c_type
from cse_compiler.backends.objects.stack import stack_depths
from cse_compiler.backends.targets import find_target
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.model.steps import Pointwise, Pool, Window

FIRMWARE = ROOT / "tests" / "firmware"
ARM, RISCV = "arm-none-eabi-gcc", "riscv64-unknown-elf-gcc"
boots = needs(ARM, "qemu-system-arm")
# qemu has no Cortex-M0+ or M23, so these run on the nearest core that has all their instructions.
BOARDS = {
    "cortex-m0": "microbit",
    "cortex-m0plus": "microbit",
    "cortex-m3": "mps2-an385",
    "cortex-m4": "mps2-an386",
    "cortex-m7": "mps2-an500",
    "cortex-m23": "mps2-an505",
    "cortex-m33": "mps2-an505",
    "cortex-m55": "mps3-an547",
}
SECURE_ALIAS = {"mps2-an505": 0x10000000}
TERNARY = random_matrix(20, 30)


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    """Gives an object for a type and a core, an x, and LiteRT's y."""

    @cache
    def build(dtype, core):
        chain = Chain(tmp_path_factory.mktemp("net"), dtype, 4, (1, 5, 5, 2))
        chain.convolution()
        window = {"filterHeight": 2, "filterWidth": 3, "strideH": 1, "strideW": 1, "padding": 0}
        chain.apply("AVERAGE_POOL_2D", [], made("Pool2DOptions", **window))
        chain.apply("LOGISTIC", coding=(1 / 256, -128))
        chain.apply("SOFTMAX", [], made("SoftmaxOptions", beta=5.0), coding=(1 / 256, -128))
        path, x = chain.net.save(), chain.x(1)
        return cc.emit(cc.load_model(path), name="net", target=core), x[0], reference(path, x)[0]

    return build


def booted(folder, code, x, y_length, *flags):
    """The lines that the program prints. A warning from the compiler or the linker is a failure."""
    code.save(folder / "net.o")
    (folder / "x.h").write_text(
        f"#define Y_TYPE {c_type(code.out_dtype)}\n#define Y_LENGTH {y_length}\n"
        f"__attribute__((aligned(4)))\n"
        f"static const {c_type(x.dtype)} x[] = {{0, {', '.join(map(repr, x.ravel().tolist()))}}};\n"
    )
    board, program = BOARDS[code.target], folder / "main.elf"
    alias = SECURE_ALIAS.get(board, 0)
    memory = f"-Wl,--defsym=flash_start={alias},--defsym=ram_start={0x20000000 + alias}"
    options = f"-mcpu={code.target} -O1 -Wall -Wextra -ffreestanding -nostdlib -fno-exceptions".split()
    files = FIRMWARE / "main.c", "-xnone", folder / "net.o", "-lgcc"
    run(ARM, *options, *flags, "-I", folder, memory, "-T", FIRMWARE / "link.ld", *files, "-o", program)
    command = ["qemu-system-arm", "-M", board, "-display", "none", "-semihosting", "-kernel", program]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    return re.findall(r"^(?:[0-9a-f]+|HardFault)$", done.stderr, re.M)


def assert_boots(folder, code, x, wanted, *flags):
    y, stack = map(bytes.fromhex, booted(folder, code, x, wanted.size, *flags))
    np.testing.assert_allclose(np.frombuffer(y, wanted.dtype), wanted.ravel(), rtol=1e-4)
    assert 0 < int.from_bytes(stack, "little") <= code.stack_bytes + code.scratch_bytes


def flash_of(path, *names):
    sections = ELFFile(io.BytesIO(path.read_bytes())).iter_sections()
    return sum(one["sh_size"] for one in sections if one.name.startswith(names))


@boots
@pytest.mark.parametrize(
    ("core", "abi", "language", "collects"),
    [
        *itertools.product(["cortex-m0"], ["soft"], ["c", "c++"], [False, True]),
        *itertools.product(["cortex-m4"], ["soft", "hard"], ["c", "c++"], [False, True]),
        *itertools.product(["cortex-m0plus", "cortex-m3", "cortex-m23"], ["soft"], ["c"], [True]),
        *itertools.product(["cortex-m7", "cortex-m33", "cortex-m55"], ["hard"], ["c"], [True]),
    ],
)
def test_an_integer_network_boots_with_the_fpu_off(tmp_path, classifier, core, abi, language, collects):
    code, x, wanted = classifier("int8", core)
    assert len(set(wanted.flat)) > 3
    assert not re.search("NEEDS_(FPU|LIBGCC)", code.header)
    flags = [f"-mfloat-abi={abi}", f"-x{language}", *["-Wl,--gc-sections"] * collects]
    assert_boots(tmp_path, code, x, wanted, *flags)
    symbols = ELFFile(io.BytesIO((tmp_path / "main.elf").read_bytes())).get_section_by_name(".symtab")
    linked = {one.name for one in symbols.iter_symbols() if one["st_info"]["bind"] != "STB_LOCAL"}
    assert linked == {"net", "net_r", "reset", "ram_end", "stack_top", "flash_start", "ram_start"}
    assert flash_of(tmp_path / "net.o", ".text", ".rodata") == code.nbytes


@boots
@pytest.mark.parametrize(
    ("core", "abi", "need"),
    [
        ("cortex-m0", "soft", "LIBGCC"),
        ("cortex-m4", "soft", "FPU"),
        ("cortex-m4", "hard", "FPU"),
        ("cortex-m55", "hard", "FPU"),
    ],
)
def test_a_float_network_boots_as_its_header_says(tmp_path, classifier, core, abi, need):
    code, x, wanted = classifier("float32", core)
    assert re.findall("NEEDS_(FPU|LIBGCC)", code.header) == [need]
    assert_boots(tmp_path, code, x, wanted, f"-mfloat-abi={abi}", "-Wl,--gc-sections")


@boots
@pytest.mark.parametrize(("dtype", "need"), [("float32", "FPU"), ("int8", "UNALIGNED_ACCESS")])
def test_a_need_that_is_ignored_faults(tmp_path, dtype, need):
    code, x = (
        cc.emit(TERNARY, name="net", dtype=dtype, backend="dense", target="cortex-m4"),
        np.ones(30, dtype),
    )
    assert f"#define NET_NEEDS_{need} 1" in code.header
    assert_boots(tmp_path, code, x, (TERNARY @ x).astype(code.out_dtype))
    assert booted(tmp_path, code, x, 20, "-DIGNORES_NEEDS") == ["HardFault"]


@pytest.mark.parametrize(
    ("target", "dtype", "need"),
    [
        ("cortex-m4", "float32", "FPU"),
        ("riscv32-none-elf::+m,+f", "float32", "FPU"),
        ("cortex-m4", "int8", "UNALIGNED_ACCESS"),
    ],
)
def test_the_emulator_refuses_what_the_header_does_not_claim(monkeypatch, target, dtype, need):
    emulator = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError)
    code, x = cc.emit(TERNARY, dtype=dtype, backend="dense", target=target), np.ones(30, dtype)
    assert np.array_equal(emulator.emulate(code, x, offset=1, strict=True).y, TERNARY @ x)
    monkeypatch.setattr(type(code), "header", code.header.replace(f"NEEDS_{need}", "NOTHING"))
    with pytest.raises(cc.CompileError, match=f"does not claim: {need}"):
        emulator.emulate(code, x, offset=1, strict=True)


@pytest.mark.parametrize("suffix", [".o", ".s"])
@pytest.mark.parametrize(
    "core", [pytest.param("cortex-m0", marks=needs(ARM)), pytest.param("rv32imc", marks=needs(RISCV))]
)
def test_encoded_functions_disassemble_as_code_and_link_in_silence(tmp_path, core, suffix):
    pytest.importorskip("unicorn")
    cc.emit(TERNARY, path := tmp_path / f"k{suffix}", dtype="int8", backend="unrolled/encoded", target=core)
    (tmp_path / "main.c").write_text('#include "k.h"\nvoid start(int8_t *x, int32_t *y) { kernel(x, y); }\n')
    gcc, *flags = gcc_for(core)
    run(
        gcc,
        *flags,
        "-ffreestanding",
        "-nostdlib",
        "-e",
        "start",
        tmp_path / "main.c",
        path,
        "-o",
        tmp_path / "a",
    )
    listing = run(gcc.replace("gcc", "objdump"), "-d", tmp_path / "a")
    assert len(re.findall(r"\t(?:c\.)?(?:add|sub)", listing)) > 100
    assert len(re.findall(r"\.(word|short|\dbyte)", listing)) < 5


@pytest.mark.parametrize("dtype", ["int8", "int16"])
def test_thumb_before_armv6_runs_on_such_a_core(monkeypatch, dtype):
    emulator = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError)
    from unicorn.arm_const import UC_CPU_ARM_TI925T

    monkeypatch.setattr("cse_compiler.emulator.cpu.arm_model", lambda core: UC_CPU_ARM_TI925T)
    x, options = random_input(30, dtype), {"dtype": dtype, "backend": "unrolled/encoded"}
    assert np.array_equal(
        emulator.emulate(cc.emit(TERNARY, target="thumbv4t-none-eabi", **options), x).y, TERNARY @ x
    )
    with pytest.raises(cc.CompileError, match="faulted"):
        emulator.emulate(cc.emit(TERNARY, target="thumbv6m-none-eabi", **options), x)


@needs("clang")
@pytest.mark.parametrize("triple", ["thumbv5te", "armv6", "armv6k", "thumbv6t2", "thumbv6m", "thumbv8m.base"])
def test_alignment_is_as_strict_as_in_clang(triple):
    command = ["clang", f"--target={triple}-none-eabi", "-###", "-c", "-xc", "-"]
    assert "+strict-align" in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    target = find_target(f"{triple}-none-eabi")
    load = "define i32 @f(ptr %p) {\n  %v = load i32, ptr %p, align 1\n  ret i32 %v\n}"
    assert target.generate(load, "assembly").count(b"ldrb") == 4


@pytest.mark.parametrize("cpu", ["rp2350-hazard3", ":+m,+c,+zcmp", ":+e,+c,+zcmp", ":+m,+save-restore"])
def test_the_stack_covers_llvms_own_frames(cpu):
    target = f"riscv32-none-elf:{cpu}"
    code = cc.emit(random_matrix(20, 30, 0.8, (-7, 3, 100)), dtype="int8", backend="table", target=target)
    frames = frame_sizes(code.llvm_ir, find_target(target).machine())
    callees = [size for name, size in frames.items() if not name.startswith("kernel")]
    assert code.stack_bytes >= frames["kernel_r"] + max(callees, default=0) > 0


@pytest.mark.parametrize(
    "line", ["qc.c.mienter", "xor\tsp, sp, a0", "th.lwia\ta0, (sp), -4, 2", "cm.push\t{ra}, x"]
)
def test_an_unknown_move_of_the_stack_is_an_error(line):
    assembly = f"\t.type\tf,@function\nf:\n\t{line}\n\tret\n\t.size\tf, 4\n"
    with pytest.raises(cc.CompileError, match="cannot bound the stack"):
        stack_depths("", assembly, find_target("rv32imc"), {})


@pytest.mark.parametrize("core", ["cortex-m0", "rv32ec"])
def test_wide_arithmetic_needs_no_libgcc(monkeypatch, core):
    """A mean of int32 takes a long division, and this stage a long product and a long shift."""
    emulator = pytest.importorskip("cse_compiler.emulator", exc_type=cc.CompileError)
    monkeypatch.setenv("PATH", "")
    stage = OutputStage(
        multiplier=2**31 - np.array([3, 77777, 2**29]), shift=np.array([-1, -20, 0]), rounds_twice=False
    )
    model, x = cc.Model((1, 2, 3), "int32"), random_input((1, 2, 3), "int32")
    mean = model.add(Pool("average", Window((1, 2), pads=((0, 0), (0, 1)))), "x")
    code = cc.emit(model.finish(model.add(Pointwise(stage), mean)), target=core)
    total = x[0].sum(axis=0, dtype=np.int64)
    means = np.stack([np.sign(total) * ((abs(total) + 1) // 2), x[0, 1]], axis=1)
    assert emulator.emulate(code, x).y[0].T.tolist() == staged(stage, means).tolist()
