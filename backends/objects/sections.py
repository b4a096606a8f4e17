"""Reads and adjusts the sections of an object file."""

import re

import llvmlite.binding as llvm

_CONSTANT_SECTIONS = (b".rodata", b".lrodata", b".srodata", b".rdata", b"__const", b"__literal")
_RISCV_PARTS = {b"c": b"zca|zcf|zcd", b"m": b"zmmul", b"a": b"zaamo|zalrsc"}


def section_sizes(object_code: bytes) -> tuple[int, int]:
    """Bytes of code, and of read-only data."""
    code = constants = 0
    for section in llvm.ObjectFileRef.from_data(object_code).sections():
        if section.is_text():
            code += section.size()
        elif (section.name() or b"").startswith(_CONSTANT_SECTIONS):
            constants += section.size()
    return code, constants


def for_either_float_abi(code: bytes, kind: str) -> bytes:
    """Mark Arm code as fit for hard- and soft-float programs alike; kernels pass only pointers.

    That is Tag_ABI_VFP_args (28) = 3, which LLVM has no option for.
    """
    if kind == "assembly":
        return re.sub(rb"(\.eabi_attribute\s+28, )1", rb"\g<1>3", code)
    start = code.rindex(b"aeabi\0\x01") - 4
    end = start + int.from_bytes(code[start : start + 4], "little")
    return code[:start] + code[start:end].replace(b"\x1c\x01", b"\x1c\x03", 1) + code[end:]


def for_older_riscv_assemblers(assembly: bytes) -> bytes:
    """LLVM lists an extension's parts beside it, under names that GNU as 2.40 does not know."""

    def shortened(line: re.Match[bytes]) -> bytes:
        text = line[0]
        for whole, parts in _RISCV_PARTS.items():
            if re.search(rb"_%b\d" % whole, text):
                text = re.sub(rb"_(%b)\d+p\d+" % parts, b"", text)
        return text

    return re.sub(rb'\.attribute\s+5, ".*"', shortened, assembly)
