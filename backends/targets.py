"""The machines that code is made for."""

import re
import sys
from dataclasses import dataclass, replace
from functools import cache, cached_property

import llvmlite.binding as llvm
import numpy as np

from cse_compiler.backends import cores
from cse_compiler.backends.cores import Core
from cse_compiler.backends.machine import LLVMError, Machine, generate, generate_apart
from cse_compiler.backends.parts import PARTS, Part
from cse_compiler.backends.triples import is_triple, normalized
from cse_compiler.base.arrays import DType
from cse_compiler.base.errors import CompileError, advice, option, unknown

_USUAL_CODE_CACHE = 1024  # bytes


@dataclass(frozen=True)
class Target:
    name: str
    triple: str
    cpu: str
    flags: str = ""  # LLVM's feature string
    features: frozenset[str] = frozenset()  # what backends may use, and what a CPU must have to run the code
    hosted: bool = True  # runs an operating system: position-independent code and a roomy stack
    pointer_bytes: int = 8
    big_endian: bool = False
    custom: bool = False
    becomes_c: bool = False  # its LLVM IR is printed as C, and so can hold no machine code
    part: Part | None = None  # without one, memory has no wait states

    @property
    def architecture(self) -> str:
        first = self.triple.partition("-")[0]
        return "aarch64" if first == "arm64" else first

    @property
    def has_avx512(self) -> bool:
        return self.features >= _AVX512

    @property
    def has_avx2(self) -> bool:
        return "avx2" in self.features

    @property
    def has_vnni(self) -> bool:
        """At the full width of its vectors."""
        return "avx512vnni" in self.features or ("avxvnni" in self.features and not self.has_avx512)

    @property
    def is_microcontroller(self) -> bool:
        return not self.hosted and not self.vector_bytes

    @property
    def bare_core(self) -> Core | None:
        """Of an Arm or RISC-V microcontroller, whatever its width and byte order."""
        return _probed(self) if self.is_microcontroller else None

    @property
    def core(self) -> Core | None:
        """Of a little-endian 32-bit Arm or RISC-V without vectors, which has microkernels of its own."""
        return _probed(self) if self.pointer_bytes == 4 and not self.big_endian else None

    @cached_property
    def likely_parts(self) -> tuple[Part, ...]:
        """Those that its code should be good on: its own, or for a bare core all with its architecture."""
        if self.part or not (core := self.bare_core):
            return (self.part,) if self.part else ()
        return tuple(one for one in PARTS if _architecture_of(one) == core.architecture)

    @cached_property
    def cached_code_bytes(self) -> int:
        """How long a loop should be at most. It does not matter where the cache holds no loop at all."""
        sizes = [part.code_cache.nbytes for part in self.likely_parts] or [_USUAL_CODE_CACHE]
        return min(size if size >= _USUAL_CODE_CACHE else sys.maxsize for size in sizes)

    @property
    def has_multiplier(self) -> bool:
        core = _probed(self)
        return core is None or core.multiplies

    @property
    def loads_unaligned(self) -> bool:
        is_x86 = self.architecture.startswith("x86")
        return bool(self.vector_bytes or is_x86 or (self.core and self.core.loads_unaligned))

    @property
    def vector_bytes(self) -> int:
        return (
            64 if self.has_avx512 else 32 if self.has_avx2 else 16 if self.features & {"sse2", "neon"} else 0
        )

    @property
    def registers(self) -> int:
        """How many hold a kernel's values."""
        if self.has_avx512 or "neon" in self.features:
            return 32
        return 16 if self.vector_bytes else self.core.registers if self.core else 12

    @property
    def index_type(self) -> DType:
        return np.dtype(np.int64 if self.pointer_bytes == 8 else np.int32)

    @property
    def stack_limit(self) -> int:
        return 64 * 1024 if self.hosted else 1024

    def lanes(self, dtype: DType) -> int:
        return max(1, self.vector_bytes // dtype.itemsize)

    def with_flag(self, flag: str) -> "Target":
        """With one more of LLVM's features switched on or off."""
        return replace(self, flags=f"{self.flags},{flag}".lstrip(","))

    def machine(self, jit: bool = False) -> Machine:
        if jit:  # loaded sections may land anywhere in memory
            return Machine(llvm.get_process_triple(), self.cpu, self.flags, "default", "jitdefault")
        # RISC-V's default model reaches only the lowest 2 GiB, and most boards' memory starts just above.
        model = "medium" if self.architecture == "riscv64" and not self.hosted else "default"
        return Machine(self.triple, self.cpu, self.flags, "pic" if self.hosted else "static", model)

    def generate(self, text: str, kind: str, jit: bool = False) -> bytes:
        try:
            return (generate_apart if self.custom else generate)(text, self.machine(jit), kind)
        except LLVMError as error:
            raise CompileError(f"LLVM cannot make code for target {self.name!r}: {error}") from error

    def missing_here(self) -> str:
        """What this machine lacks to run the target's code, or nothing."""
        host = find_target("host")
        if self.architecture != host.architecture:
            return f"it is {host.architecture}, not {self.architecture}"
        if self.custom:
            return "the features of an LLVM triple and CPU cannot be checked"
        lacking = sorted(self.features - host.features)
        return f"it lacks {', '.join(lacking)}" if lacking else ""


_X86 = "x86_64-unknown-linux-gnu"
_V3 = frozenset({"sse2", "avx2", "fma", "bmi", "bmi2", "f16c", "lzcnt", "movbe"})
_AVX512 = frozenset({"avx512f", "avx512bw", "avx512dq", "avx512vl"})


def _microcontroller(name: str, triple: str, cpu: str = "", flags: str = "") -> Target:
    return Target(name, triple, cpu or name, flags, hosted=False, pointer_bytes=4)


# A new core is one more row here. What it can do is asked of LLVM; see cores.py.
NAMED = {
    target.name: target
    for target in (
        Target("x86-64", _X86, "x86-64", features=frozenset({"sse2"})),
        Target("x86-64-v3", _X86, "x86-64-v3", features=_V3),
        Target("x86-64-v4", _X86, "x86-64-v4", features=_V3 | _AVX512),
        Target("x86-64-v3-vnni", _X86, "x86-64-v3", "+avxvnni", _V3 | {"avxvnni"}),
        Target("x86-64-v4-vnni", _X86, "x86-64-v4", "+avx512vnni", _V3 | _AVX512 | {"avx512vnni"}),
        # gem5 gets several packed SSE instructions wrong, so backends see no vectors at all.
        Target("gem5", _X86, "x86-64"),
        Target("aarch64", "aarch64-unknown-linux-gnu", "generic", "+neon", frozenset({"neon"})),
        Target(
            "aarch64-dotprod",
            "aarch64-unknown-linux-gnu",
            "generic",
            "+neon,+dotprod",
            frozenset({"neon", "dotprod"}),
        ),
        _microcontroller("cortex-m0", "thumbv6m-none-unknown-eabi"),
        _microcontroller("cortex-m0plus", "thumbv6m-none-unknown-eabi"),
        _microcontroller("cortex-m3", "thumbv7m-none-unknown-eabi"),
        _microcontroller("cortex-m4", "thumbv7em-none-unknown-eabihf"),
        _microcontroller("cortex-m7", "thumbv7em-none-unknown-eabihf"),
        _microcontroller("cortex-m23", "thumbv8m.base-none-unknown-eabi"),
        _microcontroller("cortex-m33", "thumbv8m.main-none-unknown-eabihf"),
        _microcontroller("cortex-m55", "thumbv8.1m.main-none-unknown-eabihf"),
        _microcontroller("rv32imc", "riscv32-unknown-none-elf", "generic-rv32", "+m,+c"),
        _microcontroller("rv32ec", "riscv32-unknown-none-elf", "generic-rv32", "+e,+c"),
    )
}
NAMED |= {part.name: replace(NAMED[part.core], name=part.name, part=part) for part in PARTS}

# C source is planned for a plain 32-bit core that has a multiplier and an FPU, and needs aligned addresses.
C99 = replace(NAMED["cortex-m4"], name="C99", flags="+strict-align,-dsp", becomes_c=True)

_CUSTOM = re.compile(r"[\w.]+(-[\w.]*)*(:[\w.+-]*(:[\w.,+-]*)?)?", re.ASCII)
_HOSTED = re.compile(
    "linux|darwin|macos|ios|tvos|watchos|bsd|dragonfly|solaris|fuchsia|haiku|windows|android"
)
_PROBE = """define void @probe(ptr %p, ptr %q) {
  %a = load <64 x i8>, ptr %p
  %b = load <64 x i8>, ptr %q
  %c = add <64 x i8> %a, %b
  store <64 x i8> %c, ptr %p
  ret void
}"""
_DOT_PROBE = """declare i32 @llvm.vector.reduce.add.v64i32(<64 x i32>)
define i32 @probe(ptr %p, ptr %q) {
  %a = load <64 x i8>, ptr %p
  %b = load <64 x i8>, ptr %q
  %c = EXTEND <64 x i8> %a to <64 x i32>
  %d = sext <64 x i8> %b to <64 x i32>
  %e = mul <64 x i32> %c, %d
  %f = call i32 @llvm.vector.reduce.add.v64i32(<64 x i32> %e)
  ret i32 %f
}"""


def find_target(name: str) -> Target:
    """A named target, or "triple[:cpu[:features]]" in LLVM's own words."""
    if name == "host":
        return _host()
    if isinstance(name, str) and name in NAMED:
        return NAMED[name]
    if isinstance(name, str) and _CUSTOM.fullmatch(name) and is_triple(name.partition(":")[0]):
        return _custom(name)
    raise unknown("target", name, ["host", *NAMED, "or an LLVM triple[:cpu[:features]]"])


def runnable_target(target: str) -> Target:
    machine = find_target(target)
    if missing := machine.missing_here():
        raise CompileError(
            f"this CPU cannot run target {target!r}: {missing}; use {option('target', 'host')}, or write an "
            f"object file with {advice('emit()', '`csec compile`')}"
        )
    return machine


@cache
def _probed(target: Target) -> Core | None:
    is_arm = target.architecture.startswith(("thumb", "arm"))
    if target.vector_bytes or not (is_arm or target.architecture.startswith("riscv")):
        return None
    return Core.read(target.generate(cores.PROBE, "assembly").decode(), is_arm)


def _architecture_of(part: Part) -> str:
    core = NAMED[part.core].core
    assert core is not None
    return core.architecture


@cache
def _host() -> Target:
    try:
        reported = llvm.get_host_cpu_features()
    except RuntimeError:
        reported = llvm.FeatureMap()
    features = frozenset(name for name, present in reported.items() if present)
    target = Target("host", llvm.get_process_triple(), llvm.get_host_cpu_name(), reported.flatten(), features)
    if target.architecture != "aarch64":
        return target
    return _with_dot_products(replace(target, features=features | {"neon"}))


def _with_dot_products(target: Target) -> Target:
    """Adds the feature for dot products of bytes, if LLVM uses it for one."""
    if "neon" in target.features:
        feature, extend, sign = "dotprod", "sext", "sdot"
    elif target.has_avx512:
        feature, extend, sign = "avx512vnni", "zext", "vpdpbusd.*zmm"
    elif target.has_avx2:
        feature, extend, sign = "avxvnni", "zext", "vpdpbusd"
    else:
        return target
    assembly = target.generate(_DOT_PROBE.replace("EXTEND", extend), "assembly").decode()
    return replace(target, features=target.features | {feature}) if re.search(sign, assembly) else target


@cache
def _custom(name: str) -> Target:
    triple, cpu, flags = [*name.split(":"), "", ""][:3]
    triple = normalized(triple, cpu)
    hosted = bool(_HOSTED.search(triple))
    if hosted and triple.startswith("riscv") and not cpu and not flags:
        flags = "+m,+a,+f,+d,+c"  # these systems' libraries link only with the double-float ABI
    target = Target(name, triple, cpu, flags, hosted=hosted, custom=True)
    layout = target.generate("", "layout").decode().strip()
    pointer = re.search(r"(?:^|-)p0?:(\d+)", layout)
    # llvmlite cannot list a CPU's features, but the registers that LLVM picks for a wide addition show them.
    assembly = target.generate(_PROBE, "assembly").decode()
    features: frozenset[str] = frozenset()
    if target.architecture == "x86_64" and "paddb" in assembly:
        level = (
            "x86-64-v4"
            if "zmm" in assembly
            else "x86-64-v3"
            if re.search("paddb.*ymm", assembly)
            else "x86-64"
        )
        features = NAMED[level].features
    elif target.architecture == "aarch64" and ".16b" in assembly:
        features = frozenset({"neon"})
    target = replace(
        target,
        features=features,
        pointer_bytes=int(pointer[1]) // 8 if pointer else 8,
        big_endian=layout[0] == "E",
    )
    # As clang does. Before ARMv7, an unaligned load may give the word's bytes rotated, and not fault.
    core = _probed(target)
    if core and core.architecture.startswith(("armv4", "armv5", "armv6")) and "strict-align" not in flags:
        target = target.with_flag("+strict-align")
    return _with_dot_products(target)
