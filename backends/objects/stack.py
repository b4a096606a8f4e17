"""An upper bound on the stack that each function of an object takes, with all that it calls.

Thumb and RISC-V prologues are read from the assembly. A frame whose size is in a register there, and that of
any other processor, is asked of LLVM, in a child process.
"""

import re
from functools import cache

from cse_compiler.backends.machine import frame_sizes
from cse_compiler.backends.objects.needs import instructions_of
from cse_compiler.backends.targets import Target
from cse_compiler.base.errors import CompileError

_HELPER_BYTES = 128  # covers libgcc's arithmetic, soft doubles included
_RED_ZONE = 288  # the most that a 64-bit ABI lets a leaf use below the stack pointer

_NAME = r"[\w.$]+"
_RAW_BYTES = re.compile(r"^\t\.asci[iz]\t.*", re.M)
_FUNCTION = re.compile(rf"^\s*\.type\s+({_NAME}),\s*[%@]function$(.*?)^\s*\.size\s+\1,", re.M | re.S)
_DEFINITION = re.compile(rf'^define [^@]*@"?({_NAME})[^\n]*(.*?)^}}', re.M | re.S)
# Instructions that may write sp: by their name, as their first operand, or as an address that they advance.
_MAY_MOVE_SP = re.compile(r"\S*(push|pop|enter|leave)|\S+\s+sp\b|.*(\bsp!|\[sp.*\][!,]|\(sp\),)|call\s+t0,")
_PUSH = re.compile(r"v?push(?:\.w)?\s+\{([\w, ]*)\}$")
_GROWS = re.compile(
    r"(?:sub[\w.]*\s+sp, (?:sp, )?#|addi\s+sp, sp, -|str.*\[sp, #-|(?:qc\.)?cm\.push(?:fp)?\s+\{.*\}, -)(\d+)"
)
_TAKES_NOTHING = re.compile(
    r"add[\w.]*\s+sp, (sp, )?#?\d|v?pop|(qc\.)?cm\.pop|ldr.*\[sp\], #\d|ldm[\w.]*\s+sp!"  # they give back
    r"|(v?ldm|v?stm|cmp|str|s[wd]\b)[\w.]*\s+sp,|c?popw?\s|vcnt"  # they only read sp, or count bits
)
_SIZE_IS_ELSEWHERE = re.compile(r"(add|sub|mov|andi)[\w.]*\s+sp,|call\s+t0, __riscv_save")


def stack_depths(
    llvm_ir: str, assembly: str | None, target: Target, unseen: dict[str, int]
) -> dict[str, int]:
    """`assembly` is that of `llvm_ir`, where `has_plain_prologues`. `unseen` adds to the frames."""
    bodies = dict(_FUNCTION.findall(_RAW_BYTES.sub("", assembly or "")))
    frames = {name: size for name, body in bodies.items() if (size := _frame(body)) is not None}
    below = 0
    if not frames or len(frames) < len(bodies):
        bodies, reported = dict(_DEFINITION.findall(llvm_ir)), frame_sizes(llvm_ir, target.machine())
        # LLVM leaves out the return address, pushed arguments and what realigning the frame skips.
        unreported = 8 * target.pointer_bytes + target.vector_bytes
        frames = {name: reported.get(name, 0) + unreported for name in bodies}
        below = _RED_ZONE if target.pointer_bytes == 8 else _HELPER_BYTES

    @cache
    def depth(name: str) -> int:
        named = set(re.findall(_NAME, bodies[name])) - {name}
        helpers = [_HELPER_BYTES for word in named - bodies.keys() if word.startswith("__")]
        return frames[name] + unseen.get(name, 0) + max([below, *helpers, *map(depth, named & bodies.keys())])

    return {name: depth(name) for name in bodies}


def has_plain_prologues(target: Target) -> bool:
    return not target.hosted and target.architecture.startswith(("thumb", "riscv"))


def _frame(body: str) -> int | None:
    """All that the function ever takes from the stack pointer; None if its instructions do not tell."""
    size, is_known = 0, True
    for line in filter(_MAY_MOVE_SP.match, instructions_of(body)):
        if pushed := _PUSH.match(line):
            size += sum(8 if register.startswith("d") else 4 for register in pushed[1].split(", "))
        elif grown := _GROWS.match(line):
            size += int(grown[1])
        elif _TAKES_NOTHING.match(line):
            continue
        elif _SIZE_IS_ELSEWHERE.match(line):
            is_known = False
        else:
            raise CompileError(
                f"cannot bound the stack: it is not known how `{' '.join(line.split())}` moves it; "
                "leave the feature that brings this instruction out of the target"
            )
    return size if is_known else None
